"""This pass splits a layer of 2 to 8 bits into binary layers, one for each pair of bit planes.

An integer is a sum of powers of two times digits of -1, 0 or +1. The digits of one power form a
*bit plane*. The pass splits the input, the weights or both, multiplies every input plane with every
weight plane, and adds the results. `LowerLayers` then lowers each product like any binary layer.

- The input's integers are counted from the value nearest to 0, which removes a zero point. They are
  written in sign and magnitude, so small values leave the high planes at 0.
- If 0 itself is no value of the input, the remaining offset times the weights is added as a
  constant. In a padded convolution, that constant is smaller at the borders.
- The planes' sums are whole numbers times powers of two, so adding them is exact. The scales and
  the bias are applied once, afterwards.
"""

from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.ops.errors import ModelError
from capmin_compiler.ops.submac import patches_of
from capmin_compiler.passes.analysis.diagnostics import input_scale
from capmin_compiler.passes.analysis.layer_inputs import Claim, LayerInputs, analysed
from capmin_compiler.passes.analysis.layer_records import LayerRecord, LayerRecorder
from capmin_compiler.passes.analysis.layer_sizes import varying_input
from capmin_compiler.passes.analysis.linear_layers import (
    LINEAR_OPS,
    LinearLayer,
    StaysDigitalError,
    has_binary_weights,
    linear_layer,
)
from capmin_compiler.passes.analysis.weight_planes import (
    MOST_BITS,
    MOST_LEVELS,
    WeightPlanes,
    weight_planes,
)
from capmin_compiler.passes.bit_plane import BitPlane
from capmin_compiler.passes.editing import NodeReplacer, attribute, is_op, operand
from capmin_compiler.passes.expand_integer_layers import has_splittable_weights, is_integer_layer
from capmin_compiler.passes.move_scales import scaled_input

PLANE = "capmin.plane"
INPUT_SCALE = "capmin.input_scale"
"""These keys in a new layer's `meta` give its `BitPlane`, and the size of its inputs."""


@dataclass(frozen=True)
class InputDigits:
    """Says how a layer's input is written as `offset` + `step` · q, for integers q.

    Attributes:
        step: The distance between the input's values.
        offset: The value at q = 0.
        planes: The number of bits in the largest magnitude of q, or 0 if the input is binary as
            it stands.
    """

    step: float
    offset: float
    planes: int


@dataclass(frozen=True)
class Split:
    """Holds a layer in its common form, and the planes of both of its operands."""

    layer: LinearLayer
    inputs: InputDigits
    weights: WeightPlanes


def input_digits(value: ir.Value | None, inputs: LayerInputs) -> InputDigits:
    """Return how a tensor is split into planes, or raise StaysDigitalError with the reason."""
    if (scale := input_scale(inputs.sets, value)) is not None:
        return InputDigits(float(scale[0]) or 1.0, 0.0, 0)
    grid = inputs.grids.of(value)
    if grid is None or not grid.step:
        raise StaysDigitalError("its input is not known to be integers times one scale")
    if grid.levels > MOST_LEVELS:
        bits = f"{np.ceil(np.log2(grid.levels)):.0f}" if grid.levels < np.inf else "any number of"
        raise StaysDigitalError(f"its input has {bits} bits, and at most {MOST_BITS} are split")
    low, high = map(int, grid.integers)
    zero = min(max(round(-grid.offset / grid.step), low), high)
    offset = grid.offset + zero * grid.step
    offset *= abs(offset) > 1e-4 * grid.step
    return InputDigits(grid.step, offset, max(zero - low, high - zero, 1).bit_length())


def _image_size(layer: LinearLayer) -> tuple[int, ...] | None:
    """Return the height and width of a convolution's input, or None if they are not fixed."""
    shape = layer.x.shape if layer.x is not None else None
    sizes = tuple(size for size in (shape or ())[2:] if isinstance(size, int) and size > 0)
    return sizes if len(sizes) == layer.window.rank else None


def split_of(node: ir.Node, analysis: LayerInputs) -> Split:
    """Return how a Conv, Gemm or MatMul is split, or raise StaysDigitalError with the reason."""
    layer = linear_layer(node)
    if (weights := weight_planes(layer.weights)) is None:
        raise StaysDigitalError(
            f"its weights are not integers of at most {MOST_BITS} bits, times one scale for each"
            " output channel"
        )
    inputs = input_digits(layer.x, analysis)
    if inputs.offset and layer.window.reach and _image_size(layer) is None:
        raise StaysDigitalError("it pads an input of no fixed size whose values do not include 0")
    return Split(layer, inputs, weights)


def can_be_split(node: ir.Node, inputs: LayerInputs) -> bool:
    """Return whether `--bit-serial` lowers a layer, with the passes that prepare it for that."""
    if is_integer_layer(node):
        return inputs.is_low_bit(operand(node, 0)) and has_splittable_weights(node)
    if not is_op(node, *LINEAR_OPS):
        return False
    with suppress(StaysDigitalError, ModelError):
        split_of(node, inputs)
        return True
    return scaled_input(node, lambda: inputs, bit_serial=True) is not None


