"""This pass rejects ops that onnxruntime does not know, before a later pass fails on them."""

from functools import cache

import onnx_ir as ir
from onnxruntime.capi import onnxruntime_pybind11_state as state

from capmin_compiler.ops.errors import ModelError


@cache
def _known_ops() -> set[tuple[str, str]]:
    return {(schema.domain, schema.name) for schema in state.get_all_operator_schema()}


class CheckOps(ir.passes.InPlacePass):
    """This pass ensures that every op is known and that the model imports only domains it uses."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Raise ModelError for an unknown op, and remove unused opset imports."""
        nodes = list(model.graph.all_nodes())
        for node in nodes:
            if (node.domain, node.op_type) not in _known_ops():
                raise ModelError(
                    f"Node {node.name!r} uses the unknown op {node.op_type!r} of the domain"
                    f" {node.domain or 'ai.onnx'!r}. Export the model with standard ONNX ops, or"
                    " with those of QONNX."
                )
        unused = model.opset_imports.keys() - {"", *(node.domain for node in nodes)}
        for domain in unused:
            del model.opset_imports[domain]
        return ir.passes.PassResult(model, modified=bool(unused))
