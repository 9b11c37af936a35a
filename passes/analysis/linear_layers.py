"""This analysis reads a Conv, Gemm or MatMul in one common form: an input times weights."""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import ModelError
from capmin_compiler.ops.window import Window
from capmin_compiler.passes.analysis.diagnostics import scales
from capmin_compiler.passes.editing import NodeReplacer, attribute, constant, is_op, operand

LINEAR_OPS = ("Conv", "Gemm", "MatMul")


class StaysDigitalError(Exception):
    """This error signals that a layer cannot be lowered. Its message is the reason."""


@dataclass(frozen=True)
class LinearLayer:
    """A LinearLayer describes a Conv, Gemm or MatMul in one common form: an input times weights.

    Attributes:
        x: The input, which is the operand that is not the weights.
        weights: The weights, indexed [output channel, position in the dot product].
        window: The convolution's window, which has no dimensions for a matrix product.
        swap_input: Whether the last two axes of the input must be swapped before the product.
        swap_output: Whether the last two axes of the result must be swapped, because the weights
            were the left operand.
        transposed: Whether the node stores its weights with the output channels last.
    """

    x: ir.Value | None
    weights: NDArray[Any]
    window: Window
    swap_input: bool = False
    swap_output: bool = False
    transposed: bool = False

    def as_stored(self, weights: NDArray[Any]) -> NDArray[Any]:
        """Return weights [output channel, cell] in the shape in which the node takes them."""
        if self.window.rank:
            return weights.reshape(len(weights), -1, *self.window.kernel_shape)
        return np.ascontiguousarray(weights.T if self.transposed else weights)

    def by_channel(self, values: NDArray[Any]) -> NDArray[Any]:
        """Return one value for each output channel, shaped to broadcast against the output."""
        return values.reshape(-1, *[1] * (self.window.rank or self.swap_output))

    def add_bias(self, edit: NodeReplacer, y: ir.Value, bias: ir.Value) -> ir.Value:
        """Insert the nodes that add the bias of the node being replaced, and return the sum."""
        if self.window.rank:
            bias = edit.op("Reshape", bias, edit.constant([-1] + [1] * self.window.rank, np.int64))
        beta = edit.constant(attribute(edit.node, "beta", 1), self.weights.dtype)
        return edit.op("Add", y, edit.op("Mul", bias, beta))


def linear_layer(node: ir.Node) -> LinearLayer:
    """Return the layer in its common form, or raise StaysDigitalError if it has no such form."""
    x = operand(node, 0)
    weights = constant(operand(node, 1))
    swap_input = bool(attribute(node, "transA"))
    transposed = bool(attribute(node, "transB"))
    on_left = weights is None and node.op_type != "Conv" and constant(x) is not None
    if on_left:
        x, weights = operand(node, 1), constant(x)
        swap_input, transposed = not transposed, not swap_input
    if weights is None:
        raise StaysDigitalError("its weights are not constant")
    if node.op_type == "Conv":
        if weights.ndim not in (3, 4):
            raise StaysDigitalError("only 1-D and 2-D convolutions can be lowered")
        attributes = {name: found.value for name, found in node.attributes.items()}
        window = nodes.window_of(attributes | {"kernel_shape": weights.shape[2:]})
        return LinearLayer(x, weights.reshape(len(weights), -1), window)
    if weights.ndim != 2:
        raise StaysDigitalError(f"its weights have {weights.ndim} axes, not 2")
    if swap_input and node.op_type == "MatMul" and len((x and x.shape) or ()) < 2:
        raise StaysDigitalError("its input is not known to be a matrix")
    return LinearLayer(
        x, weights if transposed else weights.T, Window(), swap_input, on_left, not transposed
    )


def weights_key(node: ir.Node) -> tuple[Any, ...] | None:
    """Return a key that is equal for layers that can share an array.

    Return None if the node is not a layer with binary weights.
    """
    try:
        product = linear_layer(node) if is_op(node, *LINEAR_OPS) else None
    except (StaysDigitalError, ModelError):
        return None
    if product is None or (sizes := scales(product.weights)) is None:
        return None
    signs = np.sign(product.weights).astype(np.int8)
    digest = hashlib.sha256(signs.tobytes() + sizes.tobytes()).digest()
    return digest, signs.shape, product.window, attribute(node, "group", 1)


def has_binary_weights(node: ir.Node) -> bool:
    """Return whether the node is a Conv, Gemm or MatMul with constant weights of ±scale or 0."""
    return weights_key(node) is not None
