"""Outputs that are not one class a sample."""

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import CapminError, DataError, Simulator
from tests.builders import Net, run_onnx

X = np.float32(Net(seed=2).normal(600, 64))


def regression(outputs=1, shift=100.0):
    net = Net()
    y = net.MatMul(net.Sign(net.input("n", 64)), net.signs(64, outputs))
    return net.model(net.Add(y, shift))


def r2(found, wanted):
    return 1 - np.mean(np.square(found - wanted).mean(axis=0) / wanted.var(axis=0))


def test_targets_are_scored_by_r2():
    model = regression(3)
    targets = run_onnx(model, X)[0] + Net().normal(600, 3)
    simulator = Simulator(capmin_compiler.compile(model, levels=6))
    found = simulator.evaluate((X, targets))
    assert found.measure == "r2"
    assert found.accuracy == pytest.approx(r2(simulator.run(X), targets))


def test_a_budget_keeps_an_unlabelled_regression():
    lowered = capmin_compiler.compile(model := regression(), data=X, budget=1)
    assert r2(Simulator(lowered).run(X), run_onnx(model, X)[0]) > 0.99


def test_each_pixel_and_each_flag_counts():
    net = Net()
    model = net.model(net.Conv(net.Sign(net.input("n", 4, 4, 4)), net.signs(3, 4, 1, 1)))
    images = X.reshape(-1, 4, 4, 4)
    classes = run_onnx(model, images)[0].argmax(axis=1)
    classes[:, 0] = (classes[:, 0] + 1) % 3
    lowered = capmin_compiler.compile(model, method="exact")
    assert Simulator(lowered).evaluate((images, classes)).accuracy == 0.75
    with pytest.raises(DataError, match="--measure"):
        capmin_compiler.compile(model, data=images, budget=1)

    flags = 1 * (run_onnx(model := regression(5, 0.5), X)[0] > 0)
    flags[:, 0] ^= 1
    lowered = capmin_compiler.compile(model, method="exact")
    assert Simulator(lowered).evaluate((X, flags)).accuracy == pytest.approx(0.8)


def test_a_model_that_gives_one_class_is_not_certified():
    with pytest.raises(CapminError, match=r"one class|same class"):
        capmin_compiler.compile(regression(2, np.array([0.0, 500])), data=X, budget=1)
