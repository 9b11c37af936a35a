"""This analysis proves that a tensor holds only integers in a range, times a step, plus an offset.

Such a set of values is called a *grid*. A layer whose input lies on a grid of at most 256 values
can be split into bit planes.

A grid starts where something is rounded or has an integer type. One rule for each op says which
grid its result lies on, and the value analysis in `value_sets` narrows the ranges.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.value_sets import ValueSets, copies_elements
from capmin_compiler.passes.editing import attribute, constant, is_op, operand

_TOLERANCE = 1e-4
"""A number lies on a grid if it is within this share of a step from one of the grid's values."""

_RELATIVE_ERROR = 2e-3
"""A few operations in float16 move a number by at most this share of the largest one."""

_MOST_SUBDIVISIONS = 16
_UNBOUNDED = 1e20


@dataclass(frozen=True)
class IntegerGrid:
    """An IntegerGrid is the set of numbers `offset` + q · `step`, for integers q, within a range.

    Attributes:
        step: The distance between neighbouring values. It is 0 for a single number.
        offset: Any one value of the grid, which may lie outside the range.
        low: The lower end of the range, which may be infinite.
        high: The upper end.
    """

    step: float
    offset: float
    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def of_number(cls, number: float) -> Self:
        return cls(0.0, number, number, number)

    @property
    def integers(self) -> tuple[float, float]:
        """Return the lowest and the highest q. They are whole or infinite."""
        if not self.step:
            return 0, 0
        low, high = ((end - self.offset) / self.step for end in (self.low, self.high))
        # The ends may have been rounded, in the worst case to float16.
        return float(np.ceil(low - 0.25)), float(np.floor(high + 0.25))

    @property
    def levels(self) -> float:
        """Return the number of values, which may be infinite."""
        low, high = self.integers
        return high - low + 1

    def within(self, low: float, high: float) -> Self:
        """Return the part of the grid that also lies in this range."""
        return replace(self, low=max(self.low, low), high=min(self.high, high))

    def times(self, factor: float) -> Self:
        """Return the grid with every value multiplied by `factor`."""
        if not factor:
            return self.of_number(0.0)
        low, high = sorted((self.low * factor, self.high * factor))
        return type(self)(self.step * abs(factor), self.offset * factor, low, high)


_WHOLE = IntegerGrid(1.0, 0.0)

_Grid = IntegerGrid | None


def _common_step(*distances: float) -> float | None:
    """Return the largest step of which all distances are multiples, unless it is very small."""
    sizes = np.abs([distance for distance in distances if distance])
    if not len(sizes):
        return 0.0
    for parts in range(1, _MOST_SUBDIVISIONS + 1):
        steps = sizes / (sizes.min() / parts)
        if np.abs(steps - np.rint(steps)).max() < _TOLERANCE:
            return float(sizes.min() / parts)
    return None


def _union(a: _Grid, b: _Grid) -> _Grid:
    """Return a grid that holds the values of both."""
    if a is None or b is None:
        return None
    apart = a.offset - b.offset
    if coarser := max(a.step, b.step):
        apart = math.remainder(apart, coarser)
        apart *= abs(apart) > _TOLERANCE * coarser
    step = _common_step(a.step, b.step, apart)
    if step is None:
        return None
    return IntegerGrid(
        step, a.offset if a.step else b.offset, min(a.low, b.low), max(a.high, b.high)
    )


def _sum(a: _Grid, b: _Grid) -> _Grid:
    if a is None or b is None or (step := _common_step(a.step, b.step)) is None:
        return None
    return IntegerGrid(step, a.offset + b.offset, a.low + b.low, a.high + b.high)


def _product(a: _Grid, b: _Grid) -> _Grid:
    if a is None or b is None:
        return None
    if not (a.step and b.step):
        return b.times(a.offset) if b.step else a.times(b.offset)
    first, second = (_common_step(one.step, one.offset) for one in (a, b))
    return IntegerGrid(first * second, 0.0) if first and second else None


def _negated(a: _Grid) -> _Grid:
    return a and a.times(-1)


def _quotient(a: _Grid, b: _Grid) -> _Grid:
    return a.times(1 / b.offset) if a and b and b.offset and not b.step else None


def _larger(a: _Grid, b: _Grid) -> _Grid:
    """Return the grid of the elementwise maximum. A side that never wins adds no values."""
    if a is None or b is None:
        return None
    if a.low >= b.high or b.low >= a.high:
        return a if a.low >= b.high else b
    both = _union(a, b)
    return both and both.within(max(a.low, b.low), math.inf)


