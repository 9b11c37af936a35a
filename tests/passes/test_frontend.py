"""Exact lowering equals onnxruntime, for the ways in which exporters write a binary layer."""

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, helper

import capmin_compiler
from capmin_compiler import CapminWarning, ModelError, Simulator
from tests.builders import Net, random_window, run_onnx, save, small_cnn
from tests.passes.test_bit_planes import equal_to_source

FLOAT = TensorProto.FLOAT


def assert_lowers(model, inputs, layers=1, expected=None, tolerance=1e-4, **options):
    lowered = capmin_compiler.compile(model, method="exact", **options)
    assert len(lowered.layers) == layers
    onnx.checker.check_model(lowered.to_onnx(), full_check=True)
    inputs = [x.astype(spec.dtype) for x, spec in zip(inputs, lowered.inputs, strict=True)]
    expected = run_onnx(model, *inputs) if expected is None else expected
    for backend in ("cpu", "reference"):
        found = Simulator(lowered, backend).run(inputs if len(inputs) > 1 else inputs[0])
        for y, wanted in zip(found if len(expected) > 1 else [found], expected, strict=True):
            np.testing.assert_allclose(y, wanted, rtol=tolerance, atol=tolerance, strict=True)
    return lowered


@pytest.mark.parametrize("seed", range(24))
def test_random_convolutions_equal_onnxruntime(seed):
    net = Net(seed=seed)
    rng, rank = net.rng, seed % 2 + 1
    window = random_window(rng, rank)
    groups = int(rng.integers(1, 4))
    inputs = int(rng.integers(1, 20))
    attributes = {
        k: v
        for k, v in vars(window).items()
        if k != ("auto_pad" if window.auto_pad == "NOTSET" else "pads")
    }
    weights = net.signs(groups * 5, inputs, *window.kernel_shape)
    weights *= (rng.random(weights.shape) > 0.2 * (seed % 3 == 0)) * net.normal(
        groups * 5, *[1] * (rank + 1)
    )
    shape = (inputs * groups, *rng.integers(5, 9, rank).tolist())
    x = net.Mul(net.Sign(net.input("n", *shape)), -0.7)
    model = net.model(net.Conv(x, weights, net.normal(groups * 5), group=groups, **attributes))
    assert_lowers(
        model, [net.normal(3, *shape).round()], array_size=int(rng.choice([2, 20, 32, 64, 1024]))
    )


def ste(net, x):
    return net.Add(x, net.Sub(net.Sign(x), x))


BINARIZERS = {
    "sign": lambda n, x: n.Sign(x),
    "where": lambda n, x: n.bipolar(x),
    "integer where": lambda n, x: n.Cast(n.Where(n.Greater(x, 0.0), 1, -1), to=FLOAT),
    "cast": lambda n, x: n.Sub(n.Mul(n.Cast(n.Not(n.Less(x, 0.0)), to=FLOAT), 2.0), 1.0),
    "two comparisons": lambda n, x: n.Sub(
        *(n.Cast(op(x, 0.0), to=FLOAT) for op in (n.Greater, n.Less))
    ),
    "sign twice": lambda n, x: n.Sign(n.Add(n.Sign(x), 0.1)),
    "zeros mended": lambda n, x: n.Add(s := n.Sign(x), n.Sub(1.0, n.Abs(s))),
    "over abs": lambda n, x: n.Div(x, n.Abs(x)),
    "hard sigmoid": lambda n, x: n.Sub(n.Mul(n.Round(n.Clip(n.Add(x, 0.5), 0.0, 1.0)), 2.0), 1.0),
    "x + (s - x)": ste,
    "(s - x) + x, twice clipped": lambda n, x: n.Add(
        n.Sub(n.Sign(x), n.Clip(x, -1.0, 1.0)), n.Clip(x, -1.0, 1.0)
    ),
    "s + (x - x)": lambda n, x: n.Add(n.Sign(x), n.Sub(x, n.Identity(x))),
    "x - (x - s)": lambda n, x: n.Sub(x, n.Sub(x, n.bipolar(x))),
    "x + (-x + 2b - 1)": lambda n, x: n.Add(x, n.Add(n.Neg(x), BINARIZERS["cast"](n, x))),
    "scaled": lambda n, x: n.Div(n.Mul(0.25, ste(n, x)), 3.0),
}


@pytest.mark.parametrize("name", BINARIZERS)
def test_binarizers_are_recognised_on_inputs_and_weights(name):
    net, binarize = Net(), BINARIZERS[name]
    y = net.MatMul(
        binarize(net, net.input("n", 50)), binarize(net, net.Identity(net.normal(50, 7)))
    )
    assert_lowers(net.model(y), [net.normal(5, 50)])


