"""Untrained ONNX graphs whose speed is measured. Speed does not depend on the weights."""

from itertools import count
from typing import Any

import numpy as np
from onnx import ModelProto, TensorProto, helper, numpy_helper


class _Builder:
    """`graph("Add", x, 1.0)` adds a node. Arrays and numbers become constants."""

    def __init__(self) -> None:
        self.rng = np.random.default_rng(0)
        self._nodes: list[Any] = []
        self._constants: list[Any] = []
        self._names = (f"v{number}" for number in count())

    def __call__(self, op_type: str, *inputs: Any, **attributes: Any) -> str:
        names = [x if isinstance(x, str) else self._constant(x) for x in inputs]
        self._nodes.append(helper.make_node(op_type, names, [next(self._names)], **attributes))
        return str(self._nodes[-1].output[0])

    def _constant(self, array: Any) -> str:
        self._constants.append(numpy_helper.from_array(np.float32(array), next(self._names)))
        return str(self._constants[-1].name)

    def signs_of(self, x: str) -> str:
        return self("Where", self("GreaterOrEqual", x, 0), 1, -1)

    def binary_conv(self, x: str, inputs: int, outputs: int, stride: int = 1) -> str:
        weights = self.rng.choice([-1, 1], (outputs, inputs, 3, 3))
        return self("Conv", x, weights, pads=[1] * 4, strides=[stride] * 2)

    def norm(self, x: str, channels: int, deviation: float) -> str:
        ones = np.ones(channels)
        shift = self.rng.normal(0, 0.1, channels)
        return self("BatchNormalization", x, ones, shift, 0 * ones, deviation**2 * ones)

    def model(self, shape: tuple[int, ...], output: str) -> ModelProto:
        x = helper.make_tensor_value_info("x", TensorProto.FLOAT, ["n", *shape])
        y = helper.make_tensor_value_info(output, TensorProto.FLOAT, None)
        graph = helper.make_graph(self._nodes, "benchmark", [x], [y], self._constants)
        return helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8)


def residual_network() -> ModelProto:
    """18 binary layers in the manner of ReActNet, with real-valued shortcuts and shifted PReLUs."""
    graph = _Builder()
    x = graph("Conv", "x", graph.rng.normal(0, 0.3, (16, 3, 3, 3)), pads=[1] * 4)
    inputs = 16
    for outputs in [16] * 6 + [32] * 6 + [64] * 6:
        threshold = graph.rng.normal(0, 0.1, (inputs, 1, 1))
        before, slope, after = graph.rng.normal(0, 0.25, (3, outputs, 1, 1))
        signs = graph.signs_of(graph("Add", x, threshold))
        y = graph.binary_conv(signs, inputs, outputs, stride=outputs // inputs)
        if outputs > inputs:
            x = graph("AveragePool", x, kernel_shape=[2, 2], strides=[2, 2])
            x = graph("Concat", x, x, axis=1)
        y = graph("Add", graph.norm(y, outputs, 3 * inputs**0.5), x)
        x = graph("Add", graph("PRelu", graph("Add", y, before), slope), after)
        inputs = outputs
    x = graph("Flatten", graph("GlobalAveragePool", x))
    return graph.model((3, 32, 32), graph("MatMul", x, graph.rng.normal(0, 1, (inputs, 10))))


def low_bit_layers(input_bits: int, weight_bits: int, layers: int) -> ModelProto:
    """Convolutions of 64 channels on 16 × 16 pixels. One bit each gives the binary twins."""
    graph = _Builder()
    x = "x"
    for index in range(layers):
        x = graph.norm(x, 64, 24 * 2 ** (input_bits + weight_bits - 2)) if index else x
        if input_bits == 1:
            x = graph.signs_of(x)
        else:
            steps = graph("Round", graph("Mul", x, 2 ** (input_bits - 1)))
            x = graph("Clip", steps, 0, 2**input_bits - 1)
        if weight_bits == 1:
            x = graph.binary_conv(x, 64, 64)
        else:
            most = 2 ** (weight_bits - 1) - 1
            x = graph("Conv", x, graph.rng.integers(-most, most + 1, (64, 64, 3, 3)), pads=[1] * 4)
    return graph.model((64, 16, 16), graph("GlobalAveragePool", x))
