"""This analysis finds a graph's layers, and counts the work of each for one sample.

A layer is any node that multiplies by weights and adds up the products, whether it can be lowered
or not. The costs of a chip are built from these counts.
"""

import hashlib
import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.passes.analysis.integer_grids import IntegerGrids
from capmin_compiler.passes.analysis.value_sets import SELECTING, ValueSets
from capmin_compiler.passes.editing import attribute, constant, operand

SAMPLE_INPUTS = "capmin.sample_inputs"
SAMPLE_OUTPUTS = "capmin.sample_outputs"
"""These keys in a layer's `meta` give its input and output elements for one sample."""

_LAYER_OPS = re.compile(
    r"MatMul|Matmul|Gemm|Conv(?!ert)|Attention|Einsum|LSTM|GRU|RNN|MoE|^Linear|^SVM"
)
"""Matches the ops that are layers, in ONNX and among onnxruntime's own."""

_CONVOLUTIONS = ("Conv", "ConvInteger", "DeformConv", "FusedConv", "QLinearConv")
_PRODUCTS = (
    *("DynamicQuantizeMatMul", "FusedGemm", "FusedMatMul", "Gemm", "MatMul", "MatMulInteger"),
    *("MatMulIntegerToFloat", "QGemm", "QLinearMatMul"),
)
_PACKED_PRODUCTS = ("MatMulBnb4", "MatMulNBits")
_RECURRENT = ("GRU", "LSTM", "RNN")
_SCALES_BEFORE_WEIGHTS = ("QGemm", "QLinearConv", "QLinearMatMul")

_SCALING = ("Add", "Div", "Mul", "Sub")
_KEEPING_LEVELS = (*SELECTING, "Cast", "Clip", "DequantizeLinear", "Identity", "MaxPool", "Relu")
_COLOURS = 3
"""An image that is normalised colour by colour keeps its number of levels."""

_MOST_LEVELS = 2**16
_FEWEST_TO_SHOW_A_GRID = 8


@dataclass(frozen=True)
class LayerSize:
    """Counts a layer's work for one sample.

    Attributes:
        channels: The number of outputs at one position, such as a pixel or a time step.
        macs: The number of multiply-adds.
        inputs: The number of elements in the input tensor.
        outputs: The number of sums that the layer computes.
        weights: The number of its weights.
    """

    channels: int
    macs: int
    inputs: int
    outputs: int
    weights: int


def is_layer(node: ir.Node) -> bool:
    """Return whether the node multiplies by weights and adds up the products."""
    return bool(_LAYER_OPS.search(node.op_type))


def varying_input(node: ir.Node) -> ir.Value | None:
    """Return the first of the node's first two inputs that is not constant, if there is one."""
    return next((value for value in node.inputs[:2] if constant(value) is None), None)


def _has_weights_on_the_left(node: ir.Node) -> bool:
    return node.op_type in _PRODUCTS and constant(operand(node, 0)) is not None


def _weights(node: ir.Node) -> ir.Value | None:
    if _has_weights_on_the_left(node):
        return operand(node, 0)
    return operand(node, 3 if node.op_type in _SCALES_BEFORE_WEIGHTS else 1)


def _dimensions(value: ir.Value | None) -> list[int]:
    """Return a tensor's shape, with 0 for each size that is not known."""
    return [size if isinstance(size, int) else 0 for size in (value and value.shape) or ()]


