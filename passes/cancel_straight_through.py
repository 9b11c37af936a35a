"""This pass removes the arithmetic that a straight-through estimator leaves in a graph.

Training code writes a binarized value s as x + (s - x), so that gradients can pass to x.

Every Add, Sub and Neg is read as a signed sum of terms. If terms cancel and an earlier value equals
the remaining sum, that value replaces the node. This covers x + (s - x), (s - x) + x, s + (x - x)
and similar forms, which equal s only up to rounding.
"""

from collections import Counter

import onnx_ir as ir

from capmin_compiler.passes.editing import NodePass, NodeReplacer

_SIGNS = {"Add": (1, 1), "Sub": (1, -1), "Neg": (-1,)}
_MAX_TERMS = 8

_Sum = frozenset[tuple[ir.Value, int]]


class CancelStraightThrough(NodePass):
    """This pass replaces a sum whose terms cancel with the earlier value that it equals.

    It requires shapes to be inferred and common subexpressions to be merged.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Reset the recorded sums, then visit every node."""
        self._sums: dict[ir.Value, _Sum] = {}
        self._values: dict[_Sum, ir.Value] = {}
        return super().call(model)

    def _sum_of(self, value: ir.Value) -> _Sum:
        """Return a value as a set of (term, coefficient) pairs, and record it under that sum."""
        terms = self._sums.setdefault(value, frozenset([(value, 1)]))
        self._values.setdefault(terms, value)
        return terms

    def rewrite(self, node: ir.Node) -> bool:
        """Replace an Add, Sub or Neg whose terms cancel, or else record its sum for later nodes."""
        inputs = [value for value in node.inputs if value is not None]
        if node.domain or node.op_type not in _SIGNS or len(inputs) != len(_SIGNS[node.op_type]):
            return False
        counts: Counter[ir.Value] = Counter()
        for value, sign in zip(inputs, _SIGNS[node.op_type], strict=True):
            counts.update({term: sign * count for term, count in self._sum_of(value)})
        terms = frozenset((term, count) for term, count in counts.items() if count)
        # In s + (x - x), the terms cancelled one node earlier.
        cancelled = len(terms) < len(counts) or not all(self._sums[value] for value in inputs)
        equal = self._values.get(terms) if terms and cancelled else None
        if equal is not None and _same_shape(equal, node.outputs[0]):
            edit = NodeReplacer(node)
            copy = edit.op("Identity", equal)
            self._sums[copy] = terms
            return edit.finish(copy)
        if len(terms) <= _MAX_TERMS:
            self._sums[node.outputs[0]] = terms
        return False


def _same_shape(kept: ir.Value, result: ir.Value) -> bool:
    """Return whether `kept` has the shape of `result`, so no cancelled term broadcast it.

    If either shape is unknown, assume so unless `kept` is a constant.
    """
    if kept.shape is None or result.shape is None:
        return kept.const_value is None
    if len(kept.shape) != len(result.shape):
        return False
    return all(own != 1 or other == 1 for own, other in zip(kept.shape, result.shape, strict=True))