def _input_planes(edit: NodeReplacer, x: ir.Value, digits: InputDigits) -> list[ir.Value]:
    """Insert the nodes that split `x`, and return its planes. Plane i holds 0 and ±2^i."""
    if digits.offset:
        x = edit.op("Sub", x, edit.constant(digits.offset, np.float32))
    rest = edit.op("Round", edit.op("Div", x, edit.constant(digits.step, np.float32)))
    planes = []
    for bit in range(digits.planes - 1, 0, -1):
        lower = edit.op("Mod", rest, edit.constant(2**bit, np.float32), fmod=1)
        planes.append(edit.op("Sub", rest, lower))
        rest = lower
    return [rest, *reversed(planes)]


def _sums_of_weights(layer: LinearLayer) -> NDArray[np.float64]:
    """Return the layer's output for an input of ones, shaped to be added to its output."""
    weights = layer.weights.astype(np.float64)
    if not (layer.window.reach and (size := _image_size(layer))):
        return layer.by_channel(weights.sum(axis=1))
    geometry = layer.window.on(size)
    inside = patches_of(np.ones((1, 1, *geometry.size), np.int8), geometry)
    by_tap = weights.reshape(len(weights), -1, layer.window.taps).sum(axis=1)
    return np.asarray(by_tap @ inside.T).reshape(-1, *geometry.output[-layer.window.rank :])


def _replace(node: ir.Node, split: Split) -> None:
    """Replace a layer with the products of its planes, and the nodes that add them up."""
    edit = NodeReplacer(node)
    layer = split.layer
    dtype = ir.DataType.from_numpy(layer.weights.dtype)
    x = layer.x
    assert x is not None
    if dtype != ir.DataType.FLOAT:
        x = edit.op("Cast", x, to=ir.DataType.FLOAT)
    inputs = _input_planes(edit, x, split.inputs) if split.inputs.planes else [x]
    weights = [edit.constant(layer.as_stored(plane)) for plane in split.weights.planes]
    attributes = [one for one in node.attributes.values() if one.name not in ("alpha", "beta")]

    total = None
    for number, (j, i) in enumerate(product(range(len(weights)), range(len(inputs)))):
        operands = [weights[j], inputs[i]] if layer.swap_output else [inputs[i], weights[j]]
        plane = ir.Node("", node.op_type, operands, attributes, name=f"{node.name}/plane{number}")
        plane.meta.update(node.meta)
        plane.meta[PLANE] = BitPlane(node.name or "", number, i, j)
        plane.meta[INPUT_SCALE] = np.full(1, 2.0**i)  # the input's step is applied after the sum
        y = edit.insert(plane)
        total = y if total is None else edit.op("Add", total, y)

    alpha = attribute(node, "alpha", 1.0)
    scale = layer.by_channel(split.weights.scale * split.inputs.step * alpha)
    y = edit.op("Mul", total, edit.constant(scale, np.float32))
    if split.inputs.offset:
        shift = _sums_of_weights(layer) * split.inputs.offset * alpha
        y = edit.op("Add", y, edit.constant(shift, np.float32))
    if dtype != ir.DataType.FLOAT:
        y = edit.op("Cast", y, to=dtype)
    if (bias := operand(node, 2)) is not None:
        y = layer.add_bias(edit, y, bias)
    edit.finish(y)


class SplitBitPlanes(ir.passes.InPlacePass):
    """This pass splits every layer that is not binary and allows it, except those in `digital`.

    It requires folded constants and inferred shapes, and shapes must be inferred again afterwards.

    Attributes:
        claim: The values that the model's inputs were assumed to hold, if declared binary.
        records: The layers that were split, as digital logic would compute them.
    """

    def __init__(self, binary_input: bool | Sequence[str], digital: Collection[str]) -> None:
        super().__init__()
        self._binary_input = binary_input
        self._digital = digital
        self.claim: Claim = None
        self.records: list[LayerRecord] = []

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Analyse all layers, and then replace those that can be split."""
        inputs = analysed(model.graph, self._binary_input, bit_serial=True)
        self.claim = inputs.claim
        record = LayerRecorder(inputs)
        splits = {}
        for node in model.graph:
            if not is_op(node, *LINEAR_OPS) or node.name in self._digital:
                continue
            if not (has_binary_weights(node) and inputs.is_binary(varying_input(node))):
                with suppress(StaysDigitalError, ModelError):  # LowerLayers records the reason
                    splits[node] = split_of(node, inputs)
                    self.records.append(record(node, "it is split into bit planes", low_bit=True))
        for node, split in splits.items():
            # Its input may be the result of a layer that has just been replaced.
            _replace(node, replace(split, layer=linear_layer(node)))
        return ir.passes.PassResult(model, modified=bool(splits))
