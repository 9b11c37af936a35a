"""The elementwise kernel equals onnxruntime's own ops, which the reference back end runs."""

import numpy as np
import pytest
from onnx import TensorProto

import capmin_compiler
from capmin_compiler import Simulator
from capmin_compiler.runtime.cpu.elementwise import kernel
from capmin_compiler.runtime.cpu.elementwise.kernel import OPERATIONS
from capmin_compiler.runtime.cpu.sample_parallel.bits import slab_size
from tests.builders import Net
from tests.runtime.test_fusion import standard_nodes

CHANNELS = 12
COLUMN = (CHANNELS, 1, 1)
WIDE = slab_size() // 3 + 5
"""A number of images that is large enough for the layers to run on the sample-parallel kernel."""


def number(net, condition):
    return net.Cast(condition, to=TensorProto.FLOAT)


FORMS = {
    **{op: lambda n, x, y, op=op: getattr(n, op)(x) for op in ("Abs", "Neg", "Relu", "Sign")},
    **{op: lambda n, x, y, op=op: getattr(n, op)(x) for op in ("Ceil", "Floor", "Round")},
    **{op: lambda n, x, y, op=op: getattr(n, op)(x, y) for op in ("Add", "Sub", "Mul", "Sum")},
    **{op: lambda n, x, y, op=op: getattr(n, op)(y, x) for op in ("Max", "Min")},
    **{
        op: lambda n, x, y, op=op: number(n, getattr(n, op)(x, y))
        for op in ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual")
    },
    **{
        op: lambda n, x, y, op=op: number(n, getattr(n, op)(n.Less(x, 0.0), n.Less(y, 0.0)))
        for op in ("And", "Or")
    },
    "Not": lambda n, x, y: number(n, n.Not(n.Less(x, y))),
    "Div": lambda n, x, y: n.Div(n.Div(x, 0.3), n.Add(n.Abs(y), 0.7)),
    "Mod": lambda n, x, y: n.Mod(x, 2.0, fmod=1),
    "PRelu": lambda n, x, y: n.PRelu(x, n.normal(*COLUMN)),
    "LeakyRelu": lambda n, x, y: n.LeakyRelu(x, alpha=0.13),
    "Clip": lambda n, x, y: n.Add(n.Clip(x, -1.2, 2.5), n.Clip(y, "", 0.3)),
    "Where": lambda n, x, y: n.Where(n.Greater(x, n.normal(1, *COLUMN)), y, n.normal(4)),
    "BatchNormalization": lambda n, x, y: n.norm(x, CHANNELS),
    "per position": lambda n, x, y: n.Mul(n.Add(x, n.normal(5, 4)), n.normal(*COLUMN)),
    "reshaped": lambda n, x, y: n.Mul(n.Flatten(x), n.normal(CHANNELS * 20)),
}


def two_layers(net):
    """Two layers' outputs, in steps of a half, so that ties and zeros are common."""
    signs = net.bipolar(net.input("n", 5, 5, 4))
    layers = (net.Conv(signs, net.signs(CHANNELS, 5, 3, 3), pads=[1] * 4) for _ in range(2))
    return [net.Mul(y, 0.5) for y in layers]


def assert_conforms(model, images, **options):
    x = np.random.default_rng(images).standard_normal((images, *model.inputs[0].shape), np.float32)
    expected = Simulator(model, "reference").run(x)
    found = Simulator(model, "cpu", **options).run(x)
    np.testing.assert_equal(found, expected)


def test_every_operation_has_a_case():
    assert OPERATIONS.keys() - {"AtLeast", "AtMost"} <= FORMS.keys()  # those make up Clip


def test_every_form_is_fused_and_equals_onnxruntime():
    net = Net()
    x, y = two_layers(net)
    outputs = [net.Add(form(net, x, y), 0.25) for form in FORMS.values()]
    model = capmin_compiler.compile(net.model(*outputs), clip=(12, 20))
    assert standard_nodes(model) == []
    for images in (3, WIDE):
        assert_conforms(model, images)


@pytest.mark.parametrize("form", FORMS)
def test_nan_infinity_and_the_sign_of_zero_equal_onnxruntime(form):
    net = Net()
    a, b = two_layers(net)
    x, y = (
        net.Div(net.Round(net.Mul(p, 0.3)), net.Round(net.Mul(q, 0.3))) for p, q in ((a, b), (b, a))
    )
    results = [FORMS[form](net, *pair) for pair in ((x, y), (x, net.Neg(x)), (x, a), (a, x))]
    model = capmin_compiler.compile(net.model(*(net.Div(1.0, z) for z in results), *results))
    assert_conforms(model, 3)