def _smaller(a: _Grid, b: _Grid) -> _Grid:
    return _negated(_larger(_negated(a), _negated(b)))


def _clipped(node: ir.Node, x: _Grid, low: _Grid = None, high: _Grid = None) -> _Grid:
    x = x if operand(node, 1) is None else _larger(x, low)
    return x if operand(node, 2) is None else _smaller(x, high)


def _remainder(x: _Grid, divisor: _Grid, keeps_sign: bool) -> _Grid:
    """Return the grid of an integer's remainder. It is negative only if it `keeps_sign` of `x`."""
    if x is None or divisor is None or divisor.step or divisor.offset < 1:
        return None
    if _common_step(1, x.step, x.offset, divisor.offset) != 1:
        return None
    most = divisor.offset - 1
    return _WHOLE.within(-most if keeps_sign and x.low < 0 else 0, most)


def _dequantised(node: ir.Node, x: _Grid, scale: _Grid, zero: _Grid = None) -> _Grid:
    shifted = x if operand(node, 2) is None else _sum(x, _negated(zero))
    return _product(shifted, scale) if scale and not scale.step else None


def _reduced_count(node: ir.Node) -> int | None:
    """Return how many elements go into each result of a reduction, if that is fixed."""
    shape = node.inputs[0].shape if node.inputs[0] else None
    given = constant(operand(node, 1))
    axes = attribute(node, "axes") if given is None else given.tolist()
    if shape and node.op_type == "GlobalAveragePool":
        axes = range(2, len(shape))
    sizes = [shape[axis] for axis in axes] if shape and axes else [None]
    known = [size for size in sizes if isinstance(size, int)]
    return math.prod(known) if len(known) == len(sizes) else None


def _reduced_sum(node: ir.Node, x: _Grid, *_: _Grid) -> _Grid:
    """Return the grid of a ReduceSum, such as the count of thresholds that a value reaches."""
    count = _reduced_count(node)
    return replace(x.times(count), step=x.step) if x and count else None


def _mean(x: _Grid, count: int | None) -> _Grid:
    return replace(x, step=x.step / count) if x and count else None


def _pooled_mean(node: ir.Node, x: _Grid) -> _Grid:
    """Return the grid of an AveragePool, if every window divides by the same number."""
    same = attribute(node, "auto_pad", "NOTSET").startswith("SAME")
    padded = same or any(attribute(node, "pads", ()))
    if attribute(node, "ceil_mode") or (padded and not attribute(node, "count_include_pad")):
        return None
    return _mean(_union(x, _ZERO) if padded else x, math.prod(attribute(node, "kernel_shape")))


def _rounded(node: ir.Node, x: _Grid) -> _Grid:
    """Return the grid of a Ceil, Floor or Round. Its input may be a little off its own grid."""
    if x is None:
        return _WHOLE
    rounding = {"Ceil": np.ceil, "Floor": np.floor, "Round": np.rint}[node.op_type]
    margin = _RELATIVE_ERROR * max(abs(x.low), abs(x.high), 1)
    return _WHOLE.within(float(rounding(x.low - margin)), float(rounding(x.high + margin)))


def _masked(mask: _Grid) -> _Grid:
    return _WHOLE.within(0, mask.high) if mask and mask.low >= 0 else None


_ZERO = IntegerGrid.of_number(0.0)

_RULES: dict[str, Callable[..., _Grid]] = {
    **dict.fromkeys(["Ceil", "Floor", "Round"], _rounded),
    **dict.fromkeys(
        ["GlobalAveragePool", "ReduceMean"], lambda node, x, *_: _mean(x, _reduced_count(node))
    ),
    **dict.fromkeys(["Cast", "CastLike", "Identity"], lambda node, x, *_: x),
    **dict.fromkeys(["Add", "Sum"], lambda node, *xs: reduce(_sum, xs)),
    "Abs": lambda node, x: _union(x, _negated(x)),
    "AveragePool": _pooled_mean,
    "BitwiseAnd": lambda node, x, mask: _masked(mask),
    "Clip": _clipped,
    "Concat": lambda node, *xs: reduce(_union, xs),
    "DequantizeLinear": _dequantised,
    "Div": lambda node, a, b: _quotient(a, b),
    "Max": lambda node, *xs: reduce(_larger, xs),
    "Min": lambda node, *xs: reduce(_smaller, xs),
    "Mod": lambda node, x, divisor: _remainder(x, divisor, bool(attribute(node, "fmod"))),
    "Mul": lambda node, a, b: _product(a, b),
    "Neg": lambda node, x: _negated(x),
    "Pad": lambda node, x, pads=None, fill=None, *_: _union(x, fill if operand(node, 2) else _ZERO),
    "ReduceSum": _reduced_sum,
    "Relu": lambda node, x: _larger(x, _ZERO),
    "Sign": lambda node, x: _WHOLE,
    "Sub": lambda node, a, b: _sum(a, _negated(b)),
    "Where": lambda node, condition, yes, no: _union(yes, no),
}
"""Each rule takes a node and its inputs' grids, and returns the grid of the node's result."""


