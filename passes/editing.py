"""What the passes share: a base class, constants, and replacing one node with a few."""

from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import ArrayLike, NDArray


class NodePass(ir.passes.InPlacePass):
    """Offers each node of the main graph to `rewrite`, producers before consumers."""

    def rewrite(self, node: ir.Node) -> bool:
        raise NotImplementedError

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        changes = [self.rewrite(node) for node in list(model.graph) if node.graph is not None]
        return ir.passes.PassResult(model, modified=any(changes))


def is_op(node: ir.Node | None, *op_types: str) -> bool:
    return node is not None and node.domain == "" and node.op_type in op_types


def operand(node: ir.Node, index: int) -> ir.Value | None:
    return node.inputs[index] if index < len(node.inputs) else None


def constant(value: ir.Value | None) -> NDArray[Any] | None:
    if value is None or value.const_value is None:
        return None
    return value.const_value.numpy()


def attribute(node: ir.Node, name: str, default: Any = None) -> Any:
    found = node.attributes.get(name)
    return default if found is None else found.value


def add_constant(graph: ir.Graph, name: str, array: NDArray[Any]) -> ir.Value:
    while name in graph.initializers:
        name += "_"
    tensor = ir.tensor(array, name=name)
    value = ir.Value(
        name=name, shape=ir.Shape(array.shape), type=ir.TensorType(tensor.dtype), const_value=tensor
    )
    graph.register_initializer(value)
    return value


class Rewrite:
    """Builds new nodes in front of `node`, then puts one of their values in its place."""

    def __init__(self, node: ir.Node) -> None:
        assert isinstance(node.graph, ir.Graph)
        self.node, self.graph, self._count = node, node.graph, 0

    def _name(self, hint: str) -> str:
        self._count += 1
        return f"{self.node.outputs[0].name}/{hint}_{self._count}"

    def constant(self, array: ArrayLike, dtype: Any = None) -> ir.Value:
        return add_constant(self.graph, self._name("constant"), np.asarray(array, dtype))

    def insert(self, node: ir.Node) -> ir.Value:
        node.outputs[0].name = self._name(node.op_type)
        node.name = node.name or node.outputs[0].name
        self.graph.insert_before(self.node, node)
        return node.outputs[0]

    def op(
        self, op_type: str, *inputs: ir.Value | None, name: str | None = None, **attributes: Any
    ) -> ir.Value:
        return self.insert(ir.node(op_type, inputs, attributes, name=name))

    def finish(self, result: ir.Value) -> bool:
        """`result`, which must be new, takes over the name, type and uses of the node's output."""
        old = self.node.outputs[0]
        result.type, result.shape = old.type or result.type, old.shape
        old.replace_all_uses_with(result, replace_graph_outputs=True)
        self.graph.remove(self.node, safe=True)
        result.name = old.name
        return True


class Arithmetic(Rewrite):
    """Takes plain numbers as operands, in the type of the node's input."""

    @property
    def dtype(self) -> ir.DataType:
        types = (value.dtype for value in self.node.inputs[:2] if value is not None and value.dtype)
        return next(types, ir.DataType.FLOAT)

    def __call__(self, op_type: str, *inputs: Any, **attributes: Any) -> ir.Value:
        values = (
            x if isinstance(x, ir.Value) else self.constant(x, self.dtype.numpy()) for x in inputs
        )
        return self.op(op_type, *values, **attributes)

    def cast(self, value: ir.Value | None) -> ir.Value:
        return self.op("Cast", value, to=self.dtype)

    def integers(self, values: Any) -> ir.Value:
        return self.constant(values, np.int64)
