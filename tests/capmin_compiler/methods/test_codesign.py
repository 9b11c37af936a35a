from pathlib import Path

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import LoweredModel, Simulator
from capmin_compiler.design.row_order import narrowing_order
from capmin_compiler.hardware.levels import binomial_prior
from capmin_compiler.hardware.value_tables import VALUE_BITS
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.runtime.tables import ReadTables
from tests.builders import run_onnx, small_cnn, small_cnn_data
from tests.capmin_compiler.hardware import test_circuit_model as model

X = small_cnn_data()["x_train"]


@pytest.mark.parametrize("size", [4, 32, 256])
@pytest.mark.parametrize("spread", [CurrentVariation(), CurrentVariation(0.02, 0.01)])
def test_the_values_keep_the_mean_at_a_gain_of_one(size, spread):
    shares, levels = binomial_prior(size), np.arange(size + 1)
    readout = model.readout(model.codesigned(6.5, histogram=shares, **vars(spread)), spread)
    expected, centred = readout.p_map @ readout.values, levels - size / 2
    assert shares @ expected == pytest.approx(size / 2, abs=0.05 + size / 2000)
    assert shares @ (expected * centred) / (shares @ centred**2) == pytest.approx(1, abs=0.03)
    assert ReadTables.of(readout).codes.max() < 2**VALUE_BITS


def test_the_row_order_puts_cells_that_cancel_into_one_tile():
    x = np.random.default_rng(0).choice([-1, 1], (500, 4)).astype(np.int8)
    patches = np.concatenate([x, -x], axis=1)
    order = narrowing_order(np.ones((1, 8), np.int8), patches, 2)
    assert sorted(order) == list(range(8))
    assert (
        np.abs(patches[:, order].reshape(-1, 4, 2).sum(axis=2)).mean()
        < np.abs(x[:, 0] + x[:, 1]).mean()
    )


def test_a_codesign_is_an_ordinary_lowered_model_that_remembers_its_source(tmp_path):
    capmin_compiler.compile(small_cnn(), data=X, method="codesign", charge_cycles=4.5).save(
        tmp_path / "m.onnx"
    )
    model, x = LoweredModel.load(tmp_path / "m.onnx"), X / np.float32(255)
    y, exact = Simulator(model).run(x), run_onnx(small_cnn(), x)[0]
    np.testing.assert_array_equal(y, Simulator(model, "reference").run(x))
    np.testing.assert_array_equal(y, run_onnx(model.to_onnx(), x)[0])
    np.testing.assert_array_equal(Simulator(model.with_exact_readouts()).run(x), exact)
    np.testing.assert_allclose([y.mean(0), y.std(0)], [exact.mean(0), exact.std(0)], atol=1e-3)


def test_codesign_beats_capmin_on_a_capacitor_of_the_same_size(demo):
    model, data = demo
    designs = [{"method": "codesign", "charge_cycles": 5.5}, {"levels": 5}, {"method": "exact"}]
    ours, capmin, exact = (
        Simulator(capmin_compiler.compile(model, data=data, **d)).evaluate(data).accuracy
        for d in designs
    )
    assert ours > max(exact - 0.015, capmin + 0.1)


def test_capmin_v_beats_capmin_under_variation(demo):
    model, data = demo
    designs = [{"method": "capmin-v", "levels": 16, "sigma": 0.05}, {"sigma": 0.05}, {}]
    merged, capmin, noise_free = (
        Simulator(capmin_compiler.compile(model, data=data, **d)).evaluate(data).accuracy
        for d in designs
    )
    assert merged > max(capmin, noise_free - 0.01)


def test_a_fixed_capacitor_fixes_the_codesign(cli):
    Path("c.toml").write_text("capacitance_pf = 1.5")
    cli.ok(
        "compile", "model.onnx", "--data", "data.npz", "--method", "codesign", "--circuit", "c.toml"
    )
    assert cli.json("inspect", "model.capmin.onnx")["hardware"]["charge_cycles"] == pytest.approx(
        7.93, abs=0.01
    )
