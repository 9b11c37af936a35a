"""This pass computes every node whose inputs are all constant.

That turns latent weights (the real-valued weights kept for training) and their binarizer into
binary constants. Each result's size is inferred before it is computed, and a size past the limits
is an error.
"""

import math
from typing import Any

import onnx
import onnx_ir as ir
from numpy.typing import NDArray
from onnx import helper, numpy_helper

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_FOLDED_BYTES, MAX_TENSOR_ELEMENTS
from capmin_compiler.ops.standard import onnxruntime_errors, open_session, subgraphs
from capmin_compiler.passes.editing import NodePass, add_constant, constant

_RANDOM = ("Random", "Bernoulli", "Multinomial", "Dropout")
_SHAPE_SIZED = 64


class FoldConstants(NodePass):
    """This pass replaces nodes that have only constant inputs with their results.

    It skips random ops, nodes with subgraphs, and nodes that produce a graph output.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Reset the session cache and the count of folded bytes, then visit every node."""
        self._model = model
        self._sessions: dict[bytes, Any] = {}
        self._held: dict[ir.Value, int] = {}
        self._bytes = 0
        return super().call(model)

    def rewrite(self, node: ir.Node) -> bool:
        """Fold the node if possible, and remove the constants that are then unused."""
        inputs = [value for value in node.inputs if value is not None]
        if not inputs or any(value.const_value is None for value in inputs):
            return False
        if node.op_type.startswith(_RANDOM) or any(v.is_graph_output() for v in node.outputs):
            return False
        if (results := self._try_compute(node)) is None:
            return False
        graph = self._model.graph
        for output, result in zip(node.outputs, results, strict=True):
            if output.uses():
                value = add_constant(graph, output.name or "folded", result)
                output.replace_all_uses_with(value)
                self._held[value] = result.nbytes
                self._bytes += result.nbytes
        graph.remove(node, safe=True)
        for value in set(inputs):
            if not value.uses() and not value.is_graph_output():
                graph.initializers.pop(value.name or "", None)
                self._bytes -= self._held.pop(value, 0)
        return True

    def _try_compute(self, node: ir.Node) -> list[NDArray[Any]] | None:
        """Run the node on onnxruntime and return its outputs, or None if it cannot be folded."""
        names = ["" if value is None else f"x{i}" for i, value in enumerate(node.inputs)]
        arrays = {
            n: a for n, v in zip(names, node.inputs, strict=True) if (a := constant(v)) is not None
        }
        proto = helper.make_node(
            node.op_type, names, [f"y{i}" for i in range(len(node.outputs))], domain=node.domain
        )
        proto.attribute.extend(ir.serde.serialize_attribute(a) for a in node.attributes.values())
        if any(subgraphs(proto)) or not self._is_bounded(node, proto, arrays):
            return None
        types = {name: helper.np_dtype_to_tensor_dtype(a.dtype) for name, a in arrays.items()}
        model = self._single(
            proto, [helper.make_tensor_value_info(n, t, None) for n, t in types.items()]
        )
        key = model.SerializeToString()
        try:
            if key not in self._sessions:
                self._sessions[key] = open_session(model)
            with onnxruntime_errors():
                return list(self._sessions[key].run(None, arrays))
        except ModelError:
            return None  # keep the node, so that running the whole graph reports it by name

    def _single(self, node: onnx.NodeProto, inputs: list[onnx.ValueInfoProto]) -> onnx.ModelProto:
        """Return a model that consists of this one node."""
        outputs = [helper.make_empty_tensor_value_info(name) for name in node.output]
        return helper.make_model(
            helper.make_graph([node], "fold", inputs, outputs),
            opset_imports=[
                helper.make_opsetid(*item) for item in self._model.opset_imports.items()
            ],
            ir_version=self._model.ir_version,
        )

    def _is_bounded(
        self, node: ir.Node, proto: onnx.NodeProto, arrays: dict[str, NDArray[Any]]
    ) -> bool:
        """Return whether the sizes of the results are known. Raise if they exceed the limits."""
        small = {name for name, array in arrays.items() if array.size <= _SHAPE_SIZED}
        inputs = [
            helper.make_tensor_value_info(name, helper.np_dtype_to_tensor_dtype(a.dtype), a.shape)
            for name, a in arrays.items()
            if name not in small
        ]
        model = self._single(proto, inputs)
        model.graph.initializer.extend(
            numpy_helper.from_array(arrays[name], name) for name in small
        )
        for output in onnx.shape_inference.infer_shapes(model).graph.output:
            tensor = output.type.tensor_type
            if not tensor.HasField("shape") or not all(
                d.HasField("dim_value") for d in tensor.shape.dim
            ):
                return False
            size = math.prod(dim.dim_value for dim in tensor.shape.dim)
            added = size * helper.tensor_dtype_to_np_dtype(tensor.elem_type).itemsize
            require(
                size <= MAX_TENSOR_ELEMENTS and self._bytes + added <= MAX_FOLDED_BYTES,
                f"Node {node.name!r} expands constants past the limit of {MAX_TENSOR_ELEMENTS:,}"
                f" elements each and {MAX_FOLDED_BYTES >> 30} GiB in all. Export a smaller model.",
                ModelError,
            )
        return True
