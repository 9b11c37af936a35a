"""This analysis finds the values that each tensor can hold, as a few numbers or a range.

Lowering uses it to prove that a layer's input is binary.

A chain of elementwise ops is a function of the tensor that it starts from, called its *origin*. The
origin's range is split into ever finer intervals until the chain is constant on each, or clearly is
not. Any other op starts a new origin, and one rule per op says which of its inputs' values it
keeps.

The analysis assumes that NaN, numbers past ±1e30, and casts past the range of int32 or int64 do not
occur.
"""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.interval_subdivision import (
    ANYTHING,
    LARGEST,
    few,
    merged,
    points,
    refined,
    span,
    whole_values,
)
from capmin_compiler.passes.analysis.intervals import RULES, Bounds, Numbers, applied, output_type
from capmin_compiler.passes.analysis.relational_refinement import looked_back
from capmin_compiler.passes.editing import attribute, constant, is_op, operand

_MAX_CONSTANT_SIZE = 2**20
_MAX_CHAIN = 48
_MAX_ORIGINS = 3
_MAX_ITERATIONS = 6

# The outputs of these ops hold only elements of their first input.
SELECTING = (
    *("DepthToSpace", "Expand", "Flatten", "Gather", "GatherElements", "GatherND", "GlobalMaxPool"),
    *("ReduceMax", "ReduceMin", "Reshape", "Slice", "SpaceToDepth", "Split", "Squeeze"),
    *("Tile", "Transpose", "Unsqueeze", "ConcatFromSequence", "SequenceAt", "SplitToSequence"),
)
# Each op maps to the indices of the inputs whose elements make up its output.
_JOINING = {"ScatterElements": (0, 2), "ScatterND": (0, 2), "SequenceInsert": (0, 1)}
# onnxruntime approximates these, so only their ranges are relied on. Its Tanh can exceed ±1.
_RANGES = {
    **dict.fromkeys(["HardSigmoid", "RandomUniform", "RandomUniformLike", "Sigmoid"], (0, 1)),
    **dict.fromkeys(["Cos", "Erf", "Sin", "Softsign", "Tanh"], (-1.000001, 1.000001)),
    **dict.fromkeys(["Exp", "ReduceL1", "ReduceL2", "ReduceSumSquare", "Softplus"], (0, LARGEST)),
}
_KEEPING_SIGN = ("AveragePool", "GlobalAveragePool", "ReduceMean", "ReduceSum", "Sqrt")
_COMPARISONS = ("Equal", "Greater", "GreaterOrEqual", "Less", "LessOrEqual")


@dataclass(frozen=True, eq=False)
class _Origin:
    """An _Origin is the tensor from which a chain of elementwise ops starts.

    Origins are compared by identity, since two tensors with equal bounds still vary independently.

    Attributes:
        bounds: The values that the tensor can hold.
        dtype: The tensor's element type, if it is known.
    """

    bounds: Bounds
    dtype: ir.DataType | None = None


@dataclass(frozen=True)
class _TensorInfo:
    """A _TensorInfo records what the analysis knows about one tensor.

    Attributes:
        bounds: The values that the tensor can hold.
        origin: The tensor from which it is computed.
        chain: The elementwise nodes that compute it from the origin, in order.
    """

    bounds: Bounds
    origin: _Origin
    chain: tuple[ir.Node, ...] = ()


def _fresh(bounds: Bounds, dtype: ir.DataType | None = None) -> _TensorInfo:
    """Return the fact for a tensor that is its own origin."""
    return _TensorInfo(bounds, _Origin(bounds, dtype))


