import warnings
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx import TensorProto

import capmin_compiler
from capmin_compiler import CapminWarning, ModelError, Simulator
from tests.builders import Net, run_onnx, save

pytestmark = pytest.mark.filterwarnings("error::capmin_compiler.CapminWarning")


def equal_to_source(model, x, **options):
    """Lower exactly, compare with onnxruntime on the source, and return the lowered model."""
    lowered = capmin_compiler.compile(model, method="exact", **options)
    (expected,) = run_onnx(model, x)
    found = Simulator(lowered).run(x)
    tolerance = (2e-2 if x.dtype == np.float16 else 1e-4) * max(1, np.abs(expected).max())
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
    return lowered


def quantised(net, x, bits, signed, zero, step=0.3, form="round"):
    low, high = (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if signed else (0, 2**bits - 1)
    if form == "qcdq":
        kind = np.int8 if signed else np.uint8
        x = net.QuantizeLinear(x, step, kind(zero))
        return net.DequantizeLinear(net.Clip(x, kind(low), kind(high)), step, kind(zero))
    x = net.Clip(net.Round(net.Add(net.Div(x, step), float(zero))), float(low), float(high))
    x = net.Mul(net.Sub(x, float(zero)), step)
    return net.Add(x, 0.11) if form == "offset" else x


@pytest.mark.parametrize("seed", range(40))
def test_random_widths_signs_zero_points_and_padding_equal_onnxruntime(seed):
    net = Net(seed=seed)
    rng = net.rng
    bits, weight_bits = int(rng.integers(2, 9)), int(rng.integers(1, 9 if seed % 4 == 0 else 5))
    signed = bool(rng.integers(2))
    zero = int(rng.integers(2**bits) - signed * 2 ** (bits - 1)) * int(rng.integers(2))
    rank, groups = int(rng.integers(3)), int(rng.integers(1, 3))
    shape = (6, *[5] * rank)
    form = rng.choice(["round", "qcdq", "offset"])
    x = quantised(net, net.input("n", *shape), bits, signed, zero, form=form)
    kernel = (4, 6 // groups, *[3] * rank) if rank else (4, 6)
    weights = rng.integers(2**weight_bits, size=kernel) - rng.integers(2**weight_bits)
    weights = net.signs(*kernel) if weight_bits == 1 else weights
    weights = weights * rng.uniform(0.1, 1, 4).reshape(-1, *[1] * (rank + 1))
    if rank:
        window = {"pads": rng.integers(0, 3, 2 * rank).tolist(), "strides": [1 + seed % 2] * rank}
        y = net.Conv(x, weights, net.normal(4), group=groups, name="layer", **window)
    elif seed % 2:
        y = net.Gemm(x, weights, net.normal(4), transB=1, alpha=0.5, beta=2.0, name="layer")
    else:
        y = net.MatMul(x, weights.T, name="layer")
    x = (rng.standard_normal((7, *shape)) * 0.2 * 2**bits).astype("f4")
    lowered = equal_to_source(net.model(y), x, array_size=int(rng.choice([8, 32])))
    assert [layer.source for layer in lowered.layers] == ["layer"] * len(lowered.layers)
    assert len(lowered.layers) <= bits * weight_bits
    assert len({layer.array for layer in lowered.layers}) <= weight_bits
    np.testing.assert_array_equal(run_onnx(lowered.to_onnx(), x)[0], Simulator(lowered).run(x))


def bits_by_mod(net, x):
    whole = net.Floor(net.Abs(x))
    return net.Concat(net.Mod(whole, 2.0, fmod=1), net.Mod(whole, 4.0, fmod=1), axis=1)


def per_token(net, x):
    scale = net.Div(127.0, net.ReduceMax(net.Abs(x), np.int64([-1])))
    return net.Div(net.Clip(net.Round(net.Mul(x, scale)), -128.0, 127.0), scale)


def many_thresholds(net, x):
    reached = net.GreaterOrEqual(net.Unsqueeze(x, np.int64([-1])), np.linspace(-9, 9, 15))
    return net.ReduceSum(net.Cast(reached, to=TensorProto.FLOAT), np.int64([-1]), keepdims=0)


def with_a_flag(net, x):
    even = quantised(net, x, 4, False, 0, step=2.0)
    return net.Add(net.Cast(net.Cast(even, to=TensorProto.BOOL), to=TensorProto.FLOAT), even)


def averaged(net, x):
    return net.AveragePool(
        quantised(net, x, 3, False, 0), kernel_shape=[3], pads=[1, 1], count_include_pad=1
    )


INPUTS = {
    "even numbers plus a truth value": with_a_flag,
    "a pooled average": averaged,
    "a truncated average": lambda net, x: net.Floor(net.Mul(averaged(net, x), 5.0)),
    "a mean": lambda net, x: net.ReduceMean(quantised(net, x, 2, True, 0), np.int64([1])),
    "tokens stacked as one matrix": lambda net, x: net.Reshape(
        per_token(net, x), np.int64([-1, 20])
    ),
    "odd integers": lambda net, x: net.Sub(net.Mul(net.Clip(net.Round(x), 0.0, 15.0), 2.0), 15.0),
    "remainders": bits_by_mod,
    "a scale for each token": per_token,
    "a count of thresholds": many_thresholds,
    "a sum of two": lambda net, x: net.Add(
        *(quantised(net, x, n, True, 0, 2.0**n) for n in (2, 3))
    ),
    "rectified": lambda net, x: net.Relu(quantised(net, x, 6, True, 3)),
    "two values": lambda net, x: net.Where(net.Greater(x, 0.0), 0.7, 0.2),
}


@pytest.mark.parametrize("form", INPUTS)
def test_other_ways_to_write_integers_are_split(form):
    net = Net()
    x = INPUTS[form](net, net.input("n", 3, 20))
    y = net.MatMul(x, net.signs(20, 4))
    model = net.model(net.Reshape(y, np.int64([-1, 3, 4])) if "stacked" in form else y)
    equal_to_source(model, (net.normal(5, 3, 20) * 6).astype("f4"))


def test_a_scale_for_each_token_passes_a_cast_to_float16():
    net = Net(dtype=np.float16)
    x = net.Cast(net.input("n", 3, 20), to=TensorProto.FLOAT)
    scale = net.Div(np.float32(127), net.ReduceMax(net.Abs(x), np.int64([-1])))
    whole = net.Clip(net.Round(net.Mul(x, scale)), np.float32(-128), np.float32(127))
    x = net.Cast(net.Div(whole, scale), to=TensorProto.FLOAT16)
    equal_to_source(net.model(net.MatMul(x, net.signs(20, 4))), net.normal(5, 3, 20).astype("f2"))


@pytest.mark.parametrize("stored", [True, False])
def test_weights_of_the_type_int4_are_split(stored):
    net = Net(opset=21)
    int4 = onnx.helper.tensor_dtype_to_np_dtype(TensorProto.INT4)
    zero = np.array(1, int4)
    latent = net.QuantizeLinear(net.normal(20, 4), 0.1, zero)
    weights = net.rng.integers(-8, 8, (20, 4)).astype(int4) if stored else latent
    y = net.MatMul(net.Sign(net.input("n", 20)), net.DequantizeLinear(weights, 0.1, zero))
    assert len(equal_to_source(net.model(y), net.normal(5, 20).astype("f4")).layers) == 4


def test_the_digital_width_of_few_weights_includes_their_sign():
    net = Net()
    weights = np.clip(net.rng.integers(-140, 140, (9, 2)), -127, 127) * 0.01
    weights[:2] = [[1.27], [-1.26]]
    model = net.model(net.MatMul(net.Sign(net.input("n", 9)), weights))
    assert capmin_compiler.compile(model, circuit="sky130").design.split[0].work.weight_bits == 8


def test_float16_and_weights_on_the_left():
    net = Net(dtype=np.float16)
    x = quantised(net, net.input("n", 12, 3), 3, True, 0, step=0.5)
    weights = net.rng.integers(-3, 4, (5, 12)) * 0.25
    equal_to_source(net.model(net.MatMul(weights, x)), net.normal(4, 12, 3).astype("f2"))


def integer_layer(net, op_type, x):
    rng = net.rng
    conv = "Conv" in op_type
    shape = (4, 6, 3, 3) if conv else (6, 4)
    weights = rng.integers(100, 108, shape).astype(np.uint8)
    scales = rng.uniform(0.01, 0.02, 4)
    window = {"pads": [1] * 4} if conv else {}
    x = net.QuantizeLinear(x, 0.05, np.uint8(90))
    if op_type.endswith("Integer"):
        y = getattr(net, op_type)(x, weights, np.uint8(90), np.uint8(103), **window)
        return net.Cast(y, to=TensorProto.FLOAT)
    operands = [x, 0.05, np.uint8(90), weights, scales, np.full(4, 103, np.uint8)]
    bias = rng.integers(-99, 99, 4).astype(np.int32)
    if op_type == "QGemm":
        return net.QGemm(*operands, bias, alpha=0.5, domain="com.microsoft")
    y = getattr(net, op_type)(*operands, 0.01, np.uint8(120), *[bias] * conv, **window)
    return net.DequantizeLinear(y, 0.01, np.uint8(120))


@pytest.mark.parametrize(
    "op_type", ["ConvInteger", "MatMulInteger", "QLinearConv", "QLinearMatMul", "QGemm"]
)
def test_integer_ops_are_lowered(op_type):
    net = Net()
    shape = (6, 5, 5) if "Conv" in op_type else (6,)
    model = net.model(integer_layer(net, op_type, net.input("n", *shape)))
    assert len(equal_to_source(model, net.normal(9, *shape).astype("f4")).layers) == 8 * 3


@pytest.mark.parametrize("equal_scales", [True, False])
def test_packed_weights_are_lowered_if_an_output_has_one_scale(equal_scales):
    net = Net()
    packed = net.rng.integers(0, 256, (4, 3, 8), np.uint8)
    zeros = net.rng.integers(0, 256, (4, 2), np.uint8)
    scales = np.broadcast_to(net.rng.uniform(1, 2, (4, 1 if equal_scales else 3)), (4, 3))
    sizes = {"K": 40, "N": 4, "bits": 4, "block_size": 16, "domain": "com.microsoft"}
    model = net.model(net.MatMulNBits(net.Sign(net.input("n", 40)), packed, scales, zeros, **sizes))
    if equal_scales:
        equal_to_source(model, net.normal(5, 40).astype("f4"))
    else:
        with pytest.raises(ModelError, match="one scale for each output channel"):
            capmin_compiler.compile(model)


def test_ternary_weights_with_two_scales_take_two_planes():
    net = Net()
    weights = net.rng.choice([-0.371, 0, 0.829], (40, 4))
    model = net.model(net.MatMul(net.Sign(net.input("n", 40)), weights))
    assert len(equal_to_source(model, net.normal(5, 40).astype("f4")).layers) == 2


def test_small_signed_values_leave_the_high_planes_empty():
    net = Net()
    model = net.model(net.MatMul(quantised(net, net.input("n", 64), 8, True, 0), net.signs(64, 4)))
    lowered = capmin_compiler.compile(model, data=net.normal(99, 64).astype("f4"), circuit="sky130")
    densities = [layer["input_density"] for layer in lowered.describe()["layers"]]
    assert densities[0] > 0.4
    assert densities[4:] == [0] * 4


def mixed_network(bits=3, weight_bits=1):
    """A real-valued layer, a binary one, and one of several bits."""
    net = Net()
    x = net.Sign(net.MatMul(net.input("n", 20), net.normal(20, 64), name="real"))
    x = quantised(net, net.MatMul(x, net.signs(64, 48), name="binary"), bits, False, 0, step=2.0)
    weights = net.rng.integers(-(2 ** (weight_bits - 1)), 2 ** (weight_bits - 1), (48, 40)) * 0.1
    return net.model(net.MatMul(x, net.signs(48, 40) if weight_bits == 1 else weights, name="wide"))


X = np.random.default_rng(0).standard_normal((600, 20)).astype("f4")


def test_a_model_with_a_binary_layer_needs_the_flag_and_is_told_so(cli):
    save(mixed_network(), "m.onnx")
    assert [layer["name"] for layer in cli.json("compile", "m.onnx")["layers"]] == ["binary"]
    assert "--bit-serial would also lower wide" in cli.err
    layers = cli.json("compile", "m.onnx", "--bit-serial")["layers"]
    assert "--bit-serial" not in cli.err
    assert [(x["source"], x["plane"]) for x in layers[1:]] == [("wide", n) for n in range(3)]
    assert "\nwide\n  plane 0 (x0 w0)" in cli.ok("inspect", "m.capmin.onnx", "--html", "m.html")
    assert cli.ok("inspect", "m.capmin.onnx", "--layer", "wide").count("Layer wide, plane") == 3
    onnx.checker.check_model("m.capmin.onnx", full_check=True)
    assert len(cli.json("compile", "m.onnx", "--bit-serial", "--exclude", "wide")["layers"]) == 1
    cli.fails("compile", "m.onnx", "--bit-serial", "--exclude", "wide/plane0", saying="'wide'")
    cli.json("compile", "m.onnx", "--exclude", "binary")
    assert "has no binary layer, so its layers are split" in cli.err
    cli.fails("compile", "m.onnx", "--exclude", "binary", "--no-bit-serial", saying="Nothing can")


@pytest.mark.parametrize(
    ("widths", "reason"), [((9, 1), "has 9 bits, and at most 8"), ((3, 9), "at most 8 bits")]
)
def test_more_than_8_bits_stay_digital(widths, reason):
    found = capmin_compiler.compile(mixed_network(*widths), bit_serial=True).describe()
    assert found["skipped"][-1]["name"] == "wide"
    assert reason in found["skipped"][-1]["reason"]


def test_a_model_with_only_a_wider_layer_is_told_its_width():
    net = Net()
    model = net.model(net.MatMul(quantised(net, net.input("n", 20), 9, True, 0), net.signs(20, 4)))
    with pytest.raises(ModelError, match="has 9 bits") as error:
        capmin_compiler.compile(model)
    assert "--binary-input" not in str(error.value)


@pytest.mark.parametrize(
    ("weights", "shift", "helps"), [(1, 0, True), (0, 0, False), (1, 3, False)]
)
def test_binary_input_is_suggested_only_where_it_helps(weights, shift, helps):
    net = Net()
    first = net.signs(20, 8) if weights else net.normal(20, 8)
    x = net.MatMul(net.Add(net.input("n", 20), float(shift)), first)
    lowered = capmin_compiler.compile(net.model(net.MatMul(net.Sign(x), net.signs(8, 2))))
    assert ("--binary-input" in lowered.design.skipped[0].reason) == helps


def test_input_bits_let_the_first_layer_be_split():
    net = Net()
    model = net.model(net.MatMul(net.input("n", 40), net.signs(40, 3)))
    x = net.rng.integers(0, 256, (9, 40), np.uint8)
    lowered = capmin_compiler.compile(model, method="exact", input_bits=8)
    assert len(lowered.layers) == 8
    expected = run_onnx(model, x / np.float32(255))[0]
    np.testing.assert_allclose(Simulator(lowered).run(x), expected, atol=1e-5)


def test_each_plane_has_its_own_histogram_and_readout_on_one_array():
    lowered = capmin_compiler.compile(mixed_network(4), data=X, bit_serial=True, levels=5)
    planes = lowered.layers[1:]
    assert len({layer.array for layer in planes}) == 1
    assert len({layer.histogram for layer in planes}) == 4
    histograms = lowered.array_histograms()[1:]
    assert [tuple(one) for one in histograms] == [layer.histogram for layer in planes]


@pytest.mark.parametrize("chip", [None, "streaming", "resident"])
def test_planes_are_all_paid_for_and_logic_is_priced_on_the_source_layer(chip):
    options = {"circuit": "sky130", "accelerator": chip, "bit_serial": True}
    split, whole = (
        capmin_compiler.compile(mixed_network(3, 3), exclude=names, **options).describe()
        for names in ([], ["wide"])
    )
    assert split["hardware"]["sub_macs"] == whole["hardware"]["sub_macs"] + 3 * 3 * 40 * 2
    key = "digital_total_energy_per_inference_pj"
    assert split["hardware"][key] == pytest.approx(whole["hardware"][key])
    if chip:
        exact = [found["accelerator"]["digital"]["exact"] for found in (split, whole)]
        assert exact[0]["energy_breakdown_pj"] == pytest.approx(exact[1]["energy_breakdown_pj"])
        loaded = [layer["placement"]["weight_bits_loaded"] for layer in split["layers"][1:]]
        assert loaded == [2 * 48 * 40 * (chip == "streaming"), 0, 0] * 3


def test_a_plane_pays_for_its_shift_and_add():
    def sums_pj(lowered):
        return lowered.costs.whole.energy_breakdown_pj.sums

    split = capmin_compiler.compile(mixed_network(), circuit="sky130", bit_serial=True)
    unjoined = split.with_layers(replace(layer, plane=None) for layer in split.layers)
    fitted = split.with_layer(replace(split.layers[2], scale=split.layers[2].scale * 1.3))
    assert sums_pj(unjoined) < sums_pj(split) < sums_pj(fitted)


def test_one_bit_readouts_get_a_warning_and_the_layer_choice_takes_whole_layers():
    options = {"data": X, "circuit": "sky130-race", "bit_serial": True}
    with pytest.warns(CapminWarning, match="read with one bit each"):
        capmin_compiler.compile(mixed_network(), **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CapminWarning)
        chosen = capmin_compiler.compile(mixed_network(), budget=70, **options)
    assert [layer.source for layer in chosen.layers] in (["binary"], ["wide"] * 3)
    assert len(chosen.design.skipped) == 2


def test_planes_are_swept_run_on_chips_and_retrained(cli, one_figure):
    save(mixed_network(2, 3), "m.onnx")
    y = run_onnx(mixed_network(2, 3), X)[0].argmax(1)
    np.savez("d.npz", x_train=X, y_train=y, x_test=X, y_test=y)
    data = ("--data", "d.npz")
    rows = capmin_compiler.sweep(
        "m.onnx", "d.npz", "study", bit_serial=True, methods=["capmin"], levels=[4], sigma=[0]
    )
    assert rows[0]["accuracy"] > 0.95 > rows[1]["accuracy"]
    cli.ok("compile", "m.onnx", *data, "--bit-serial", "--circuit", "sky130", "-o", "c.onnx")
    assert cli.json("run", "c.onnx", *data, "--calibrate", "--repeats", 2)["accuracy"] > 0.5
    cli.ok("compile", "m.onnx", *data, "--bit-serial", "--levels", 4, "-o", "k.onnx")
    flags = ("--epochs", 2, "--batch-size", 50, "--hold-out", 0)
    cli.ok("retrain", "k.onnx", *data, "-o", "r.onnx", *flags)
    assert "The weights of wide have several bit planes, and stay fixed" in cli.err
    before, after = (capmin_compiler.LoweredModel.load(f"{name}.onnx") for name in "kr")
    assert all(
        np.array_equal(a.weights, b.weights)
        for a, b in zip(before.layers[1:], after.layers[1:], strict=True)
    )
    assert all(
        not np.array_equal(a.scale, b.scale)
        for a, b in zip(before.layers[1:], after.layers[1:], strict=True)
    )
