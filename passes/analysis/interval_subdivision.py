"""This module represents sets of values, and bounds functions by subdividing intervals.

A set of values is a Bounds that holds either a few single numbers or one range. A range is
subdivided until a function is constant on each piece.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.intervals import STEPS, Bounds, Numbers, output_type

LARGEST = 1e30

_MAX_VALUES = 8
_MAX_UNSETTLED = 48
_PIECES = 16


def points(values: Any) -> Bounds:
    """Return the set of the given numbers, or the range around them if there are too many."""
    numbers = np.asarray(values, np.float64).ravel()
    return merged([Bounds(numbers, numbers)])


def span(low: float, high: float) -> Bounds:
    """Return the single range from `low` to `high`."""
    return Bounds(np.array([low], np.float64), np.array([high], np.float64))


ANYTHING = span(-LARGEST, LARGEST)


def merged(parts: Iterable[Bounds]) -> Bounds:
    """Return the union of `parts`: a few numbers if possible, or else one range around them all."""
    low, high = np.concatenate([np.empty((2, 0)), *(np.array(part) for part in parts)], axis=1)
    if np.isnan(low).any():
        return ANYTHING
    if np.array_equal(low, high) and len(values := np.unique(low) + 0.0) <= _MAX_VALUES:
        return Bounds(values, values)
    return span(*np.clip([low.min(), high.max()], -LARGEST, LARGEST))


def _cut(pieces: Bounds, dtype: ir.DataType | None) -> Bounds:
    """Split each interval into up to _PIECES parts that hold about equally many floats.

    Every float of an interval falls into one of its parts.
    """
    wide = dtype not in (ir.DataType.FLOAT, ir.DataType.FLOAT16, None)
    real, whole = (np.float64, np.int64) if wide else (np.float32, np.int32)

    def order(x: Numbers) -> Any:
        """Map floats to integers, so that neighbouring floats get consecutive integers."""
        return (np.abs(x).astype(real).view(whole) * np.sign(x).astype(whole)).astype(object)

    def number(order: Any) -> Numbers:
        """Map the integers of `order` back to floats."""
        return np.asarray(np.abs(order).astype(whole).view(real) * np.sign(order).astype(float))

    first = order(pieces.low)
    last = order(pieces.high)
    edges = (
        first[:, None]
        + (last - first + 1)[:, None] * np.arange(_PIECES + 1).astype(object) // _PIECES
    )
    used = edges[:, 1:] > edges[:, :-1]
    return Bounds(number(edges[:, :-1][used]), number(edges[:, 1:][used] - 1))


def whole_values(node: ir.Node, found: Bounds) -> Bounds:
    """Replace narrow ranges with the integers in them, if the node can only give integers."""
    whole = node.op_type in STEPS and not (
        node.op_type.startswith("Cast") and output_type(node).is_floating_point()
    )
    if whole and len(found.low) and (found.high < found.low + _MAX_VALUES).all():
        return points(np.concatenate([np.arange(a, b + 1) for a, b in zip(*found, strict=True)]))
    return found


def few(bounds: Bounds) -> Numbers | None:
    """Return the numbers in the set if it consists of single numbers, or else None."""
    return bounds.low if len(bounds.low) and np.array_equal(*bounds) else None


def refined(
    pieces: Bounds,
    dtype: ir.DataType | None,
    chain: Sequence[ir.Node],
    on: Callable[[Bounds], Bounds],
) -> Bounds:
    """Return the set of values that a chain of elementwise nodes gives for an input in `pieces`.

    `on` bounds the chain's result on each piece, and `dtype` is the input's type. If the chain has
    a step function, pieces on which the result is not constant are subdivided, until there are none
    or too many of them.
    """
    settled = list[Bounds]()
    has_steps = any(node.op_type in STEPS for node in chain)
    while True:
        low, high = found = Bounds(*(np.broadcast_to(x, pieces.low.shape) for x in on(pieces)))
        open_ = (low != high) & (pieces.low < pieces.high)
        if open_.sum() > _MAX_UNSETTLED or not has_steps or not open_.any():
            return merged([*settled, whole_values(chain[-1], found)])
        settled.append(Bounds(low[~open_], high[~open_]))
        pieces = _cut(Bounds(pieces.low[open_], pieces.high[open_]), dtype)