class ValueSets:
    """A ValueSets analyses a graph once, and then reports which values each tensor can hold.

    If `inputs` is given, the graph's inputs are assumed to hold only those values. If `names` is
    given too, that assumption applies only to the inputs with those names. `nodes` limits
    the analysis to the graph's first nodes.
    """

    def __init__(
        self,
        graph: ir.Graph,
        inputs: Sequence[float] | None = None,
        names: Sequence[str] = (),
        nodes: Iterable[ir.Node] | None = None,
    ) -> None:
        self._known: dict[ir.Value, _TensorInfo] = {}
        self._differences: dict[tuple[ir.Value, ir.Value], _TensorInfo] = {}
        self._operands: dict[ir.Node, list[_TensorInfo | None]] = {}
        self._places: dict[ir.Node, int] = {}
        for value in graph.inputs if inputs else ():
            if not names or value.name in names:
                self._known[value] = _fresh(points(inputs))
        self._analyse(graph if nodes is None else nodes)

    def of(self, value: ir.Value | None) -> Numbers | None:
        """Return the values that the tensor can hold, or None if there are more than a few."""
        return few(self.bounds(value))

    def bounds(self, value: ir.Value | None) -> Bounds:
        """Return the values that the tensor can hold, as a few numbers or one range."""
        return ANYTHING if value is None else self._fact(value).bounds

    def _fact(self, value: ir.Value) -> _TensorInfo:
        """Return a tensor's fact. If it has none yet, derive one from its contents or type."""
        if value not in self._known:
            array = constant(value)
            bounds = ANYTHING
            if (
                array is not None
                and array.size <= _MAX_CONSTANT_SIZE
                and array.dtype.kind in "biuf"
            ):
                bounds = points(array) if np.isfinite(array).all() or array.size == 1 else bounds
            elif value.dtype == ir.DataType.BOOL:
                bounds = points([0, 1])
            self._known[value] = _fresh(bounds, value.dtype)
        return self._known[value]

    def _union(self, *values: ir.Value | None) -> Bounds:
        return merged(map(self.bounds, values))

    def _analyse(self, graph: Iterable[ir.Node]) -> None:
        """Record facts for the outputs of the graph's standard nodes, in graph order."""
        for node in graph:
            if node.domain != "" or not node.outputs:
                continue
            if node.op_type in RULES:
                self._places.setdefault(node, len(self._places))
                fact = self._elementwise(node)
                if (found := looked_back(node, fact.bounds, self.bounds, self._places)) is not None:
                    fact = _fresh(found, output_type(node))
                self._known[node.outputs[0]] = fact
                continue
            for value, bounds in zip(node.outputs, self._outputs(node), strict=False):
                self._known[value] = _fresh(bounds, value.dtype)

    def _outputs(self, node: ir.Node) -> list[Bounds]:
        """Return bounds for the outputs of an op that has no elementwise rule.

        Outputs that are missing from the list can hold anything.
        """
        op_type = node.op_type
        first = operand(node, 0)
        if copies_elements(node):
            return [self.bounds(first)] * (len(node.outputs) if op_type == "Split" else 1)
        if op_type in ("Concat", "SequenceConstruct", "SequenceEmpty"):
            return [self._union(*node.inputs)]
        if op_type in _JOINING and attribute(node, "reduction", "none") == "none":
            return [self._union(*(operand(node, index) for index in _JOINING[op_type]))]
        if op_type == "Pad":
            fill = operand(node, 2)
            return [merged([self.bounds(first), points(0) if fill is None else self.bounds(fill)])]
        if op_type == "ConstantOfShape":
            fill = attribute(node, "value")
            return [points(0 if fill is None else fill.numpy())]
        if op_type == "Tanh" and (values := self.of(first)) is not None:
            return [points(np.tanh(values).astype(output_type(node).numpy()))]
        if op_type in _RANGES and not node.attributes.keys() & {"low", "high"}:
            return [span(*_RANGES[op_type])]
        if op_type in _KEEPING_SIGN and self.bounds(first).low.min(initial=0) >= 0:
            return [span(0, LARGEST)]
        if op_type == "If":
            branches = [attribute(node, name) for name in ("then_branch", "else_branch")]
            for branch in branches:
                self._analyse(branch)
            return [self._union(*pair) for pair in zip(*(b.outputs for b in branches), strict=True)]
        return self._loop(node) if op_type in ("Loop", "Scan") else []

    def _loop(self, node: ir.Node) -> list[Bounds]:
        """Return bounds for the outputs of a Loop or Scan, by fixed-point iteration.

        The sets of the loop-carried values grow until they stop changing. One that still changes
        after _MAX_ITERATIONS, or that grows as a range, is widened to any value.
        """
        body: ir.Graph = attribute(node, "body")
        skipped, scanned = (
            (2, 0) if node.op_type == "Loop" else (0, attribute(node, "num_scan_inputs"))
        )
        outputs = body.outputs[skipped // 2 :]
        carried = len(node.inputs) - skipped - scanned
        state = [self.bounds(value) for value in node.inputs[skipped:]]
        for iteration in itertools.count():
            for value, bounds in zip(body.inputs[skipped:], state, strict=True):
                self._known[value] = _fresh(bounds, value.dtype)
            self._analyse(body)
            grown = [merged([state[i], self.bounds(outputs[i])]) for i in range(carried)]
            changed = [i for i in range(carried) if not np.array_equal(grown[i], state[i])]
            if not changed:
                break
            for i in changed:
                settles = iteration < _MAX_ITERATIONS and np.array_equal(*grown[i])
                state[i] = grown[i] if settles else ANYTHING
        return state[:carried] + [self.bounds(value) for value in outputs[carried:]]

    def _operand_facts(self, node: ir.Node) -> list[_TensorInfo | None]:
        """Return the facts of an elementwise node's operands, with None for an omitted one.

        A comparison of two unrelated tensors a and b is treated as comparing sign(a - b) with 0.
        All comparisons of the same two tensors then have one origin, so the analysis can relate
        them.
        """
        inputs = node.inputs[:1] if node.op_type == "CastLike" else node.inputs
        facts = [None if value is None else self._fact(value) for value in inputs]
        a = operand(node, 0)
        b = operand(node, 1)
        if node.op_type not in _COMPARISONS or a is None or b is None or len(_origins(facts)) < 2:
            return facts
        if self.of(a) is not None and self.of(b) is not None:
            return facts
        if (b, a) in self._differences:
            return [_fresh(points(0)), self._differences[b, a]]
        return [
            self._differences.setdefault((a, b), _fresh(points([-1, 0, 1]))),
            _fresh(points(0)),
        ]

    def _elementwise(self, node: ir.Node) -> _TensorInfo:
        """Return the fact for an elementwise node's output, extending a chain if possible."""
        if _is_quotient_sign(node):
            return _fresh(points([-1, 1]))
        facts = self._operands[node] = self._operand_facts(node)
        origins = _origins(facts)
        chain = (
            *dict.fromkeys(n for fact in facts if fact and _varies(fact) for n in fact.chain),
            node,
        )
        if len(origins) == 1 and len(chain) <= _MAX_CHAIN:
            (origin,) = origins
            on = partial(self._on, chain=chain)
            return _TensorInfo(refined(origin.bounds, origin.dtype, chain, on), origin, chain)
        # Treat the operands as independent, so that any combination of their values can occur.
        varying = list({id(fact): fact for fact in facts if fact and _varies(fact)}.values())
        if len(varying) > _MAX_ORIGINS:
            return _fresh(ANYTHING, output_type(node))
        picks = np.array(list(itertools.product(*(range(len(f.bounds.low)) for f in varying))), int)
        chosen = {
            id(f): Bounds(f.bounds.low[i], f.bounds.high[i])
            for f, i in zip(varying, picks.T, strict=False)
        }
        found = applied(node, [None if f is None else chosen.get(id(f), f.bounds) for f in facts])
        return _fresh(merged([whole_values(node, found)]), output_type(node))

    def _on(self, pieces: Bounds, chain: tuple[ir.Node, ...]) -> Bounds:
        """Bound the chain's result on each piece of its origin's range."""
        found: dict[ir.Node, Bounds] = {}

        def operand_on(fact: _TensorInfo) -> Bounds:
            if not _varies(fact):
                return fact.bounds
            return found[fact.chain[-1]] if fact.chain else pieces

        for node in chain:
            found[node] = applied(
                node, [None if f is None else operand_on(f) for f in self._operands[node]]
            )
        return found[chain[-1]]


def _varies(fact: _TensorInfo) -> bool:
    """Return whether the tensor can hold more than one value."""
    low, high = fact.bounds
    return not (len(low) == 1 and low[0] == high[0])


def _origins(facts: list[_TensorInfo | None]) -> list[_Origin]:
    """Return the distinct origins of the operands that can hold more than one value."""
    return list(dict.fromkeys(fact.origin for fact in facts if fact and _varies(fact)))


def copies_elements(node: ir.Node) -> bool:
    """Return whether the node's output holds only elements of its first input.

    Resize, MaxPool, Dropout and Pad do so in only some of their modes.
    """
    if node.op_type in SELECTING:
        return True
    if node.op_type == "Resize":
        crops = attribute(node, "coordinate_transformation_mode") == "tf_crop_and_resize"
        return bool(attribute(node, "mode", "nearest") == "nearest" and not crops)
    if node.op_type == "MaxPool":  # on a small input, a dilated window can cover only padding
        steps = attribute(node, "dilations", ())
        x = operand(node, 0)
        sizes = x.shape[2:] if x is not None and x.shape is not None else [None] * len(steps)
        padded = any(attribute(node, "pads", ())) or "SAME" in attribute(node, "auto_pad", "")
        pairs = zip(steps, sizes, strict=False)
        return not padded or all(d <= (size if isinstance(size, int) else 1) for d, size in pairs)
    if node.op_type == "Dropout":
        training = operand(node, 2)
        return training is None or ((flag := constant(training)) is not None and not flag.any())
    return node.op_type == "Pad" and attribute(node, "mode", "constant") != "constant"


def _is_quotient_sign(node: ir.Node) -> bool:
    """Return whether the node computes x / |x| or |x| / x.

    The result is ±1, but interval arithmetic cannot show that on any range of x.
    """
    if node.op_type != "Div":
        return False
    pairs = ((one, other.producer()) for one, other in (node.inputs, node.inputs[::-1]) if other)
    return any(size and is_op(size, "Abs") and size.inputs[0] is x for x, size in pairs)
