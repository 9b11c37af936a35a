"""This module holds the graph-editing helpers that the passes share.

They are a base class, access to constants and attributes, and a builder that replaces one node with
several.
"""

from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike, NDArray


class NodePass(ir.passes.InPlacePass):
    """A NodePass calls `rewrite` on each node of the main graph, producers before consumers."""

    def rewrite(self, node: ir.Node) -> bool:
        """Rewrite the node if the pass applies to it, and return whether the graph changed."""
        raise NotImplementedError

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Call `rewrite` on each of the original nodes that is still in the graph."""
        changes = [self.rewrite(node) for node in list(model.graph) if node.graph is not None]
        return ir.passes.PassResult(model, modified=any(changes))


def is_op(node: ir.Node | None, *op_types: str) -> bool:
    """Return whether the node is a standard ONNX op of one of the given types."""
    return node is not None and node.domain == "" and node.op_type in op_types


def operand(node: ir.Node, index: int) -> ir.Value | None:
    """Return the node's input number `index`, or None if it is omitted."""
    return node.inputs[index] if index < len(node.inputs) else None


def constant(value: ir.Value | None) -> NDArray[Any] | None:
    """Return the value's contents as an array, or None if it is not a constant."""
    if value is None or value.const_value is None:
        return None
    return value.const_value.numpy()


def attribute(node: ir.Node, name: str, default: Any = None) -> Any:
    """Return the value of the node's attribute `name`, or `default` if it has none."""
    found = node.attributes.get(name)
    return default if found is None else found.value


def add_constant(graph: ir.Graph, name: str, array: NDArray[Any]) -> ir.Value:
    """Add an initializer and return it. Underscores are appended to a name that is taken."""
    while name in graph.initializers:
        name += "_"
    tensor = ir.tensor(array, name=name)
    value = ir.Value(
        name=name, shape=ir.Shape(array.shape), type=ir.TensorType(tensor.dtype), const_value=tensor
    )
    graph.register_initializer(value)
    return value


class NodeReplacer:
    """Inserts new nodes before `node`, then replaces `node` with one of their outputs."""

    def __init__(self, node: ir.Node) -> None:
        assert isinstance(node.graph, ir.Graph)
        self.node = node
        self.graph = node.graph
        self._count = 0

    def _name(self, hint: str) -> str:
        """Return a new name, made of the old node's output name, `hint` and a counter."""
        self._count += 1
        return f"{self.node.outputs[0].name}/{hint}_{self._count}"

    def constant(self, array: ArrayLike, dtype: Any = None) -> ir.Value:
        """Add a constant to the graph and return it."""
        return add_constant(self.graph, self._name("constant"), np.asarray(array, dtype))

    def insert(self, node: ir.Node) -> ir.Value:
        """Insert a node before the one being replaced, and return its first output."""
        node.outputs[0].name = self._name(node.op_type)
        node.name = node.name or node.outputs[0].name
        self.graph.insert_before(self.node, node)
        return node.outputs[0]

    def op(
        self, op_type: str, *inputs: ir.Value | None, name: str | None = None, **attributes: Any
    ) -> ir.Value:
        """Create and insert a standard ONNX node, and return its output."""
        return self.insert(ir.node(op_type, inputs, attributes, name=name))

    def finish(self, result: ir.Value) -> bool:
        """Remove the old node, and give its output's name, type, shape and uses to `result`.

        `result` must be a new value. Return True, so that `NodePass.rewrite` can return this call.
        """
        old = self.node.outputs[0]
        result.type = old.type or result.type
        result.shape = old.shape
        old.replace_all_uses_with(result, replace_graph_outputs=True)
        self.graph.remove(self.node, safe=True)
        result.name = old.name
        return True


class ExpressionBuilder(NodeReplacer):
    """An Arithmetic is a Rewrite that also accepts plain numbers as operands.

    Call it to insert a node, as in `op("Mul", x, 2)`. Numbers become constants of the type of the
    old node's input.
    """

    @property
    def dtype(self) -> ir.DataType:
        """Return the first known type among the old node's first two inputs, or else float32."""
        types = (value.dtype for value in self.node.inputs[:2] if value is not None and value.dtype)
        return next(types, ir.DataType.FLOAT)

    def __call__(self, op_type: str, *inputs: Any, **attributes: Any) -> ir.Value:
        values = (
            x if isinstance(x, ir.Value) else self.constant(x, self.dtype.numpy()) for x in inputs
        )
        return self.op(op_type, *values, **attributes)

    def cast(self, value: ir.Value | None) -> ir.Value:
        """Insert a Cast of `value` to `dtype`, and return its output."""
        return self.op("Cast", value, to=self.dtype)

    def integers(self, values: Any) -> ir.Value:
        """Add an int64 constant, such as a shape or a list of axes, and return it."""
        return self.constant(values, np.int64)
