"""This pass rewrites masked assignment, as PyTorch's dynamo exporter writes it, as Where.

The exporter writes x[mask] = update as a ScatterND whose indices are the transposed NonZero of the
mask. The update must be one number, or elementwise arithmetic on numbers and on tensors that were
gathered with the same mask.
"""

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.editing import NodePass, NodeReplacer, attribute, constant, is_op

_ARITHMETIC = ("Abs", "Add", "Div", "Mul", "Neg", "Sign", "Sub")
_MAX_DEPTH = 12


def _mask_of(indices: ir.Value | None) -> ir.Value | None:
    """Return `mask` if the indices are Transpose(NonZero(mask)), or else None."""
    turned = None if indices is None else indices.producer()
    if turned is None or not is_op(turned, "Transpose") or (places := turned.inputs[0]) is None:
        return None
    finder = places.producer()
    if finder is None or not is_op(finder, "NonZero"):
        return None
    return finder.inputs[0] if list(attribute(turned, "perm", [1, 0])) == [1, 0] else None


def _fits(x: ir.Value | None, mask: ir.Value) -> bool:
    """Return whether `x` has as many axes as the mask, in which case the mask indexes them all."""
    return x is not None and bool(x.shape and mask.shape and len(x.shape) == len(mask.shape))


def _everywhere(
    edit: NodeReplacer, x: ir.Value | None, mask: ir.Value, depth: int
) -> ir.Value | None:
    """Build the update `x` for all elements, not just the masked ones. Return None on failure."""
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
    """This pass replaces a ScatterND that assigns through a boolean mask with a Where.

    It requires folded constants and inferred shapes, and may leave unused nodes.
    """

    def rewrite(self, node: ir.Node) -> bool:
        """Replace the node if it is a masked assignment whose update is elementwise."""
        if not is_op(node, "ScatterND") or attribute(node, "reduction", "none") != "none":
            return False
        x, indices, update = node.inputs
        mask = _mask_of(indices)
        if mask is None or mask.dtype != ir.DataType.BOOL or not _fits(x, mask):
            return False
        edit = NodeReplacer(node)
        found = _everywhere(edit, update, mask, 0)
        return found is not None and edit.finish(edit.op("Where", mask, found, x))
