"""A planted unsound rule must end in a warning and a right result."""

import numpy as np
import pytest

import capmin_compiler
from capmin_compiler import CapminWarning, ModelError, Simulator, compile
from capmin_compiler.passes import cancel_transposes, free_batch
from capmin_compiler.passes.analysis import intervals
from tests.builders import Net, run_onnx

X = np.float32(np.random.default_rng(3).normal(size=(6, 40)) * np.arange(1, 7)[:, None])


def two_layers(between):
    net = Net()
    x = net.MatMul(net.Sign(net.input("n", 40)), net.signs(40, 48), name="first")
    return net.model(net.MatMul(between(net, x), net.signs(48, 3), name="second"))


@pytest.mark.parametrize("data", [None, X])
@pytest.mark.parametrize(
    "between",
    [lambda net, x: net.Relu(x), lambda net, x: net.Relu(net.Mul(net.Sign(x), 3.0))],
    ids=["not binary", "another scale"],
)
def test_a_layer_that_an_unsound_rule_lowered_is_taken_back(monkeypatch, between, data):
    rule = lambda node, x: intervals.Bounds(1.0 * (x.low > 0), 1.0 * (x.high > 0))  # noqa: E731
    monkeypatch.setitem(intervals.RULES, "Relu", rule)
    monkeypatch.setitem(intervals.STEPS, "Relu", rule)
    with pytest.warns(CapminWarning, match="'second' gave other results"):
        lowered = capmin_compiler.compile(model := two_layers(between), data=data, method="exact")
    assert [layer.name for layer in lowered.layers] == ["first"]
    np.testing.assert_allclose(Simulator(lowered).run(X), run_onnx(model, X)[0], atol=1e-4)


@pytest.mark.parametrize("planted", [False, True])
def test_samples_that_would_mix_keep_their_batch(monkeypatch, planted):
    if planted:
        monkeypatch.setattr(free_batch, "_keeps_samples_apart", lambda *_: True)
    net = Net()
    x = net.input(1, 40)
    size = net.ReduceMean(net.Abs(net.Tanh(x)), keepdims=0)
    model = net.model(net.Mul(net.MatMul(net.Sign(x), net.signs(40, 5)), size))
    with pytest.warns(CapminWarning, match="only works on batches of 1"):
        lowered = capmin_compiler.compile(model, method="exact")
    expected = np.concatenate([run_onnx(model, x[None])[0] for x in X])
    np.testing.assert_allclose(Simulator(lowered).run(X), expected, atol=1e-5)


def test_a_difference_that_no_layer_explains_is_told(monkeypatch):
    monkeypatch.setattr(cancel_transposes, "_ELEMENTWISE", ("Softmax",))
    net = Net()
    y = net.MatMul(net.Sign(net.input("n", 4, 10)), net.signs(10, 4))
    y = net.Transpose(net.Softmax(net.Transpose(y, perm=[0, 2, 1])), perm=[0, 2, 1])
    with pytest.warns(CapminWarning, match="no layer explains it"):
        capmin_compiler.compile(net.model(y), method="exact")


@pytest.mark.filterwarnings("error")
def test_ties_that_round_either_way_are_no_difference():
    net = Net()
    x = net.MatMul(net.Mul(net.Sign(net.input("n", 40)), 0.37), 0.11 * net.signs(40, 300))
    model = net.model(net.MatMul(net.bipolar(x), net.signs(300, 3)))
    assert len(capmin_compiler.compile(model).layers) == 2


def resizing(opset, scale, mode):
    net = Net(opset=opset)
    op = net.Resize if opset == 10 else net.Upsample
    resized = op(net.input("n", 2, 9, 9), np.float32([1, 1, scale, scale]), mode=mode)
    model = net.model(net.Conv(net.Sign(resized), net.signs(3, 2, 2, 2)))
    return model, net.normal(4, 2, 9, 9).astype(np.float32)


@pytest.mark.filterwarnings("error::capmin_compiler.CapminWarning")
@pytest.mark.parametrize("mode", ["nearest", "linear"])
@pytest.mark.parametrize(("opset", "scale"), [(9, 1.5), (10, 2.4), (10, 0.7)])
def test_resizing_in_an_old_opset_keeps_its_meaning(opset, scale, mode):
    model, x = resizing(opset, scale, mode)
    (expected,) = run_onnx(model, x)
    np.testing.assert_array_equal(Simulator(compile(model, method="exact")).run(x), expected)


def test_a_conversion_that_changes_the_results_gets_a_warning(monkeypatch):
    monkeypatch.setattr("capmin_compiler.passes.convert_opset._keep_resizing", lambda _: None)
    with pytest.warns(CapminWarning, match="than onnxruntime does on the file itself"):
        compile(resizing(10, 0.7, "nearest")[0])


def test_a_check_that_cannot_run_gets_a_warning():
    net = Net()
    rows = net.Reshape(net.Sign(net.input("n", "length")), [-1, 7])
    with pytest.warns(CapminWarning, match="could not be checked"):
        compile(net.model(net.MatMul(rows, net.signs(7, 3))))


def test_an_invalid_node_is_named_with_a_remedy():
    net = Net()
    x = net.input("n", 8)
    signs = net.Cast(net.Neg(net.Greater(x, 0.0)), to=1)
    with pytest.raises(ModelError, match=r"Its Neg node is not valid ONNX.*dynamo=False"):
        compile(net.model(net.MatMul(signs, net.signs(8, 3))))
