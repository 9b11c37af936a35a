"""This pass rewrites an Einsum of a tensor and constant binary weights as a MatMul.

Axes that both operands have and the output lacks are summed over. Every other axis must appear in
exactly one operand and in the output. Transposes and Reshapes bring the axes into the order that
MatMul needs, and back.
"""

import math

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.diagnostics import scales
from capmin_compiler.passes.editing import NodePass, NodeReplacer, attribute, constant, is_op


def _labels(equation: str, ranks: list[int]) -> list[str]:
    """Return the axis labels of both operands and of the output, as three strings.

    An ellipsis is replaced with one digit for each axis that it stands for.
    """
    left, arrow, output = equation.replace(" ", "").partition("->")
    terms = left.split(",")
    hidden = [rank - len(x.replace("...", "")) for x, rank in zip(terms, ranks, strict=True)]
    digits = "".join(map(str, range(max(hidden))))
    terms = [
        x.replace("...", digits[len(digits) - n :]) for x, n in zip(terms, hidden, strict=True)
    ]
    if not arrow:
        output = "..." + "".join(sorted(x for x in left if x.isalpha() and left.count(x) == 1))
    return [*terms, output.replace("...", digits)]


def _arranged(edit: NodeReplacer, x: ir.Value, have: str, want: str) -> ir.Value:
    """Transpose `x` from the axis labels `have` to the order `want`, if they differ."""
    return x if have == want else edit.op("Transpose", x, perm=list(map(have.index, want)))


class ExpandEinsum(NodePass):
    """This pass replaces an Einsum that has constant binary weights with a MatMul.

    It requires folded constants and inferred shapes.
    """

    def rewrite(self, node: ir.Node) -> bool:
        """Replace the node if it is an Einsum that a MatMul with binary weights can express."""
        if not is_op(node, "Einsum") or len(node.inputs) != 2:
            return False
        equation = attribute(node, "equation")
        side = int(constant(node.inputs[0]) is None)
        x = node.inputs[1 - side]
        weights = constant(node.inputs[side])
        if x is None or weights is None or (x.shape is None and "..." in equation):
            return False
        ranks = [0 if v is None or v.shape is None else len(v.shape) for v in node.inputs]
        *terms, output = _labels(equation, ranks)
        of_x = terms[1 - side]
        of_weights = terms[side]
        summed = "".join(label for label in of_x if label in of_weights)
        kept, new = ("".join(a for a in term if a not in summed) for term in (of_x, of_weights))
        repeats = any(len(set(term)) < len(term) for term in terms)
        if repeats or not summed or not kept or sorted(kept + new) != sorted(output):
            return False
        weights = weights.transpose(list(map(of_weights.index, summed + new)))
        shape = weights.shape[len(summed) :]
        cells = math.prod(weights.shape[: len(summed)])
        if scales((matrix := weights.reshape(cells, -1)).T) is None:
            return False

        edit = NodeReplacer(node)
        same = [0] * len(kept)
        x = _arranged(edit, x, of_x, kept + summed)
        if len(summed) > 1:
            x = edit.op("Reshape", x, edit.constant([*same, cells], np.int64))
        y = edit.op("MatMul", x, edit.constant(matrix), name=node.name)
        if len(new) != 1:
            y = edit.op("Reshape", y, edit.constant([*same, *shape], np.int64))
        return edit.finish(_arranged(edit, y, kept + new, output))
