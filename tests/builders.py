"""Small models, layers and readouts for the tests."""

from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Window


class Net:
    """`net.Conv(x, weights, pads=...)` adds a node. Arrays and numbers become initializers."""

    def __init__(self, opset=18, dtype=np.float32, seed=0):
        self.opset, self.dtype, self.rng = opset, dtype, np.random.default_rng(seed)
        self.nodes, self.constants, self.inputs, self._numbers = [], [], [], count()

    def input(self, *shape, name="x"):
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(self.dtype))
        self.inputs.append(helper.make_tensor_value_info(name, kind, shape))
        return name

    def signs(self, *shape):
        return self.rng.choice([-1.0, 1.0], shape)

    def normal(self, *shape):
        return self.rng.standard_normal(shape)

    def norm(self, x, channels, scale=3.0):
        gamma, beta, mean = self.normal(3, channels)
        return self.BatchNormalization(x, gamma, beta / 3, mean, np.full(channels, scale**2))

    def bipolar(self, x):
        return self.Where(self.GreaterOrEqual(x, 0.0), 1.0, -1.0)

    def _name(self, value):
        if isinstance(value, str):
            return value
        array = np.asarray(value)
        array = array.astype(self.dtype) if array.dtype == np.float64 else array
        self.constants.append(numpy_helper.from_array(array, f"c{next(self._numbers)}"))
        return self.constants[-1].name

    def __getattr__(self, op_type):
        def add(*inputs, name=None, domain="", outputs=1, **attributes):
            results = [f"v{next(self._numbers)}" for _ in range(outputs)]
            names = [self._name(value) for value in inputs]
            self.nodes.append(
                helper.make_node(op_type, names, results, name, domain=domain, **attributes)
            )
            return results[0] if outputs == 1 else results

        return add

    def model(self, *outputs):
        kind = self.inputs[0].type.tensor_type.elem_type
        values = [helper.make_tensor_value_info(name, kind, None) for name in outputs]
        graph = helper.make_graph(self.nodes, "test", self.inputs, values, self.constants)
        domains = {"": self.opset} | {node.domain: 1 for node in self.nodes if node.domain}
        return helper.make_model(
            graph, opset_imports=[helper.make_opsetid(*d) for d in domains.items()], ir_version=8
        )


def save(model, path, **options):
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    onnx.save(copy, path, **options)
    return path


def run_onnx(model, *inputs):
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"]
    )
    return session.run(
        None, {value.name: x for value, x in zip(session.get_inputs(), inputs, strict=True)}
    )


def small_cnn(names=("conv", "fc1", "fc2"), batch="n"):
    """A real-valued stem and three binary layers, on 3 x 8 x 8 images, with 5 classes."""
    net = Net()
    x = net.Conv(
        net.Sub(net.input(batch, 3, 8, 8), 0.5), net.normal(12, 3, 3, 3), pads=[1] * 4, name="stem"
    )
    x = net.bipolar(net.norm(net.MaxPool(x, kernel_shape=[2, 2], strides=[2, 2]), 12, scale=0.2))
    x = net.Conv(x, net.signs(20, 12, 3, 3), pads=[1] * 4, name=names[0])
    x = net.Flatten(net.bipolar(net.norm(x, 20)))
    x = net.bipolar(net.norm(net.Gemm(x, net.signs(96, 320), transB=1, name=names[1]), 96))
    return net.model(net.MatMul(x, net.signs(96, 5), name=names[2]))


@cache
def small_cnn_data():
    """Labelled by the model itself, so that the exact accuracy is 1."""
    data = {}
    for seed, (split, samples) in enumerate((("train", 400), ("test", 100))):
        x = np.random.default_rng(seed).integers(0, 256, (samples, 3, 8, 8), np.uint8)
        data[f"x_{split}"] = x
        data[f"y_{split}"] = run_onnx(small_cnn(), x / np.float32(255))[0].argmax(1)
    return data


def random_readout(rng, size, kind):
    low, high = np.sort(rng.integers(size * 3 // 10, size * 7 // 10 + 1, 2))
    clipped = np.clip(np.arange(size + 1), low, high)
    if kind == "exact":
        return Readout.clipping(size, 0, size)
    if kind == "clip":
        return Readout.clipping(size, low, high)
    if kind == "table":
        return Readout.from_table(rng.integers(0, size + 1, size + 1)[clipped])
    if kind == "fractional":
        return Readout.from_table(rng.uniform(-size, 2 * size, size + 1))
    if kind == "dense":
        readings = min(size + 1, 70)
        return Readout(rng.dirichlet(np.ones(readings), size + 1), rng.uniform(0, size, readings))
    values = np.arange(low - 1, high + 2)
    p_map = np.exp(-(((clipped[:, None] - values) / rng.uniform(0.4, 1.5)) ** 2))
    return Readout(p_map / p_map.sum(axis=1, keepdims=True), values)


READOUT_KINDS = ("exact", "clip", "table", "fractional", "banded", "dense")


def random_window(rng, rank):
    def some(low, high, count=rank):
        return tuple(rng.integers(low, high + 1, count).tolist())

    auto_pad = (
        str(rng.choice(["NOTSET"] * 3 + ["SAME_UPPER", "SAME_LOWER", "VALID"]))
        if rank
        else "NOTSET"
    )
    if auto_pad == "NOTSET":
        return Window(some(1, 3), some(1, 2), some(1, 2), some(0, 2, 2 * rank))
    return Window(some(1, 3), some(1, 2), auto_pad=auto_pad)


def random_case(rng, readout, most_channels=150, most_images=40):
    """A layer of random shape, with an input that holds zeros and scales."""
    rank = int(rng.integers(0, 3))
    window, groups = random_window(rng, rank), int(rng.choice([1, 1, 2, 3])) if rank else 1
    inputs = max(1, int(rng.uniform(0.3, 3.5) * readout.array_size) // window.taps)
    channels = groups * int(rng.integers(1, most_channels // groups + 1))
    digits = [-1, 0, 1] if rng.random() < 0.3 else [-1, 1]
    weights = rng.choice(digits, (channels, inputs * window.taps)).astype(np.int8)
    scale, bias = rng.standard_normal((2, channels), np.float32)
    order = rng.permutation(weights.shape[1]) if rng.random() < 0.3 else None
    layer = SubMacLayer(
        "layer", 3, weights, scale, bias, readout, window, groups, rng.random() < 0.8, order
    )
    images = int(rng.integers(1, most_images + 1))
    shape = (
        (images, inputs * groups, *rng.integers(5, 8, rank))
        if rank
        else (images, *[2] * rng.integers(0, 2), inputs)
    )
    x = rng.choice(np.array([-0.5, 0, 0.5], np.float32), shape, p=[0.45, 0.1, 0.45])
    return replace(layer, alternate=bool(rng.random() < 0.5)), x


def with_random_faults(rng, layer):
    shares = rng.choice([0.02, 0.5]) * rng.random(3)
    seed = int(rng.integers(100))
    return CellFaults(*shares).with_faults(layer, seed, Accelerator(5, 2) if seed % 2 else None)


def gemm_layer(weights, readout, index=0, **fields):
    ones = np.ones(len(weights), np.float32)
    return SubMacLayer(
        "layer", index, np.asarray(weights, np.int8), ones, 0 * ones, readout, **fields
    )
