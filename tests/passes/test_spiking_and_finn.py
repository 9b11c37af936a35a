"""Binarizers, QONNX ops and spiking networks beyond the plain patterns."""

import numpy as np
import pytest
from onnx import TensorProto, helper

import capmin_compiler
from capmin_compiler import Circuit, DataError, LoweredModel, Simulator, training
from tests.builders import Net, run_onnx, save
from tests.conftest import FAST_BACKENDS

QONNX = "qonnx.custom_op.general"


def exact(model, **options):
    return capmin_compiler.compile(model, method="exact", **options)


def digital(make, *shape):
    """What the op gives, in a model that also has a layer to lower."""
    net = Net()
    x = net.input("n", *shape)
    product = net.MatMul(net.Sign(net.Flatten(x)), net.signs(int(np.prod(shape)), 2))
    values = np.round(np.random.default_rng(1).normal(0, 4, (5, *shape)) * 4).astype(np.float32) / 4
    return values, Simulator(exact(net.model(make(net, x), product)), "reference").run(values)[0]


@pytest.mark.parametrize(
    ("mode", "rounding"),
    [
        ("HALF_EVEN", np.rint),
        ("floor", np.floor),
        ("UP", lambda x: np.where(x > 0, np.ceil(x), np.floor(x))),
        ("DOWN", np.trunc),
        ("HALF_UP", lambda x: np.trunc(x + np.copysign(0.5, x))),
        ("HALF_DOWN", lambda x: np.trunc(x + np.copysign(0.49, x))),
    ],
)
def test_quant_and_trunc_round_in_every_mode(mode, rounding):
    options, bits = {"domain": QONNX, "rounding_mode": mode}, np.array([3.0, 4.0] * 10)
    x, y = digital(lambda net, x: net.Quant(x, 0.5, 1.0, bits, signed=1, narrow=1, **options), 20)
    top = 2 ** (bits - 1) - 1
    np.testing.assert_array_equal(y, (rounding(np.clip(x * 2 + 1, -top, top)) - 1) / 2)
    x, y = digital(lambda net, x: net.Trunc(x, 0.25, 0.0, 10.0, 8.0, **options), 20)
    np.testing.assert_array_equal(y, rounding(x) / 4)
    x, y = digital(lambda net, x: net.Trunc(x, 0.25, 0.0, 10.0, 1.0, 3.0, **options), 20)
    np.testing.assert_array_equal(y, rounding(np.clip(x, -4, 3)))


def test_float_quant_gives_the_nearest_small_float():
    x, y = digital(lambda net, x: net.FloatQuant(x, 1.0, 2.0, 1.0, 1.0, 100.0, domain=QONNX), 40)
    sizes = np.array([0, 0.5, 1, 1.5, 2, 3, 4, 6])
    assert set(np.abs(y).ravel()) == set(sizes)
    np.testing.assert_array_equal(np.abs(y - x), np.abs(np.abs(x)[..., None] - sizes).min(axis=-1))


@pytest.mark.parametrize(("layout", "axis", "count"), [("NCHW", 1, 2), ("NHWC", 3, 7), ("", 1, 7)])
def test_multi_threshold_counts_in_each_layout(layout, axis, count):
    table = np.sort(np.random.default_rng(0).integers(-5, 5, (3, count)), axis=1) / 1.0
    options = {"domain": QONNX, "data_layout": layout, "out_scale": 2.0, "out_bias": -1.0}
    x, y = digital(lambda net, x: net.MultiThreshold(net.Relu(x), table, **options), 3, 3, 3)
    counts = (np.moveaxis(x.clip(0), axis, -1)[..., None] >= table).sum(axis=-1)
    np.testing.assert_array_equal(y, np.moveaxis(2 * counts - 1, -1, axis))


