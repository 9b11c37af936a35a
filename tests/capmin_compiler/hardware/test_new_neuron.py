"""A kind of neuron is one class: nothing else needs to know of it."""

from pathlib import Path

import pytest

from capmin_compiler import Circuit
from capmin_compiler.hardware.neuron_circuit import KINDS
from tests.capmin_compiler.hardware.toy_neuron import FlashCircuit


def test_a_toy_neuron_compiles_runs_sweeps_and_is_inspected(cli, monkeypatch):
    monkeypatch.setitem(KINDS, "flash", FlashCircuit)
    Path("c.toml").write_text('kind = "flash"\ncomparators = 5\noffset_levels = 1\nneurons = 4')
    assert Circuit.load("c.toml") == Circuit(
        kind="flash", comparators=5, offset_levels=1, neurons=4
    )
    source, data = ("model.onnx", "--circuit", "c.toml"), ("--data", "data.npz")
    cli.ok("compile", *source, *data, "-o", "m.onnx")
    cli.fails("compile", *source, *data, "--levels", 8, saying="does not apply to the flash neuron")

    found = cli.json("inspect", "m.onnx", "--html", "m.html")
    assert (found["circuit"]["comparators"], found["layers"][0]["readings"]) == (5, 6)
    assert found["hardware"]["supply_energy_pj"] == pytest.approx(0.25)
    assert "flash neuron" in Path("m.html").read_text()

    chips = cli.json("run", "m.onnx", *data, "--repeats", 3)["accuracies"]
    assert len(set(chips)) > 1
    Path("alike.toml").write_text("offset_levels = 0")
    assert cli.json("run", "m.onnx", *data, "--circuit", "alike.toml")["accuracy"] > max(chips)

    unclipped, flash = cli.json("sweep", *source, *data, "--out", "s")["points"]
    assert (unclipped["accuracy"], flash["accuracies"]) == (1, chips)
