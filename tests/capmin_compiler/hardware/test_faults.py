"""Stuck cells and flipped weights."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import Circuit, Simulator
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.options import Scenario
from capmin_compiler.simulation.population import ChipPopulation
from tests.builders import Net, small_cnn, small_cnn_data

X = small_cnn_data()["x_train"]


def test_flipping_every_weight_gives_the_model_with_negated_weights():
    model = capmin_compiler.compile(small_cnn(), method="exact", alternate=True)
    negated = replace(model, layers=tuple(replace(x, weights=-x.weights) for x in model.layers))
    found = Simulator(model, circuit={"weight_flip_share": 1}).run(X[:20])
    np.testing.assert_array_equal(found, Simulator(negated).run(X[:20]))
    assert not np.array_equal(found, Simulator(model).run(X[:20]))


@pytest.mark.parametrize(("key", "product"), [("stuck_on_share", -1), ("stuck_off_share", 1)])
@pytest.mark.parametrize(("alternate", "cells"), [(False, 70), (True, 32 - 32 + 6)])
def test_a_cell_that_always_conducts_always_mismatches(key, product, alternate, cells):
    net = Net()
    source = net.model(net.MatMul(net.Sign(net.input("n", 70)), net.signs(70, 3)))
    model = capmin_compiler.compile(source, method="exact", alternate=alternate)
    y = Simulator(model, circuit={key: 1}).run(np.rint(net.normal(4, 70)))
    np.testing.assert_array_equal(y, np.full((4, 3), product * cells))


def test_faults_come_at_their_shares_once_a_chip_and_once_an_array():
    layer = capmin_compiler.compile(small_cnn()).layers[1]
    faults = CellFaults(stuck_on_share=0.1, stuck_off_share=0.03, weight_flip_share=0.2)
    first, other = (faults.with_faults(layer, seed) for seed in (0, 1))
    assert np.mean(first.weights == 0) == pytest.approx(0.13, abs=0.01)
    assert first.stuck.sum() / layer.weights.size == pytest.approx(-0.07, abs=0.01)
    assert np.mean(first.weights == -layer.weights) == pytest.approx(0.2 * 0.87, abs=0.01)
    assert not np.array_equal(first.weights, other.weights)
    again = faults.with_faults(replace(layer, index=5, shares=layer.index), 0)
    np.testing.assert_array_equal(again.weights, first.weights)


def test_any_lowered_file_takes_faults(cli):
    Path("c.toml").write_text("stuck_on_share = 0.02")
    np.save("t.npy", np.arange(33).clip(5, 27))
    for design in (("--mapping", "t.npy"), ("--method", "exact")):
        cli.ok("compile", "model.onnx", *design)
        run = ("run", "model.capmin.onnx", "--data", "data.npz", "--circuit", "c.toml")
        accuracies = cli.json(*run, "--repeats", 4)["accuracies"]
        assert len(set(accuracies)) > 1
        assert max(accuracies) < 0.95
    Path("c.toml").write_text("stuck_on_share = 0.6\nstuck_off_share = 0.6")
    cli.fails(*run, saying="more than all cells")


def test_the_pattern_is_noise_that_no_trim_removes():
    keys = {"chip_current_sigma": 0.05, "neurons": 4, "trim": "reference"}
    circuit = Circuit(**keys, trim_range=0.5, trim_bits=7)
    design = {"method": "codesign", "drive": "direct", "charge_cycles": 15.5, "read_cycles": 1}
    model = capmin_compiler.compile(small_cnn(), data=X, circuit=circuit, **design)
    for sigma in (0, 0.1):
        noisy = circuit.with_keys({"pattern_sigma": sigma}).parts
        (chip,), _ = ChipPopulation(model, Scenario(calibrate=True), other_circuit=noisy).draw(0)
        assert chip.layers[0].neurons.is_deterministic == (sigma == 0)