def reactnet(net, x, channels, stride=1, groups=1):
    """A learnt threshold, a real-valued shortcut and a shifted PReLU."""
    column = (channels, 1, 1)
    signs = net.bipolar(net.Add(x, net.normal(*column)))
    weights = net.signs(channels, channels // groups, 3, 3)
    y = net.Conv(signs, weights, pads=[1] * 4, strides=[stride] * 2, group=groups)
    if stride > 1:
        x = net.AveragePool(x, kernel_shape=[2, 2], strides=[2, 2])
    y = net.Add(net.Add(net.norm(y, channels), x), net.normal(*column))
    return net.Add(net.PRelu(y, net.normal(*column)), net.normal(*column))


def bi_real(net, x, channels):
    """Sign gives an exact 0 on a few images, which then take the other kernel."""
    zero_at_times = net.Sign(net.Mul(x, number(net, net.Less(x, 3.9))))
    y = net.Conv(zero_at_times, net.signs(channels, channels, 3, 3), pads=[1] * 4)
    return net.Add(net.norm(y, channels, scale=300.0), x)


def two_thresholds(net, x, channels):
    """A second bit is taken from the rest, and its layer counts only where the first's is large."""
    high = net.bipolar(x)
    low = net.bipolar(net.Sub(x, net.Mul(high, 0.6)))
    weights = net.signs(channels, channels, 3, 3)
    first, second = (net.Conv(bit, weights, pads=[1] * 4) for bit in (high, low))
    gated = net.Where(net.Greater(first, net.normal(channels, 1, 1)), net.Add(first, second), first)
    return net.Add(net.norm(gated, channels), x)


def gated(net, x, channels):
    """A tensor of one value for each channel is broadcast into the region."""
    gate = net.Sigmoid(net.GlobalAveragePool(x))
    return net.Mul(reactnet(net, x, channels), gate)


BLOCKS = {
    "ReActNet": reactnet,
    "strided": lambda net, x, channels: reactnet(net, x, channels, stride=2),
    "grouped": lambda net, x, channels: reactnet(net, x, channels, groups=2),
    "Bi-Real": bi_real,
    "two thresholds": two_thresholds,
    "gated": gated,
}
DESIGNS = {
    "clipping": {"clip": (12, 20), "alternate": True},
    "noise": {"sigma": 0.05},
}


def residual_network(block, channels=20):
    net = Net()
    x = net.input("n", channels, 8, 8)
    for _ in range(2):
        x = BLOCKS[block](net, x, channels)
    signs = net.Flatten(net.bipolar(x))
    size = channels * (4 if block == "strided" else 64)
    return net.model(net.MatMul(signs, net.signs(size, 5)), x)


@pytest.mark.parametrize(
    ("block", "design"), [*((name, "clipping") for name in BLOCKS), ("ReActNet", "noise")]
)
def test_residual_networks_equal_the_reference(block, design):
    model = capmin_compiler.compile(residual_network(block), **DESIGNS[design])
    assert "Add" not in standard_nodes(model) or block == "strided"
    assert_conforms(model, WIDE)
    assert_conforms(model, 70, batch_size=33)


def test_a_race_chip_equals_the_reference_over_several_slabs():
    x = np.random.default_rng(0).standard_normal((40, 8, 8, 8), np.float32)
    model = capmin_compiler.compile(
        residual_network("two thresholds", 8), circuit="sky130-race", data=x
    )
    assert_conforms(model, slab_size() + 40, batch_size=2 * slab_size())


def test_integer_sums_and_images_with_a_zero_are_both_met(monkeypatch):
    """The cases above would pass without either."""
    converted = []

    def as_floats(sums):
        converted.append(sums.bits)
        return kernel.as_floats(sums)

    monkeypatch.setattr("capmin_compiler.runtime.cpu.layer.as_floats", as_floats)
    net = Net()
    x = bi_real(net, net.input("n", 10, 4, 4), 10)
    model = capmin_compiler.compile(net.model(net.Relu(x)), clip=(12, 20))
    images = np.random.default_rng(0).uniform(-1, 1, (WIDE, 10, 4, 4)).astype("f4")
    images[7, 2, 1, 1] = 0
    expected = Simulator(model, "reference").run(images)
    np.testing.assert_array_equal(Simulator(model, "cpu").run(images), expected)
    assert converted