KEEP_BINARY = {
    "pool": lambda n, s: n.MaxPool(s, kernel_shape=[2, 2]),
    "transpose": lambda n, s: n.Transpose(s, perm=[0, 1, 3, 2]),
    "concat": lambda n, s: n.Concat(s, n.Neg(s), axis=2),
    "pad 0": lambda n, s: n.Pad(s, [0, 0, 1, 2, 0, 0, 0, 1]),
    "pad 1": lambda n, s: n.Pad(s, [0, 0, 1, 1, 0, 0, 1, 1], 1.0),
    "pad reflect": lambda n, s: n.Pad(s, [0, 0, 1, 1, 0, 0, 1, 1], 0.3, mode="reflect"),
    "split": lambda n, s: n.Split(s, [2, 4], axis=3, outputs=2)[1],
    "resize": lambda n, s: n.Resize(s, "", [1.0, 1.0, 2.0, 2.0]),
    "dropout": lambda n, s: n.Dropout(s),
    "channels last": lambda n, s: n.Transpose(
        n.Sign(n.Transpose(s, perm=[0, 2, 3, 1])), perm=[0, 3, 1, 2]
    ),
    "turned twice": lambda n, s: n.Transpose(
        n.Sign(n.Transpose(s, perm=[0, 2, 3, 1])), perm=[0, 2, 3, 1]
    ),
}
BREAK_BINARY = {
    "pad 0.5": lambda n, s: n.Pad(s, [0, 0, 1, 1, 0, 0, 1, 1], 0.5),
    "average": lambda n, s: n.AveragePool(s, kernel_shape=[2, 2]),
    "two scales": lambda n, s: n.Concat(s, n.Mul(s, 2.0), axis=2),
    "scale per channel": lambda n, s: n.Mul(s, np.array([1.0, 2, 1, 2, 1, 2]).reshape(6, 1, 1)),
    "shifted": lambda n, s: n.Add(s, 0.5),
    "plus its transpose": lambda n, s: n.Sub(s, n.Transpose(s, perm=[0, 1, 3, 2])),
    "uncancelled": lambda n, s: n.Add("x", n.Sub(s, n.Relu("x"))),
    "linear resize": lambda n, s: n.Resize(s, "", [1.0, 1.0, 2.0, 2.0], mode="linear"),
}


@pytest.mark.parametrize("name", KEEP_BINARY | BREAK_BINARY)
def test_only_what_keeps_a_tensor_binary_is_lowered(name):
    net = Net()
    x = (KEEP_BINARY | BREAK_BINARY)[name](net, net.Sign(net.input("n", 6, 6, 6)))
    model = net.model(net.Conv(x, net.signs(4, 6, 3, 3), name="layer"))
    if name in KEEP_BINARY:
        assert_lowers(model, [net.normal(3, 6, 6, 6)])
    else:
        with pytest.raises(ModelError, match="'layer': its input is not"):
            capmin_compiler.compile(model, bit_serial=False)
        if name not in ("uncancelled", "linear resize"):  # the others can be split into bit planes
            equal_to_source(model, net.normal(3, 6, 6, 6).astype("f4"))


def turned(net, x):
    return net.Transpose(x, perm=[1, 0])


PRODUCTS = {
    "alpha and beta": lambda n, s: n.Gemm(
        s, n.signs(7, 40), n.normal(1, 7), transB=1, alpha=-0.5, beta=2.0
    ),
    "transA": lambda n, s: n.Gemm(turned(n, s), n.signs(40, 7), 0.5, transA=1),
    "varying C": lambda n, s: n.Gemm(s, n.signs(40, 40), "x", beta=0.5),
    "weights first": lambda n, s: turned(n, n.Gemm(n.signs(7, 40), s, n.normal(7, 1), transB=1)),
    "matmul, weights first": lambda n, s: n.MatMul(n.signs(3, 8), n.Reshape(s, [-1, 8, 5])),
    "three axes": lambda n, s: n.MatMul(n.Reshape(s, [-1, 2, 20]), n.signs(20, 7)),
    "rows merged": lambda n, s: n.Reshape(
        n.MatMul(n.Reshape(s, [-1, 10]), n.signs(10, 3)), [-1, 12]
    ),
}


@pytest.mark.parametrize("name", PRODUCTS)
def test_gemm_and_matmul_attributes(name):
    net = Net()
    model = net.model(PRODUCTS[name](net, net.Sign(net.input("n", 40))))
    assert_lowers(model, [net.normal(5, 40)])
    noisy, x = capmin_compiler.compile(model, sigma=0.05), net.normal(5, 40)
    np.testing.assert_array_equal(*(Simulator(noisy, batch_size=size).run(x) for size in (2, 5)))


