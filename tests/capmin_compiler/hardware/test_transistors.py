"""Designs on SKY130 transistors, in ngspice."""

import importlib.util
import json
import os
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from capmin_compiler import BackendError, Circuit
from capmin_compiler.hardware.spice import bench, fitting, models
from capmin_compiler.hardware.spice.bench import Bench, Process
from tests.conftest import needs_program

has_models = importlib.util.find_spec("sky130") or os.environ.get("CI")
pytestmark = [needs_program("ngspice"), pytest.mark.skipif(not has_models, reason="needs sky130")]

TEMPLATE = Path(bench.__file__).parents[1].joinpath("neurons/threshold.spice").read_text()
ONE_CYCLE = ("--method", "codesign", "--charge-cycles", 11.8, "--read-cycles", 1)
SPICE = ("spice", "m.onnx", "--pdk", "sky130", "--data", "data.npz", "-o", "out")


def compile_for_one_neuron(cli, model="model.onnx", data="data.npz"):
    built_in = Path(bench.__file__).parents[1] / "neurons/sky130.toml"
    Path("one.toml").write_text(built_in.read_text().replace("neurons = 8", "neurons = 1"))
    cli.ok("compile", model, "--data", data, "--circuit", "one.toml", *ONE_CYCLE, "-o", "m.onnx")


@pytest.mark.parametrize("corner", models.CORNERS)
def test_the_fitted_circuit_follows_the_transistors(tmp_path, corner):
    fit = fitting.fit_corner(tmp_path, replace(Process.of(), corner=corner))
    assert fit.crossing_error < 0.03
    assert fit.energy_error < 0.1
    built_in = Circuit.load("sky130")
    assert abs(fit.circuit.i_on_ua / built_in.i_on_ua - 1) < 3.01 * built_in.chip_current_sigma
    if corner == "tt":
        for key in ("i_on_ua", "delay_ps", "comparator_uw", "reset_pj"):
            assert getattr(fit.circuit, key) == pytest.approx(getattr(built_in, key), rel=0.02)


def test_calibrated_chips_score_as_the_model_predicts_and_resume(cli, demo, monkeypatch):
    compile_for_one_neuron(cli, *demo)
    command = (*SPICE, "--data", demo[1], "--chips", 2, "--budget", 4)
    found = cli.json(*command)
    predicted = cli.json("run", "m.onnx", "--data", demo[1], "--calibrate")["accuracy"]
    assert found["corners"] == ["tt", "ss"]
    assert found["accuracies"] == pytest.approx([predicted] * 2, abs=0.01)
    assert found["supply_energies_pj"][0] == pytest.approx(found["model_supply_energy_pj"], rel=0.1)
    assert found["yield"] == 1

    stored = [json.loads(Path(f"out/chip-{n}/neuron-0.json").read_text()) for n in range(2)]
    typical, slow = (neuron["layers"][0]["trim"] for neuron in stored)
    assert slow < typical
    cli.ok(
        "compile",
        demo[0],
        "--data",
        demo[1],
        "--spike-times",
        "out/chip-0/spike-times-0.csv",
        "-o",
        "t.onnx",
    )

    monkeypatch.delattr(Bench, "read")
    assert all(words in cli.ok(*command) for words in ("2 of 2 chips", "no silicon was made"))
    cli.fails(*command, "--seed", 1, saying="comes from another design")


def test_a_design_with_an_offset_fails_on_transistors(cli, demo):
    Path("one.toml").write_text("neurons = 1")
    design = ("--method", "codesign", "--charge-cycles", 6.5, "--circuit", "one.toml")
    cli.ok("compile", demo[0], "--data", demo[1], *design, "-o", "m.onnx")
    assert "FAILS ON TRANSISTORS" in cli.ok(*SPICE, "--data", demo[1], "--chips", 1)


@pytest.mark.parametrize("trim", ["reference", "capacitor"])
def test_trim_heat_and_a_low_supply_move_the_spike(tmp_path, trim):
    circuit = Circuit(trim=trim, trim_range=0.3, trim_bits=3)
    with Bench(tmp_path / "n.cir", Process.of(), circuit, 32, 2.2) as neuron:
        low, middle, high = (neuron.read(16, step, 1.5).spike_ns for step in (-3, 0, 3))
        assert low < 0.9 * middle < 0.82 * high < np.inf
        nominal = neuron.read(16, 0, 1.5).crossing_ns
        for conditions in ((85.0, 1.0), (27.0, 0.95)):
            neuron.set_conditions(*conditions)
            assert 1.02 * nominal < neuron.read(16, 0, 1.5).crossing_ns < 1.4 * nominal


def test_the_kept_netlist_repeats_its_reads(tmp_path):
    with Bench(tmp_path / "n.cir", Process.of(), Circuit(), 32, 2.2) as neuron:
        for level in (12, 16):
            neuron.read(level, 0, 1.0)
    command = ["ngspice", "-b", "-D", "ngbehavior=hsa", "n.cir"]
    again = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert again.stdout.count("No. of Data Rows") == 2


def test_a_transient_that_fails_is_an_error_that_keeps_its_netlist(tmp_path, monkeypatch):
    shorted = TEMPLATE.replace("Xa1 supply", "Vshort supply 0 0\nXa1 supply")
    for name, template, seconds in (("short", shorted, 120), ("slow", TEMPLATE, 0.01)):
        monkeypatch.setattr(bench, "SECONDS_PER_READ", seconds)
        path, process = tmp_path / f"{name}.cir", replace(Process.of(), template=template)
        with (
            pytest.raises(BackendError, match=f"kept as .*{name}.cir"),
            Bench(path, process, Circuit(), 32, 2.2) as neuron,
        ):
            neuron.read(16, 0, 1.0)
        assert "\ntran " in path.read_text()


def test_what_cannot_be_simulated_is_refused(cli):
    cli.ok("compile", "model.onnx", "-o", "m.onnx")
    cli.fails(*SPICE, saying="no circuit is known for the paper drive")
    compile_for_one_neuron(cli)
    cli.fails(*SPICE, "--pdk-root", ".", saying=models.INSTALL)
    cli.fails(*SPICE, "--samples", 5, saying="--samples has no effect")
    cli.fails(*SPICE, "--supply", 95, saying="0.95 is 5% low")
    cli.fails("spice", "m.onnx", "--chips", 5, saying="--chips has no effect")
    for text, words in (
        (TEMPLATE + ".control\necho ran\n.endc\n", "Keep only subcircuits"),
        (TEMPLATE.replace(".subckt comparator", ".subckt latch"), "lacks the subcircuits"),
    ):
        Path("mine.spice").write_text(text)
        cli.fails(*SPICE, "--template", "mine.spice", saying=["mine.spice", words])
