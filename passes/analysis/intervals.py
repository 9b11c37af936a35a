"""This module implements interval arithmetic for elementwise ONNX ops, with one rule per op.

A rule bounds an op's result, given bounds on its operands. Rounding is monotonic, so bounds that
are computed in a tensor's own type are exact, and an interval of one number gives exactly the op's
result.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.passes.editing import attribute

Numbers = NDArray[np.float64]


class Bounds(NamedTuple):
    """A Bounds holds several closed intervals as two parallel arrays. Booleans are 0 and 1.

    Attributes:
        low: The lower end of each interval.
        high: The upper end of each interval.
    """

    low: Numbers
    high: Numbers


Rule = Callable[..., Bounds]
"""A Rule takes a node and its operands' bounds (None if omitted), and bounds the result."""


def _rising(function: Callable[..., Any]) -> Rule:
    """Return the rule for a function that never decreases in any of its arguments."""
    return lambda node, *xs: Bounds(function(*(x.low for x in xs)), function(*(x.high for x in xs)))


def _corners(function: Callable[..., Any], a: Bounds, b: Bounds) -> Bounds:
    """Bound a function of two operands by evaluating it at the four pairs of interval ends."""
    found = np.array(np.broadcast_arrays(*(function(x, y) for x in a for y in b)))
    return Bounds(found.min(axis=0), found.max(axis=0))


def _div(node: ir.Node, a: Bounds, b: Bounds) -> Bounds:
    """Bound a / b. The result is NaN, meaning unknown, where the divisor may be 0."""
    (low, high) = _corners(np.divide, a, b)
    pole = (b.low <= 0) & (b.high >= 0)
    return Bounds(np.where(pole, np.nan, low), np.where(pole, np.nan, high))


def _abs(node: ir.Node, x: Bounds) -> Bounds:
    return Bounds(np.maximum(np.maximum(x.low, -x.high), 0), np.maximum(-x.low, x.high))


def _not(node: ir.Node, x: Bounds) -> Bounds:
    return Bounds(1 - x.high, 1 - x.low)


def _above(compare: Callable[..., Any], a: Bounds, b: Bounds) -> Bounds:
    """Bound the result of `compare(a, b)`, where `compare` is > or >=."""
    return Bounds(1.0 * compare(a.low, b.high), 1.0 * compare(a.high, b.low))


def _equal(node: ir.Node, a: Bounds, b: Bounds) -> Bounds:
    surely = (a.low >= b.high) & (b.low >= a.high)
    perhaps = (a.high >= b.low) & (b.high >= a.low)
    return Bounds(surely.astype(np.float64), perhaps.astype(np.float64))


def _where(node: ir.Node, condition: Bounds, yes: Bounds, no: Bounds) -> Bounds:
    either = Bounds(np.minimum(yes.low, no.low), np.maximum(yes.high, no.high))
    cases = [condition.low == 1, condition.high == 0]
    return Bounds(*(np.select(cases, [yes[end], no[end]], either[end]) for end in (0, 1)))


def _clip(
    node: ir.Node, x: Bounds, low: Bounds | None = None, high: Bounds | None = None
) -> Bounds:
    x = x if low is None else _rising(np.maximum)(node, x, low)
    return x if high is None else _rising(np.minimum)(node, x, high)


def _cast(node: ir.Node, x: Bounds, *_: Any) -> Bounds:
    """Bound a Cast, apart from the rounding to the output type that `applied` does."""
    kind = output_type(node)
    if kind == ir.DataType.STRING:
        return Bounds(np.full(1, np.nan), np.full(1, np.nan))
    if kind == ir.DataType.BOOL:
        return _not(node, _equal(node, x, Bounds(np.zeros(1), np.zeros(1))))
    if kind in (ir.DataType.INT32, ir.DataType.INT64):
        most = np.nextafter(2.0 ** (kind.bitwidth - 1), 0)
        return Bounds(x.low.clip(-most, most), x.high.clip(-most, most))
    if kind.bitwidth < 8 or kind.name.startswith("FLOAT8"):  # runtimes round these differently
        kept = (x.low == x.high) & (x.low.astype(kind.numpy()).astype(float) == x.low)
        return Bounds(np.where(kept, x.low, np.nan), np.where(kept, x.low, np.nan))
    return x