@pytest.mark.parametrize("opset", [9, 11, 13, 17, 21, onnx.defs.onnx_opset_version()])
def test_opsets_from_9_to_the_newest(opset):
    def model(version):
        net = Net(version)
        x = net.Sign(net.norm(net.input(1, 4, 5, 5), 4))
        x = net.Flatten(
            net.MaxPool(net.Conv(x, net.Sign(net.normal(3, 4, 2, 2))), kernel_shape=[2, 2])
        )
        return net.model(net.Softmax(net.Gemm(net.Sign(x), net.signs(27, 5), net.normal(5))))

    x, source = Net().normal(4, 4, 5, 5).astype(np.float32), model(opset)
    expected = np.concatenate([run_onnx(model(13), one[None])[0] for one in x])
    source.graph.input.extend(
        helper.make_tensor_value_info(t.name, t.data_type, t.dims) for t in source.graph.initializer
    )
    source.ir_version = 3 if opset == 9 else source.ir_version
    assert_lowers(source, [x], 2, [expected])


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_float_types(dtype):
    net = Net(dtype=dtype)
    y = net.Gemm(
        ste(net, net.input("n", 50)), ste(net, net.Identity(net.normal(50, 7))), net.normal(7)
    )
    assert_lowers(net.model(y), [net.normal(5, 50)], tolerance=2e-2)


@pytest.mark.parametrize(
    "domain", ["qonnx.custom_op.general", "onnx.brevitas", "finn.custom_op.general"]
)
def test_qonnx_quantizers(domain):
    net = Net(opset=9)
    x, first, second = net.normal(6, 30).round(1), net.normal(30, 40), net.normal(40, 5)
    y = net.MatMul(
        net.Quant(net.input(1, 30), 0.25, 0.0, 3.0, signed=1, narrow=1, domain=domain),
        np.sign(first),
    )
    y = net.MatMul(
        net.BipolarQuant(y, 0.5, domain=domain),
        net.Quant(second, 0.1, 0.0, 1.0, signed=1, narrow=0, domain=domain),
    )
    model = net.model(y)
    del model.opset_import[1:]
    hidden = np.rint(np.clip(x.astype(np.float32) * 4, -3, 3)) / 4 @ np.sign(first)
    assert_lowers(
        model,
        [x],
        1,
        [(np.where(hidden >= 0, 0.5, -0.5) @ np.sign(second) * 0.1).astype(np.float32)],
    )


def optimised(model, path, level):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level, options.optimized_model_filepath = level, str(path)
    onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
    return onnx.load(path)


def test_onnxruntimes_fused_ops(tmp_path):
    net = Net()
    x = net.Conv(
        net.Pad(net.Sign(net.input("n", 8, 5, 5)), [0, 0, 1, 1] * 2), net.signs(6, 8, 3, 3)
    )
    x = net.Flatten(net.Sign(net.Clip(net.norm(x, 6), -1.0, 1.0)))
    x = net.Sign(net.LeakyRelu(net.Gemm(x, net.signs(150, 9), net.normal(9)), alpha=0.2))
    source = net.model(net.Mul(net.MatMul(x, net.signs(9, 4)), 0.3))
    model = optimised(
        source, tmp_path / "optimised.onnx", onnxruntime.GraphOptimizationLevel.ORT_ENABLE_EXTENDED
    )
    assert {"FusedConv", "FusedGemm", "FusedMatMul"} <= {node.op_type for node in model.graph.node}
    assert_lowers(model, [net.normal(5, 8, 5, 5)], 3)


def test_a_layer_after_an_op_that_onnx_cannot_infer():
    net = Net()
    x = net.Gelu(net.input("n", 20), domain="com.microsoft")
    model = net.model(net.Flatten(net.MatMul(BINARIZERS["cast"](net, x), net.signs(20, 3))))
    assert_lowers(model, [net.normal(4, 20)])


def test_several_inputs_and_outputs_with_shared_weights():
    net = Net()
    weights = net.Identity(net.signs(30, 30))
    left, right = (net.MatMul(net.Sign(net.input("n", 30, name=name)), weights) for name in "yx")
    model = net.model(net.Add(net.MatMul(net.Sign(net.Sub(left, right)), weights), "x"), left)
    assert_lowers(model, [net.normal(4, 30), net.normal(4, 30)], 3)


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("target", [(0, -1), "whole", "-1"])
def test_a_fixed_batch_is_freed(batch, target):
    def model(size, shape):
        net = Net()
        return net.model(
            net.MatMul(net.Reshape(net.Sign(net.input(size, 5, 8)), list(shape)), net.signs(40, 3))
        )

    x = Net().normal(7, 5, 8).astype(np.float32)
    source = model(batch, {"whole": (batch, 40), "-1": (batch, -1)}.get(target, target))
    lowered = assert_lowers(source, [x], 1, run_onnx(model("n", (-1, 40)), x))
    assert lowered.structure.graph.input[0].type.tensor_type.shape.dim[0].dim_param


