"""This pass removes a Transpose and its inverse around elementwise ops with scalar constants.

tf2onnx wraps every binarizer in such a pair. Once the pair is gone, the runtime can fuse the
layers.
"""

import onnx_ir as ir

from capmin_compiler.passes.editing import NodePass, NodeReplacer, attribute, constant, is_op

_ELEMENTWISE = (
    *("Add", "Sub", "Mul", "Div", "Neg", "Sign", "Clip", "Relu", "Cast", "Identity", "Where"),
    *("Greater", "GreaterOrEqual", "Less", "LessOrEqual"),
)


def _sole_input(node: ir.Node) -> ir.Value | None:
    """Return the node's only input that is not a scalar constant, if nothing else uses it."""
    varying = [
        v
        for v in node.inputs
        if v is not None and ((c := constant(v)) is None or c.size > 1 or c.ndim > 1)
    ]
    alone = len(varying) == 1 and len(varying[0].uses()) == 1 and not varying[0].is_graph_output()
    return varying[0] if alone else None


class CancelTransposes(NodePass):
    """This pass replaces two Transposes that undo each other with Identity nodes."""

    def rewrite(self, node: ir.Node) -> bool:
        """Remove a Transpose and the earlier one that it undoes, if there is one."""
        if not is_op(node, "Transpose") or not (order := attribute(node, "perm")):
            return False
        between = []
        current = node
        while (value := _sole_input(current)) is not None and (
            current := value.producer() or node
        ) is not node:
            between.append(value)
            if not is_op(current, *_ELEMENTWISE):
                break
        first = attribute(current, "perm", ())
        if (
            current is node
            or not is_op(current, "Transpose")
            or value is None
            or len(first) != len(order)
        ):
            return False
        if [first.index(axis) for axis in range(len(first)) if axis in first] != list(order):
            return False
        for stale in between:
            stale.shape = None
        for transpose in (current, node):
            edit = NodeReplacer(transpose)
            edit.finish(edit.op("Identity", transpose.inputs[0]))
        return True