def _leaky(node: ir.Node, x: Bounds, slope: Bounds) -> Bounds:
    """Bound PRelu: x where x >= 0, and slope * x elsewhere."""
    below = _corners(np.multiply, Bounds(np.minimum(x.low, 0), np.minimum(x.high, 0)), slope)
    return _where(node, _above(np.greater_equal, x, Bounds(0 * slope.low, 0 * slope.low)), x, below)


def _leaky_relu(node: ir.Node, x: Bounds) -> Bounds:
    slope = np.full(1, attribute(node, "alpha", 0.01), np.float32).astype(np.float64)
    return _leaky(node, x, Bounds(slope, slope))


def _quantise(node: ir.Node, x: Bounds, scale: Bounds, zero: Bounds | None = None) -> Bounds:
    kind = output_type(node).numpy()
    if kind.kind not in "iu":
        return Bounds(np.full(1, np.nan), np.full(1, np.nan))
    steps = Bounds(*(np.rint(end.astype(np.float32)).astype(float) for end in _div(node, x, scale)))
    steps = steps if zero is None else _rising(np.add)(node, steps, zero)
    return Bounds(*(end.clip(np.iinfo(kind).min, np.iinfo(kind).max) for end in steps))


def _dequantise(node: ir.Node, x: Bounds, scale: Bounds, zero: Bounds | None = None) -> Bounds:
    return _corners(np.multiply, x if zero is None else _corners(np.subtract, x, zero), scale)


STEPS: dict[str, Rule] = {
    "Cast": _cast,
    "CastLike": _cast,
    "Ceil": _rising(np.ceil),
    "Equal": _equal,
    "Floor": _rising(np.floor),
    "Greater": lambda node, a, b: _above(np.greater, a, b),
    "GreaterOrEqual": lambda node, a, b: _above(np.greater_equal, a, b),
    "Less": lambda node, a, b: _above(np.greater, b, a),
    "LessOrEqual": lambda node, a, b: _above(np.greater_equal, b, a),
    "QuantizeLinear": _quantise,
    "Round": _rising(np.rint),
    "Sign": _rising(np.sign),
}
"""These ops are step functions: they can map a whole range to a few values."""

RULES: dict[str, Rule] = STEPS | {
    "Abs": _abs,
    "Add": _rising(np.add),
    "And": _rising(np.minimum),
    "Clip": _clip,
    "DequantizeLinear": _dequantise,
    "Div": _div,
    "Identity": lambda node, x: x,
    "LeakyRelu": _leaky_relu,
    "Max": _rising(lambda *xs: reduce(np.maximum, xs)),
    "Min": _rising(lambda *xs: reduce(np.minimum, xs)),
    "Mul": lambda node, a, b: _corners(np.multiply, a, b),
    "Neg": lambda node, x: Bounds(-x.high, -x.low),
    "Not": _not,
    "Or": _rising(np.maximum),
    "PRelu": _leaky,
    "Relu": _rising(lambda x: np.maximum(x, 0)),
    "Sub": lambda node, a, b: _corners(np.subtract, a, b),
    "Sum": _rising(lambda *xs: reduce(np.add, xs)),
    "Where": _where,
    "Xor": lambda node, a, b: _not(node, _equal(node, a, b)),
}


def output_type(node: ir.Node) -> ir.DataType:
    """Return the node's output type, or else its attribute `to`, or else float32.

    Types are unknown after an op that onnx cannot infer, such as one of onnxruntime's own.
    """
    return node.outputs[0].dtype or ir.DataType(attribute(node, "to", ir.DataType.FLOAT))


def applied(node: ir.Node, operands: list[Bounds | None]) -> Bounds:
    """Apply the node's rule to the operands' bounds, and round the result to the output type.

    A result that may be NaN, or may wrap around as an integer, is unbounded (0 to 1 for a boolean).
    """
    kind = output_type(node).numpy()
    with np.errstate(all="ignore"):
        low, high = np.broadcast_arrays(*RULES[node.op_type](node, *operands))
        unknown = np.isnan(low) | np.isnan(high)
        if kind.kind in "iu":
            low = np.trunc(low)
            high = np.trunc(high)
            unknown |= (low < np.iinfo(kind).min) | (high > np.iinfo(kind).max)
        elif kind.kind != "b":
            low, high = (end.astype(kind).astype(np.float64) for end in (low, high))
    if kind.kind == "b":
        return Bounds(np.where(unknown, 0.0, low), np.where(unknown, 1.0, high))
    return Bounds(np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high))
