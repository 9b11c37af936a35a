"""An analysis: the few values that each tensor can hold, where there are only a few.

One rule per op. A tensor without an entry can hold anything.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.passes.editing import attribute, constant, is_op, operand

Numbers = NDArray[np.float64]

_MAX_VALUES = 8
_MAX_CONSTANT_SIZE = 2**20


@dataclass(frozen=True)
class _Possible:
    """Tensors with one `origin` are elementwise functions of it: their `values` line up."""

    values: Numbers
    origin: object


def _clip(x: Numbers, low: Numbers | None = None, high: Numbers | None = None) -> Numbers:
    return np.minimum(
        np.maximum(x, -np.inf if low is None else low), np.inf if high is None else high
    )


_COMPARISONS: dict[str, Callable[..., Any]] = {
    "And": np.logical_and,
    "Equal": np.equal,
    "Greater": np.greater,
    "GreaterOrEqual": np.greater_equal,
    "Less": np.less,
    "LessOrEqual": np.less_equal,
    "Not": np.logical_not,
    "Or": np.logical_or,
    "Xor": np.logical_xor,
}
_ELEMENTWISE: dict[str, Callable[..., Any]] = _COMPARISONS | {
    "Abs": np.abs,
    "Add": np.add,
    "Cast": lambda x: x,
    "CastLike": lambda x: x,
    "Ceil": np.ceil,
    "Clip": _clip,
    "Div": np.divide,
    "Floor": np.floor,
    "Identity": lambda x: x,
    "Max": lambda *xs: reduce(np.maximum, xs),
    "Min": lambda *xs: reduce(np.minimum, xs),
    "Mul": np.multiply,
    "Neg": np.negative,
    "Relu": lambda x: np.maximum(x, 0),
    "Round": np.rint,
    "Sign": np.sign,
    "Sub": np.subtract,
    "Sum": lambda *xs: reduce(np.add, xs),
    "Tanh": np.tanh,
    "Where": np.where,
}
# Ops whose outputs hold nothing but elements of their first input.
_SELECTING = (
    *("DepthToSpace", "Expand", "Flatten", "Gather", "GatherElements", "GatherND", "GlobalMaxPool"),
    *("MaxPool", "ReduceMax", "ReduceMin", "Reshape", "Slice", "SpaceToDepth", "Split", "Squeeze"),
    *("Tile", "Transpose", "Unsqueeze"),
)


class ValueSets:
    def __init__(self, graph: ir.Graph) -> None:
        self._known: dict[ir.Value, _Possible | None] = {}
        for node in graph:
            if node.domain == "" and node.outputs and (found := self._rule(node)) is not None:
                outputs = node.outputs if node.op_type == "Split" else node.outputs[:1]
                self._known.update(dict.fromkeys(outputs, found))

    def of(self, value: ir.Value | None) -> Numbers | None:
        found = self._possible(value)
        return None if found is None else np.unique(found.values)

    def _possible(self, value: ir.Value | None) -> _Possible | None:
        if value is None:
            return None
        if value not in self._known:
            array = constant(value)
            if value.dtype == ir.DataType.BOOL and array is None:
                self._known[value] = _fresh([0, 1])
            else:
                small = (
                    array is not None
                    and array.size <= _MAX_CONSTANT_SIZE
                    and array.dtype.kind in "biuf"
                )
                self._known[value] = _fresh(array) if small else None
        return self._known[value]

    def _union(self, *values: ir.Value | None) -> _Possible | None:
        sets = [found for value in values if (found := self.of(value)) is not None]
        return _fresh(np.concatenate(sets)) if sets and len(sets) == len(values) else None

    def _rule(self, node: ir.Node) -> _Possible | None:
        first = operand(node, 0)
        if node.op_type in _ELEMENTWISE:
            return self._elementwise(node) or _binarizer(node)
        if node.op_type in _SELECTING or _selects(node):
            return self._union(first)
        if node.op_type == "Concat":
            return self._union(*node.inputs)
        if node.op_type == "Pad":
            if operand(node, 2) is not None:
                return self._union(first, operand(node, 2))
            return None if (inner := self.of(first)) is None else _fresh([*inner, 0])
        return None

    def _elementwise(self, node: ir.Node) -> _Possible | None:
        inputs = node.inputs[:1] if node.op_type == "CastLike" else node.inputs
        operands = [self._possible(value) for value in inputs]
        # Types are unknown after an op that onnx cannot infer, such as one of onnxruntime's own.
        dtype = node.outputs[0].dtype or ir.DataType(attribute(node, "to", ir.DataType.DOUBLE))
        if any(p is None for p, v in zip(operands, inputs, strict=True) if v is not None):
            return None
        # Operands of different origins can meet in any combination.
        sizes = {p.origin: len(p.values) for p in operands if p is not None and len(p.values) > 1}
        if len(sizes) > 3:
            return None
        combinations = np.array(list(itertools.product(*map(range, sizes.values()))), np.int64)
        picks = dict(zip(sizes, combinations.T, strict=True))
        arguments = [
            p and (p.values[picks[p.origin]] if len(p.values) > 1 else p.values) for p in operands
        ]
        with np.errstate(all="ignore"):
            result = np.asarray(_ELEMENTWISE[node.op_type](*arguments))
            values = result.astype(dtype.numpy()).astype(np.float64)
        return _Possible(values, next(iter(sizes))) if len(sizes) == 1 else _fresh(values)


def _fresh(values: Any) -> _Possible | None:
    distinct = np.unique(np.asarray(values, np.float64))
    return _Possible(distinct, object()) if 0 < len(distinct) <= _MAX_VALUES else None


def _selects(node: ir.Node) -> bool:
    """Ops that only select elements in some of their modes."""
    if node.op_type == "Resize":
        crops = attribute(node, "coordinate_transformation_mode") == "tf_crop_and_resize"
        return bool(attribute(node, "mode", "nearest") == "nearest" and not crops)
    if node.op_type == "Dropout":
        training = operand(node, 2)
        return training is None or ((flag := constant(training)) is not None and not flag.any())
    return node.op_type == "Pad" and attribute(node, "mode", "constant") != "constant"


def _binarizer(node: ir.Node) -> _Possible | None:
    """Ops that make a few values out of any."""
    if node.op_type in _COMPARISONS:
        return _fresh([0, 1])
    if node.op_type == "Sign":
        return _fresh([-1, 0, 1])
    inner = last.producer() if node.inputs and (last := node.inputs[-1]) is not None else None
    if inner is None:
        return None
    if node.op_type == "Div" and is_op(inner, "Abs") and inner.inputs[0] is node.inputs[0]:
        return _fresh([-1, 1])
    if node.op_type in ("Round", "Floor", "Ceil"):
        bounds = [constant(value) for value in inner.inputs[1:]] if is_op(inner, "Clip") else []
        unit = [None if b is None else b.tolist() for b in bounds] == [0, 1]
        return _fresh([0, 1]) if unit or is_op(inner, "HardSigmoid", "Sigmoid") else None
    return None