@pytest.mark.parametrize("batch", [1, 3])
def test_a_batch_that_cannot_be_freed_is_obeyed(batch):
    net = Net()
    x = net.Resize(net.Sign(net.input(batch, 4, 3, 3)), "", "", [batch, 4, 6, 6])
    model = net.model(net.Conv(x, net.signs(2, 4, 3, 3)))
    x = net.normal(9, 4, 3, 3).astype(np.float32)
    expected = np.concatenate([run_onnx(model, x[i : i + batch])[0] for i in range(0, 9, batch)])
    with pytest.warns(CapminWarning, match=f"batches of {batch}"):
        assert_lowers(model, [x[:7]], 1, [expected[:7]])


def test_an_output_that_lost_its_batch_axis_gets_it_back():
    net = Net()
    model = net.model(net.Squeeze(net.MatMul(net.Sign(net.input(1, 9)), net.signs(9, 4))))
    x = net.normal(3, 9).astype(np.float32)
    assert_lowers(model, [x], 1, [np.stack([run_onnx(model, one[None])[0] for one in x])])


def test_images_of_any_size():
    net = Net()
    model = net.model(
        net.Conv(
            net.Sign(net.input("n", 5, "h", "w")),
            net.signs(4, 5, 3, 3),
            auto_pad="SAME_UPPER",
            strides=[2, 2],
        )
    )
    for size in ((4, 9), (7, 6)):
        lowered = assert_lowers(model, [net.normal(2, 5, *size)])
    assert lowered.describe()["hardware"]["sub_macs"] is None
    measured = capmin_compiler.compile(model, data=net.normal(2, 5, 4, 4))
    assert measured.describe()["hardware"]["sub_macs"] == 4 * 2 * 2 * 2


def test_local_functions_and_control_flow():
    net = Net()
    y = net.MatMul(net.Binarize(net.input("n", 9), domain="local"), net.signs(9, 9))
    inner = helper.make_node("MatMul", [y, net.constants[0].name], ["inner"], "hidden")
    branch = helper.make_graph(
        [inner], "branch", [], [helper.make_tensor_value_info("inner", FLOAT, ["n", 9])]
    )
    model = net.model(net.If(np.array(True), then_branch=branch, else_branch=branch))
    body = [helper.make_node("Sign", ["a"], ["b"])]
    model.functions.append(
        helper.make_function("local", "Binarize", ["a"], ["b"], body, model.opset_import[:1])
    )
    lowered = assert_lowers(model, [net.normal(3, 9)])
    assert "inside an If" in lowered.describe()["skipped"][0]["reason"]


def test_every_digital_layer_has_its_reason():
    net = Net()
    signs = net.Sign(net.input("n", 4, 4, 4))
    outputs = [
        net.Conv(signs, net.signs(2, 4, 1, 1), name="kept"),
        net.Conv(signs, net.signs(2, 4, 1, 1), name="excluded"),
        net.Conv(
            signs, net.signs(2, 4, 1, 1) * [[[1.0]], [[1.0]], [[1.0]], [[1.0001]]], name="nearly"
        ),
        net.Conv(net.Unsqueeze(signs, [1]), net.signs(2, 1, 2, 2, 2), name="volume"),
        net.ConvTranspose(signs, net.signs(4, 2, 2, 2), name="up"),
        net.MatMul(signs, signs, name="attention"),
        net.MatMul(signs, net.signs(4, 4, 4), name="batched"),
    ]
    lowered = assert_lowers(net.model(*outputs), [net.normal(2, 4, 4, 4)], exclude="excluded")
    reasons = {layer["name"]: layer["reason"] for layer in lowered.describe()["skipped"]}
    words = {
        "excluded": "by name",
        "nearly": "weights are not ±",
        "volume": "2-D",
        "up": "no sub-MAC",
        "attention": "not constant",
        "batched": "3 axes",
    }
    assert reasons.keys() == words.keys()
    assert all(words[name] in reason for name, reason in reasons.items())


def test_external_data_is_found_from_any_folder(tmp_path, monkeypatch):
    folder = tmp_path / "modèle à moi"
    folder.mkdir()
    save(
        small_cnn(),
        folder / "m.onnx",
        save_as_external_data=True,
        location="wéights 1.bin",
        size_threshold=0,
    )
    monkeypatch.chdir(tmp_path)
    x = Net().normal(3, 3, 8, 8).astype(np.float32)
    assert_lowers("modèle à moi/m.onnx", [x], 3, run_onnx(small_cnn(), x))
