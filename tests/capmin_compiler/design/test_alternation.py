"""Alternating tiles, from the flag to the file."""

from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Circuit, LoweredModel, Readout, Simulator
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.submac import evaluate
from tests.builders import gemm_layer, run_onnx, small_cnn, small_cnn_data

X, Y = small_cnn_data()["x_train"], small_cnn_data()["y_train"]


def test_an_odd_tile_is_read_negated_and_subtracted():
    # The tiles' sums are 4, 2 and 1. The array sees 4, -2 and 1: the levels 4, 1 and 2.
    table = np.array([0, 1.5, 2, 3, 3.25])
    layer = gemm_layer([[1] * 11], Readout.from_table(table), alternate=True)
    x, counts = np.float32([[1, 1, 1, 1, 1, 1, 1, -1, 1, 1, -1]]), np.zeros(5, np.int64)
    assert evaluate(layer, x, Noise(), histogram=counts).item() == (6.5 - 4) - (3 - 4) + (4 - 4 + 1)
    assert counts.tolist() == [0, 1, 1, 0, 1]


@pytest.mark.parametrize(
    "options",
    [
        {"levels": 8},
        {"method": "capmin-v", "sigma": 0.05},
        {"method": "codesign", "charge_cycles": 6.5},
        {"mapping": np.arange(33).clip(13, 18)},
    ],
)
def test_every_method_alternates_in_a_file_of_version_3(tmp_path, options):
    plain, model = (
        capmin_compiler.compile(small_cnn(), data=X, alternate=on, **options)
        for on in (False, True)
    )
    model.save(tmp_path / "m.onnx")
    found = LoweredModel.load(tmp_path / "m.onnx").describe()
    assert (plain.describe()["format_version"], found["format_version"]) == (1, 3)
    assert all(layer["alternate"] for layer in found["layers"])
    assert found["layers"][0]["histogram"] != plain.describe()["layers"][0]["histogram"]
    y = Simulator(tmp_path / "m.onnx").run(X[:9])
    np.testing.assert_array_equal(y, Simulator(model, "reference").run(X[:9]))
    assert not np.array_equal(y, Simulator(plain).run(X[:9]))
    if not model.is_random:
        np.testing.assert_array_equal(y, run_onnx(model.to_onnx(), X[:9] / np.float32(255))[0])


@pytest.mark.parametrize("current", [90, 110])
def test_alternation_cancels_a_chips_current(demo, current):
    def accuracy(alternate):
        model = capmin_compiler.compile(demo[0], data=demo[1], drive="direct", alternate=alternate)
        return Simulator(model, circuit={"i_on_ua": current}).evaluate(demo[1]).accuracy

    assert accuracy(False) < 0.2
    assert accuracy(True) > 0.885


@pytest.mark.usefixtures("one_figure")
def test_a_circuit_sets_the_default_and_a_flag_overrides_it(cli):
    Path("c.toml").write_text("alternate = true\nchip_current_sigma = 0.01")
    command = ("model.onnx", "--circuit", "c.toml")
    assert "To cancel" not in cli.ok("compile", *command)
    assert cli.json("inspect", "model.capmin.onnx")["layers"][0]["alternate"]
    assert "To cancel" in cli.ok("compile", *command, "--no-alternate")
    assert not cli.json("inspect", "model.capmin.onnx")["layers"][0]["alternate"]
    grid = ("--data", "data.npz", "--out", "s", "--methods", "capmin", "--levels", 10, "--sigma", 0)
    swept = cli.json("sweep", "model.onnx", *grid, "--alternate", "--budget", 90)
    assert "--alternate" in swept["recommended"]["command"]
    cli.ok(*swept["recommended"]["command"].split()[1:])
    found = cli.json("run", "model.capmin.onnx", "--data", "data.npz")
    assert found["accuracy"] == swept["points"][1]["accuracy"]
    cli.fails("sweep", "model.onnx", *grid, saying="differs in: alternate")


def test_a_search_on_chips_tries_both_and_takes_the_cheaper():
    circuit = Circuit(chip_current_sigma=0.1, drive="direct")
    options = {"method": "codesign", "array_size": 8, "budget": 50, "target_yield": 0.5}
    found = {
        on: capmin_compiler.compile(
            small_cnn(), data=(X, Y), circuit=circuit, alternate=on, **options
        )
        for on in (None, False, True)
    }
    sizes = {on: model.costs.capacitance_pf for on, model in found.items()}
    assert sizes[None] == min(sizes[False], sizes[True])
    assert found[None].layers[0].alternate == (sizes[True] <= sizes[False])
    assert found[None].design.search.candidates > found[True].design.search.candidates
