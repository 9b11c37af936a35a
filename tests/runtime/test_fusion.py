import numpy as np
import pytest
from onnx import TensorProto

import capmin_compiler
from capmin_compiler import Simulator
from capmin_compiler.runtime.backend import KernelStep
from capmin_compiler.runtime.cpu.backend import CpuBackend
from tests.builders import Net, small_cnn

CHANNELS = 20
COLUMN = (CHANNELS, 1, 1)


def pool(net, x, **attributes):
    return net.MaxPool(x, **{"kernel_shape": [2, 2], "strides": [2, 2]} | attributes)


def tied_norm(net, x):
    """Gammas of both signs and of zero, with results that are often exactly 0."""
    gamma, mean = net.rng.integers(-1, 2, CHANNELS) * 1.0, net.rng.integers(-2, 3, CHANNELS) * 2.0
    return net.BatchNormalization(
        x, gamma, np.zeros(CHANNELS), mean, np.ones(CHANNELS), epsilon=0.0
    )


FUSED = {
    "pool, ties, sign": lambda n, x: n.Sign(tied_norm(n, pool(n, x))),
    "ties, sign, pool": lambda n, x: pool(n, n.Sign(tied_norm(n, x))),
    "ties, pool, norm": lambda n, x: n.bipolar(n.norm(pool(n, tied_norm(n, x)), CHANNELS)),
    "padded pool": lambda n, x: n.bipolar(
        pool(n, n.norm(x, CHANNELS), kernel_shape=[3, 3], strides=[3, 3], pads=[1, 2, 2, 0])
    ),
    "larq": lambda n, x: n.Sign(
        n.Add(n.Sign(n.Add(n.Mul(x, n.normal(*COLUMN)), n.normal(*COLUMN))), 0.1)
    ),
    "less, falling": lambda n, x: n.Where(n.Less(n.Sub(n.normal(1, *COLUMN), x), 0.5), -0.3, 0.3),
    "cast": lambda n, x: n.Sub(
        n.Mul(n.Cast(n.Greater(n.Clip(x, -1.0, 1.0), 0.0), to=TensorProto.FLOAT), 2.0), 1.0
    ),
    "zero or one": lambda n, x: n.Relu(n.Sign(n.Div(x, n.normal(*COLUMN)))),
}
PARTLY_FUSED = {
    "not monotone": lambda n, x: n.Sign(n.Sub(n.Abs(x), 3.0)),
    "constant over x": lambda n, x: n.Sign(n.Sub(n.Div(2.0, n.Add(x, 0.5)), 0.4)),
    "to bool": lambda n, x: n.Where(n.Cast(x, to=TensorProto.BOOL), 1.0, -1.0),
    "per position": lambda n, x: n.Sign(n.Add(x, n.normal(7, 7) * 5)),
    "overlapping pool": lambda n, x: n.Sign(pool(n, n.norm(x, CHANNELS), kernel_shape=[3, 3])),
    "ceiling pool": lambda n, x: n.Sign(pool(n, x, ceil_mode=1)),
    "two pools": lambda n, x: n.Sign(pool(n, n.Neg(pool(n, x)))),
    "used twice": lambda n, x: n.Sign(n.Add(n.norm(x, CHANNELS), n.Sign(x))),
}


def compiled(between, stem=False, **options):
    net = Net()
    x = net.input("n", 9, 7, 7)
    weights = net.normal(CHANNELS, 9, 3, 3) if stem else net.signs(CHANNELS, 9, 3, 3)
    x = between(net, net.Conv(x if stem else net.Sign(x), weights, pads=[1] * 4))
    y = net.Conv(x, net.signs(6, CHANNELS, 2, 2), pads=[1, 0, 0, 1])
    return capmin_compiler.compile(net.model(y), **options)


def standard_nodes(model):
    return [
        item.op_type
        for item in CpuBackend().plan(model.graph())
        if not isinstance(item, KernelStep)
    ]


def assert_same_bits(model, x):
    expected = Simulator(model, "reference").run(x)
    assert len(np.unique(expected)) > 2
    for fuse in (True, False):
        np.testing.assert_array_equal(Simulator(model, "cpu", fuse=fuse).run(x), expected)


@pytest.mark.parametrize("stem", [False, True], ids=["binary", "real"])
@pytest.mark.parametrize("name", FUSED | PARTLY_FUSED)
def test_fusion_never_changes_a_bit(name, stem):
    model = compiled((FUSED | PARTLY_FUSED)[name], stem, clip=(13, 18))
    assert_same_bits(model, np.random.default_rng(0).standard_normal((37, 9, 7, 7), np.float32))
    assert stem or name in PARTLY_FUSED or not standard_nodes(model)


def test_only_the_input_shift_of_a_plain_network_is_left_to_onnxruntime():
    assert set(standard_nodes(capmin_compiler.compile(small_cnn()))) <= {"Sub", "Conv", "MaxPool"}


def test_thresholds_are_exact_to_the_last_float():
    net = Net()
    x = net.input("n", 1)
    model = net.model(net.MatMul(net.Sign(net.Add(net.Mul(x, -0.3), 0.7)), np.array([[1.0]])))
    near = (np.float32(0.7 / 0.3).view(np.int32) + np.arange(-20, 20, dtype=np.int32)).view(
        np.float32
    )
    assert_same_bits(capmin_compiler.compile(model), near[:, None])


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("skip", ["signs", "floats", "projected"])
def test_residual_blocks_never_change_a_bit(skip, stride):
    net = Net()
    floats = net.norm(
        net.Conv(net.input("n", 3, 9, 9), net.normal(CHANNELS, 3, 3, 3), strides=[stride] * 2),
        CHANNELS,
    )
    for _ in range(2):
        signs = net.bipolar(floats)
        inner = net.Sign(
            net.norm(net.Conv(signs, net.signs(CHANNELS, CHANNELS, 3, 3), pads=[1] * 4), CHANNELS)
        )
        main = net.norm(
            net.Conv(inner, net.signs(CHANNELS, CHANNELS, 3, 3), pads=[1] * 4), CHANNELS, scale=9.0
        )
        if skip == "projected":
            floats = net.norm(net.Conv(signs, net.signs(CHANNELS, CHANNELS, 1, 1)), CHANNELS)
        floats = net.Add(main, signs if skip == "signs" else floats)
    y = net.Conv(pool(net, net.bipolar(floats)), net.signs(4, CHANNELS, 1, 1))
    model = capmin_compiler.compile(net.model(y), sigma=0.05 * (stride - 1))
    assert_same_bits(model, np.random.default_rng(0).standard_normal((35, 3, 9, 9), np.float32))
    assert "Add" not in standard_nodes(model)