def size_of(node: ir.Node) -> LayerSize | None:
    """Return a layer's work for one sample, or None if its op or its shapes do not determine it."""
    inputs = node.meta.get(SAMPLE_INPUTS, 0)
    outputs = node.meta.get(SAMPLE_OUTPUTS, 0)
    shape = _dimensions(_weights(node))
    weights = math.prod(size or 1 for size in shape)
    if node.op_type in _PACKED_PRODUCTS:
        channels = attribute(node, "N")
        macs = outputs * attribute(node, "K")
        weights = channels * attribute(node, "K")
    elif not shape:
        return None
    elif node.op_type in _CONVOLUTIONS:
        channels = shape[0]
        macs = outputs * math.prod(shape[1:])
    elif node.op_type == "ConvTranspose":
        channels = shape[1] * attribute(node, "group", 1)
        macs = inputs * math.prod(shape[1:])
    elif node.op_type in _PRODUCTS:
        length, channels = [*shape, 1][:2] if len(shape) == 1 else shape[-2:]
        if _has_weights_on_the_left(node):
            swapped = not attribute(node, "transA")
        else:
            swapped = bool(attribute(node, "transB"))
        if swapped and len(shape) > 1:
            length, channels = channels, length
        macs = outputs * length
    elif node.op_type in _RECURRENT and shape[-1]:
        directions, gates, length = shape
        channels = directions * gates
        outputs = inputs // length * channels
        length += (_dimensions(operand(node, 2)) or [0])[-1]
        macs = outputs * length
        weights = channels * length
    else:
        return None
    if not (channels and macs and outputs):
        return None
    return LayerSize(channels, macs, inputs, outputs, weights)


def weights_digest(node: ir.Node) -> bytes | None:
    """Return a hash that is equal for layers with the same weights, if those are constant."""
    weights = constant(_weights(node))
    return None if weights is None else hashlib.sha256(weights.tobytes()).digest()


def _levels(sets: ValueSets, grids: IntegerGrids, value: ir.Value | None) -> int | None:
    """Return the most values that a tensor can hold, or None if it is not known to be quantised."""
    if value is None:
        return None
    if (few := sets.of(value)) is not None:
        return len(few)
    found: list[float | None] = [grid.levels] if (grid := grids.of(value)) else []
    node = value.producer()
    if node is not None and node.op_type in _KEEPING_LEVELS:
        found.append(_levels(sets, grids, operand(node, 0)))
    elif node is not None and node.op_type in _SCALING:
        fixed = [array for one in node.inputs if (array := constant(one)) is not None]
        if len(fixed) == 1 and fixed[0].size <= _COLOURS:
            found.append(_levels(sets, grids, varying_input(node)))
    return min((int(count) for count in found if count and count <= _MOST_LEVELS), default=None)


def _bits_for(levels: int | None) -> int | None:
    return None if levels is None else max(1, (levels - 1).bit_length())


def input_bits_of(node: ir.Node, sets: ValueSets, grids: IntegerGrids) -> int | None:
    """Return the width of a layer's inputs, or None if they are not known to be quantised."""
    return _bits_for(_levels(sets, grids, varying_input(node)))


def _grid_levels(values: NDArray[Any]) -> int | None:
    """Return how many evenly spaced levels hold all these values, or None if more than 256."""
    distinct = np.unique(values).astype(np.float64)
    if len(distinct) < 2 or not np.isfinite(distinct).all():
        return 1 if len(distinct) < 2 else None
    steps = (distinct - distinct[0]) / np.diff(distinct).min()
    on_grid = steps[-1] < 256 and np.abs(steps - np.rint(steps)).max() < 0.01
    return round(steps[-1]) + 1 if on_grid else None


def weight_bits_of(node: ir.Node) -> int | None:
    """Return the width of a layer's weights, or None if they are not known to be quantised."""
    if node.op_type in _PACKED_PRODUCTS:
        return int(attribute(node, "bits", 4))
    weights = constant(_weights(node))
    if weights is None or node.op_type in _RECURRENT or weights.size < _FEWEST_TO_SHOW_A_GRID:
        return None
    if levels := _grid_levels(weights):
        return _bits_for(levels)
    for axis in (0, -1):  # each output channel may have a scale of its own
        rows = np.moveaxis(weights, axis, 0).reshape(weights.shape[axis], -1)
        if rows.shape[1] >= _FEWEST_TO_SHOW_A_GRID and all(map(_grid_levels, rows)):
            return _bits_for(max(_grid_levels(row) or 1 for row in rows))
    return weights.dtype.itemsize * 8 if weights.dtype.kind in "iu" else None