def _producer(value: ir.Value | None) -> ir.Node | None:
    return None if value is None else value.producer()


def _floored_divisor(node: ir.Node) -> ir.Value | None:
    """Return m if the node computes x - Floor(x / m) · m, which is how exporters write x % m."""
    x, subtracted = (operand(node, index) for index in (0, 1))
    product = _producer(subtracted)
    if node.op_type != "Sub" or product is None or not is_op(product, "Mul"):
        return None
    for floored, factor in (product.inputs, product.inputs[::-1]):
        floor = _producer(floored)
        quotient = _producer(floor.inputs[0]) if floor and is_op(floor, "Floor") else None
        if quotient and is_op(quotient, "Div") and quotient.inputs[0] is x:
            divisor = constant(quotient.inputs[1])
            if divisor is not None and np.array_equal(divisor, constant(factor)):  # type: ignore[arg-type]
                return factor
    return None


def _through(values: Sequence[float]) -> _Grid:
    """Return a grid that holds these few numbers, which come in ascending order."""
    step = _common_step(*np.diff(values).tolist())
    return None if step is None else IntegerGrid(step, values[0], values[0], values[-1])


class IntegerGrids:
    """An IntegerGrids analyses a graph once, and then reports the grid that each tensor lies on."""

    def __init__(self, nodes: Iterable[ir.Node], sets: ValueSets) -> None:
        self._sets = sets
        self._known: dict[ir.Value, _Grid] = {}
        for node in nodes:
            if node.domain == "" and node.outputs:
                outputs = node.outputs if node.op_type == "Split" else node.outputs[:1]
                grid = self._result(node)
                self._known |= {value: self._narrowed(value, grid) for value in outputs}

    def of(self, value: ir.Value | None) -> _Grid:
        """Return the grid that the tensor lies on, or None if none is known."""
        if value is None:
            return None
        if value not in self._known:
            self._known[value] = self._narrowed(value, None)
        return self._known[value]

    def _result(self, node: ir.Node) -> _Grid:
        """Return the grid of a node's result by the rule of its op."""
        if copies_elements(node):
            return self.of(operand(node, 0))
        if (divisor := _floored_divisor(node)) is not None:
            return _remainder(self.of(operand(node, 0)), self.of(divisor), keeps_sign=False)
        rule = _RULES.get(node.op_type)
        return rule(node, *map(self.of, node.inputs)) if rule else None

    def _narrowed(self, value: ir.Value, grid: _Grid) -> _Grid:
        """Return the smallest of the grids that the rule, the type and the value analysis give."""
        if value.dtype == ir.DataType.BOOL:
            grid = _WHOLE.within(0, 1)
        elif value.dtype is not None and value.dtype.is_integer():
            node = value.producer()
            exact = grid and _common_step(1, grid.step, grid.offset) == 1 and not is_op(node, "Div")
            fits = grid and value.dtype.min <= grid.low and grid.high <= value.dtype.max
            if not (exact and fits):  # it may be truncated, or wrap around
                grid = _WHOLE.within(float(value.dtype.min), float(value.dtype.max))
        if grid and len((bounds := self._sets.bounds(value)).low):
            low, high = float(bounds.low.min()), float(bounds.high.max())
            grid = grid.within(
                low if low > -_UNBOUNDED else -math.inf, high if high < _UNBOUNDED else math.inf
            )
        values = self._sets.of(value)
        few = None if values is None or not np.isfinite(values).all() else _through(values.tolist())
        return min(filter(None, (few, grid)), key=lambda one: one.levels, default=None)
