"""Rewrites masked assignment, as PyTorch's dynamo exporter writes it, as Where.

x[mask] = update is a ScatterND at the transposed NonZero of the mask. The update is one number, or
elementwise arithmetic on numbers and on tensors that were gathered at the same places.
"""

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.editing import NodePass, Rewrite, attribute, constant, is_op

_ARITHMETIC = ("Abs", "Add", "Div", "Mul", "Neg", "Sign", "Sub")
_MAX_DEPTH = 12


def _mask_of(indices: ir.Value | None) -> ir.Value | None:
    turned = None if indices is None else indices.producer()
    if turned is None or not is_op(turned, "Transpose") or (places := turned.inputs[0]) is None:
        return None
    finder = places.producer()
    if finder is None or not is_op(finder, "NonZero"):
        return None
    return finder.inputs[0] if list(attribute(turned, "perm", [1, 0])) == [1, 0] else None


def _fits(x: ir.Value | None, mask: ir.Value) -> bool:
    """Whether it has as many axes as the mask, and so the same ones."""
    return x is not None and bool(x.shape and mask.shape and len(x.shape) == len(mask.shape))


def _everywhere(edit: Rewrite, x: ir.Value | None, mask: ir.Value, depth: int) -> ir.Value | None:
    """The update for every element, masked or not."""
    if (number := constant(x)) is not None:
        return edit.constant(number.flat[0]) if len(np.unique(number)) == 1 else None
    node = None if x is None else x.producer()
    if node is None or depth > _MAX_DEPTH:
        return None
    if is_op(node, "Expand", "Reshape"):
        return _everywhere(edit, node.inputs[0], mask, depth + 1)
    if is_op(node, "GatherND") and _mask_of(node.inputs[1]) is mask:
        return node.inputs[0] if _fits(node.inputs[0], mask) else None
    if not is_op(node, *_ARITHMETIC):
        return None
    operands = [_everywhere(edit, value, mask, depth + 1) for value in node.inputs]
    return None if None in operands else edit.op(node.op_type, *operands)


class ExpandMasks(NodePass):
    """Requires folded constants and inferred shapes. It may leave unused nodes."""

    def rewrite(self, node: ir.Node) -> bool:
        if not is_op(node, "ScatterND") or attribute(node, "reduction", "none") != "none":
            return False
        x, indices, update = node.inputs
        mask = _mask_of(indices)
        if mask is None or mask.dtype != ir.DataType.BOOL or not _fits(x, mask):
            return False
        edit = Rewrite(node)
        found = _everywhere(edit, update, mask, 0)
        return found is not None and edit.finish(edit.op("Where", mask, found, x))