def test_finns_windows():
    window = {"kernel_size": [2, 3], "stride": [2, 1], "pad_amount": [0, 1, 0, 1], "domain": QONNX}
    x, y = digital(lambda net, x: net.Im2Col(x, **window), 4, 4, 2)
    patches = np.lib.stride_tricks.sliding_window_view(
        np.pad(x, [(0, 0), (0, 0), (1, 1), (0, 0)]), (2, 3), (1, 2)
    )
    np.testing.assert_array_equal(y, np.moveaxis(patches[:, ::2], 3, -1).reshape(y.shape))
    x, y = digital(
        lambda net, x: net.MaxPoolNHWC(x, kernel_shape=[2, 2], strides=[2, 2], domain=QONNX),
        2,
        2,
        3,
    )
    np.testing.assert_array_equal(y, x.max(axis=(1, 2), keepdims=True))
    x, y = digital(
        lambda net, x: net.QuantAvgPool2d(x, kernel=2, stride=2, ibits=4, obits=4, domain=QONNX),
        3,
        2,
        2,
    )
    np.testing.assert_array_equal(y, np.rint(x.sum(axis=(2, 3), keepdims=True)) // 4)


def test_xnor_popcount_is_lowered():
    net = Net()
    weights, x = net.signs(40, 3) > 0, net.normal(4, 40)
    bits = net.Cast(net.Greater(net.input("n", 40), 0.0), to=1)
    model = exact(net.model(net.XnorPopcountMatMul(bits, weights / 1.0, domain=QONNX)))
    np.testing.assert_array_equal(
        Simulator(model).run(x), ((x > 0)[..., None] == weights).sum(axis=1)
    )


def per_channel_masks(net, x):
    limits = net._name(net.normal(1, 4, 1, 1))
    return net.Where(
        net.Greater(x, limits), 1.0, net.Where(net.GreaterOrEqual(limits, x), -1.0, 7.0)
    )


def scanned(net, x):
    row, spike = (helper.make_tensor_value_info(name, TensorProto.FLOAT, None) for name in "rs")
    body = helper.make_graph([helper.make_node("Sign", ["r"], ["s"])], "body", [row], [spike])
    return net.Scan(x, body=body, num_scan_inputs=1)


def scaled(net, x):
    size = net.ReduceMean(net.Abs(x), np.array([1, 2, 3]))
    return net.MaxPool(net.Mul(size, net.Sign(x)), kernel_shape=[2, 2])


@pytest.mark.parametrize("binarizer", [per_channel_masks, scanned, scaled])
def test_more_binarizers_lower_exactly(binarizer):
    net = Net()
    y = net.Conv(binarizer(net, net.input("n", 4, 5, 5)), net.signs(3, 4, 3, 3), net.normal(3))
    model, x = net.model(y), np.float32(net.normal(6, 4, 5, 5))
    np.testing.assert_allclose(Simulator(exact(model)).run(x), run_onnx(model, x)[0], atol=1e-4)


def test_float16_weights_may_differ_by_their_rounding():
    net = Net(dtype=np.float16)
    weights = net.signs(40, 3) * net.rng.choice([0.3, 0.3002], (40, 3))
    assert exact(net.model(net.MatMul(net.Sign(net.input("n", 40)), weights))).layers


def test_a_reason_names_where_the_input_stops_being_binary(cli):
    net = Net()
    signs = net.Sign(x := net.input("n", 9))
    inputs = (
        net.Flatten(net.Add(signs, 0.5, name="shift")),
        net.Mul(signs, x, name="gate"),
        net.Tanh(x, name="soft"),
    )
    binary = net.MatMul(signs, net.signs(9, 2))  # without it, bit planes would lower the first
    save(net.model(*(net.MatMul(one, net.signs(9, 2)) for one in inputs), binary), "none.onnx")
    found = cli.json("inspect", "none.onnx", "--html", "p.html")
    reasons = [layer["reason"] for layer in found["skipped"]]
    words = (
        "Add 'shift' gives -0.5, 0.5, 1.5",
        "Mul 'gate' gives values from 0 up",
        "Tanh 'soft' gives values from -1 to 1",
    )
    assert all(part in reason for part, reason in zip(words, reasons, strict=True))
    assert "Digital layers" in cli.ok("inspect", "none.onnx")


@pytest.mark.parametrize("digits", [(-1, 1), (0, 1)])
def test_binary_input_lowers_the_first_layer_and_is_checked(tmp_path, digits):
    net = Net()
    weights, x = net.signs(40, 3), net.rng.choice(np.float32(digits), (5, 40))
    signs = net.input("n", 40) if digits[0] else net.Sub(net.Mul(net.input("n", 40), 2.0), 1.0)
    exact(model := net.model(net.MatMul(signs, weights)), binary_input=True).save(
        tmp_path / "m.onnx"
    )
    np.testing.assert_array_equal(Simulator(tmp_path / "m.onnx").run(x), run_onnx(model, x)[0])
    with pytest.raises(DataError, match=r"gives the model 0\.5, but --binary-input"):
        Simulator(tmp_path / "m.onnx").run(np.where(x > 0, 0.5, x))


def spiking(batch, summed, steps=3):
    """Time first: one matrix at every step, and a membrane that carries over."""
    net = Net()
    x, weights, outputs = net.input(steps, batch, 70), net._name(net.signs(70, 6)), []
    for step in range(steps):
        spikes = net.Cast(net.Greater(net.Gather(x, np.array(step)), 0.0), to=1)
        current = net.MatMul(spikes, weights)
        outputs.append(net.Add(outputs[-1], current) if outputs else current)
    if summed:
        return net.model(outputs[-1])
    return net.model(net.Concat(*(net.Unsqueeze(y, np.array([0])) for y in outputs), axis=0))


@pytest.mark.parametrize("summed", [True, False])
@pytest.mark.parametrize(("batch", "axis"), [(1, None), (3, None), ("n", None), (1, 1)])
def test_time_first_models_take_samples_first_and_are_costed_whole(batch, axis, summed):
    model, x = exact(spiking(batch, summed), batch_axis=axis), np.float32(Net().normal(5, 3, 70))
    assert model.describe()["hardware"]["sub_macs"] == 3 * 6 * 3
    expected = run_onnx(spiking("n", summed), np.ascontiguousarray(x.swapaxes(0, 1)))[0]
    np.testing.assert_array_equal(
        Simulator(model).run(x), expected if summed else expected.swapaxes(0, 1)
    )


@pytest.mark.parametrize("backend", FAST_BACKENDS)
@pytest.mark.parametrize("circuit", [Circuit(), Circuit(cell_sigma=0.1)])
def test_weights_that_are_used_again_are_one_array_with_one_set_of_errors(
    tmp_path, backend, circuit
):
    data = np.float32(Net().normal(40, 2, 70))
    capmin_compiler.compile(spiking("n", False, 2), data=data, sigma=0.05, circuit=circuit).save(
        tmp_path / "m.onnx"
    )
    model, twice = LoweredModel.load(tmp_path / "m.onnx"), np.repeat(data[:4, :1], 2, axis=1)
    assert [layer["array"] for layer in model.describe()["layers"]] == [0, 0]
    chip, read = (Simulator(model, backend).run(twice, 1, kind) for kind in ("chip", "read"))
    np.testing.assert_array_equal(chip[:, 1], 2 * chip[:, 0])
    assert not np.array_equal(read[:, 1], 2 * read[:, 0])


def test_retraining_keeps_an_array_one(tmp_path):
    data = np.float32(Net().normal(12, 3, 70))[np.arange(400) % 12]
    model = capmin_compiler.compile(
        spiking("n", True), data=data, method="codesign", charge_cycles=1.5
    )
    training.retrain(model, data, tmp_path / "r.onnx", epochs=2, batch_size=30, learning_rate=0.02)
    first, *others = LoweredModel.load(tmp_path / "r.onnx").layers
    assert (first.weights != model.layers[0].weights).any()
    assert all(
        (a.weights == first.weights).all() and (a.order == first.order).all() for a in others
    )


@pytest.mark.parametrize(
    "spikes",
    [
        lambda net, x: net.Cast(net.Less(net.RandomUniformLike(x), x), to=1),
        lambda net, x: net.Bernoulli(x),
        lambda net, x: net.Sign(net.Dropout(x, 0.7, np.array(True))),
        lambda net, x: net.Cast(net.Less(net.RandomNormal(shape=[1, 400], mean=0.824), x), to=1),
    ],
)
def test_the_graphs_own_random_ops_follow_the_seed(spikes):
    net = Net()
    x = net.input(1, 400)
    model = exact(
        net.model(net.Add(*(net.MatMul(spikes(net, x), np.full((400, 1), s)) for s in (1.0, 1e3))))
    )
    rates = np.full((40, 400), 0.3)
    y = Simulator(model, "reference").run(rates, 3)
    np.testing.assert_array_equal(Simulator(model, "cpu", batch_size=7).run(rates, 3), y)
    assert not np.array_equal(Simulator(model, "reference").run(rates, 4), y)
    late, early = np.divmod(y, 1000)
    assert early.mean() / 400 == pytest.approx(0.3, abs=0.02)
    assert len(np.unique(early)) > 10
    assert (early != late).any()
