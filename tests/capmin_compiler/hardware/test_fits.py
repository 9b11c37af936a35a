"""A circuit can extend another, and a fitted one knows its range."""

from pathlib import Path

import pytest

from capmin_compiler import Circuit
from capmin_compiler.hardware.circuit import built_in, fit_for

DATA = ("--data", "data.npz")


def test_a_file_extends_its_base(cli):
    Path("lab").mkdir()
    Path("lab/wide.toml").write_text('base = "sky130-race"\nneurons = 256')
    Path("lab/slow.toml").write_text('base = "wide.toml"\nlatch_ns = 9')
    expected = Circuit.load("sky130-race").with_keys({"neurons": 256, "latch_ns": 9})
    assert Circuit.load("lab/slow.toml") == expected
    said = cli.ok("compile", "model.onnx", *DATA, "--circuit", "lab/slow.toml")
    assert "160 of the circuit's 256 neurons are never used" in said


@pytest.mark.parametrize(
    ("text", "saying"),
    [
        ('base = "sky130-rac"', "sky130-race"),
        ('base = "c.toml"', "back to itself"),
        ('base = "sky130"\nkind = "race"', "is a threshold neuron"),
        ("base = 3", "no base circuit"),
    ],
)
def test_a_bad_base_is_refused(cli, text, saying):
    Path("c.toml").write_text(text)
    cli.fails("compile", "model.onnx", "--circuit", "c.toml", saying=["c.toml", saying])


def test_a_flag_with_one_value_may_be_given_only_once(cli):
    twice = ("--circuit", "sky130-race", "--circuit=sky130")
    cli.fails("compile", "model.onnx", *twice, saying=["--circuit takes one value", "base ="])
    cli.fails("compile", "model.onnx", "-o", "a.onnx", "--output", "b.onnx", saying="2 times")
    cli.ok("compile", "model.onnx", "--exclude", "fc1", "--exclude", "fc2")


def test_a_race_circuit_without_energies_gets_a_warning(cli):
    Path("bare.toml").write_text('kind = "race"\nneurons = 16')
    cli.ok("compile", "model.onnx", *DATA, "--circuit", "bare.toml")
    assert "does not set comparator_pj" in cli.err


@pytest.mark.parametrize(("size", "fitted"), [(16, 32), (32, 32), (64, 64), (128, 128), (256, 128)])
def test_the_array_size_chooses_the_fit(cli, size, fitted):
    Path("c.toml").write_text('base = "sky130-race"\nneurons = 4')
    found = cli.json("compile", "model.onnx", *DATA, "--circuit", "c.toml", "--array-size", size)
    assert (found["circuit"]["fitted_cells"], found["circuit"]["neurons"]) == (fitted, 4)
    assert ("extrapolated" in cli.err) == (size != fitted)


def test_larger_arrays_get_a_longer_reset_and_other_circuits_stay_as_they_are():
    resets = [fit_for(built_in("sky130-race"), size).reset_ns for size in (32, 64, 128)]
    assert resets == sorted(set(resets))
    for circuit in (Circuit(kind="race").parts, built_in("sky130")):
        assert fit_for(circuit, 128) == circuit


def test_conditions_outside_the_fit_and_keys_without_effect_get_a_warning(cli):
    cli.ok("compile", "model.onnx", *DATA, "--circuit", "sky130-race", "-o", "m.onnx")
    cli.ok("run", "m.onnx", *DATA, "--temperature", "-20,85", "--supply", "0.9,1.1")
    assert "extrapolated" not in cli.err
    cli.ok("run", "m.onnx", *DATA, "--temperature", 125, "--supply", 0.8)
    assert cli.err.count("extrapolated") == 2
    Path("plain.toml").write_text("alternate = false")
    cli.ok("run", "m.onnx", *DATA, "--circuit", "plain.toml")
    assert "Compile with --no-alternate" in cli.err
