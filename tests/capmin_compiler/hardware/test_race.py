"""The race neuron's fitted model, through every command."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import onnx
import pytest

from capmin_compiler import Simulator
from capmin_compiler.hardware.circuit import built_in
from capmin_compiler.hardware.variation import NOMINAL, Condition
from tests.builders import Net, run_onnx, save, small_cnn_data
from tests.conftest import FAST_BACKENDS

RACE = ("--circuit", "sky130-race", "--method", "codesign", "--data", "data.npz")


def test_it_compiles_with_no_other_flag_and_is_drawn_as_one_bit(cli):
    found = cli.json("compile", "model.onnx", *RACE, "-o", "m.onnx")
    assert {(x["alternate"], x["readings"]) for x in found["layers"]} == {(True, 2)}
    assert (found["format_version"], found["hardware"]["circuit_known"]) == (4, True)
    assert "race neuron" in cli.ok("inspect", "m.onnx", "--html", "m.html")
    assert "kept levels" not in cli.out
    assert "The energy of an inference" in Path("m.html").read_text()
    cli.fails("run", "m.onnx", "--data", "data.npz", "--calibrate", saying="Leave out --calibrate")
    plain = cli.json("compile", "model.onnx", *RACE, "--no-alternate", "-o", "p.onnx")
    assert not plain["layers"][0]["alternate"]


@pytest.mark.parametrize(
    "flags", [("--levels", 8), ("--sigma", 0.05), ("--charge-cycles", 9), ("--budget", 1)]
)
def test_flags_of_the_timed_neuron_are_refused(cli, flags):
    cli.fails("compile", "model.onnx", *RACE, *flags, saying=[flags[0]])
    cli.fails(
        "compile", "model.onnx", *RACE[:2], "--method", "capmin", saying="Use --method codesign"
    )


@pytest.mark.parametrize("backend", FAST_BACKENDS)
def test_its_chips_give_the_same_bits_on_every_back_end(cli, backend):
    cli.ok("compile", "model.onnx", *RACE, "-o", "m.onnx")
    x = small_cnn_data()["x_test"][:2]
    found, expected = (Simulator("m.onnx", name).run(x, 5) for name in (backend, "reference"))
    np.testing.assert_array_equal(found, expected)


def test_a_tile_with_idle_cells_reads_the_sign_of_s(cli):
    net = Net()
    save(net.model(net.MatMul(net.Sign(net.input("n", 5)), np.ones((5, 1)))), "sum.onnx")
    x = np.random.default_rng(0).integers(-1, 2, (400, 5)).astype(np.float32)
    np.savez("x.npz", x_train=x, x_test=x)
    Path("quiet.toml").write_text('kind = "race"')
    cli.ok("compile", "sum.onnx", "--circuit", "quiet.toml", "--data", "x.npz", "-o", "m.onnx")
    y, s = Simulator("m.onnx").run(x).ravel(), x.sum(axis=1)
    assert set(y[s > 0]) == {y.max()}
    assert set(y[s < 0]) == {y.min()}
    assert np.mean(y[s == 0] == y.max()) == pytest.approx(0.5, abs=0.2)
    assert y.mean() == pytest.approx(s.mean(), abs=0.2)  # so tuning saw the same readings
    (stock,) = run_onnx(onnx.load("m.onnx"), x)
    np.testing.assert_array_equal(stock.ravel()[s != 0], y[s != 0])


def test_what_both_membranes_share_leaves_the_threshold_where_it_is():
    circuit = replace(built_in("sky130-race"), comparator_sigma_mv=0.0)
    for condition, speed in ((NOMINAL, 0.6), (Condition(85.0, 0.9), 1.0)):
        ones = circuit.probabilities(32, condition, speed, np.zeros((2, 1)))[0, :, 1]
        assert ones[31:34] == pytest.approx([0, 0.5, 1], abs=1e-3)
    thermal = replace(circuit, comparator_noise_mv=0.0).noise_mv(32, NOMINAL)
    assert thermal == pytest.approx(
        1e3 * np.sqrt(2 * 4.144e-21 / circuit.membrane_pf(32) / 1e-12), rel=1e-3
    )


@pytest.mark.usefixtures("one_figure")
def test_it_is_swept_over_conditions_and_retrained(cli):
    flags = (
        "--circuit",
        "sky130-race",
        "--data",
        "data.npz",
        "--repeats",
        2,
        "--supply",
        "0.9,1.1",
    )
    exact, point = cli.json("sweep", "model.onnx", *flags, "--out", "study")["points"]
    assert (exact["accuracy"], exact["capacitance_pf"]) == (1, None)
    assert point["accuracies"] == np.min([x["accuracies"] for x in point["conditions"]], 0).tolist()
    cli.ok("compile", "model.onnx", *RACE, "-o", "m.onnx")
    cli.ok("retrain", "m.onnx", "--data", "data.npz", "--epochs", 1, "-o", "r.onnx")
    assert cli.json("inspect", "r.onnx")["circuit"]["kind"] == "race"
