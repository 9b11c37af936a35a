"""This pass rewrites Bernoulli, and Dropout in training mode, in terms of RandomUniformLike.

The runtime can seed that op. It cannot seed Multinomial, or Bernoulli and the Random ops inside a
subgraph, so the pass warns about those.
"""

import warnings

import onnx_ir as ir

from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.ops.random import RANDOM_OPS
from capmin_compiler.passes.editing import (
    ExpressionBuilder,
    NodePass,
    attribute,
    constant,
    is_op,
    operand,
)


class ExpandRandom(NodePass):
    """This pass replaces Bernoulli and training-mode Dropout with ops that the runtime can seed."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Rewrite the nodes, then warn about the random ops that still cannot be seeded."""
        result = super().call(model)
        for node in model.graph.all_nodes():
            if is_op(node, "Bernoulli", "Multinomial") or (
                is_op(node, *RANDOM_OPS) and node.graph is not model.graph
            ):
                message = (
                    f"The {node.op_type} {node.name!r} takes onnxruntime's own random numbers, so"
                    " --seed does not fix the result. Export it unrolled, with uniform or normal"
                    " draws."
                )
                warnings.warn(message, CapminWarning, stacklevel=2)
        return result

    def rewrite(self, node: ir.Node) -> bool:
        """Replace a Bernoulli, or a training-mode Dropout whose mask output is unused."""
        if is_op(node, "Bernoulli"):
            op = ExpressionBuilder(node)
            chance = node.inputs[0]
            happened = op("Less", op("RandomUniformLike", chance), chance)
            return op.finish(op("Cast", happened, to=attribute(node, "dtype", op.dtype)))
        training = constant(operand(node, 2)) if is_op(node, "Dropout") else None
        if training is None or not training.any() or any(mask.uses() for mask in node.outputs[1:]):
            return False
        op = ExpressionBuilder(node)
        x = node.inputs[0]
        ratio = 0.5 if operand(node, 1) is None else op.cast(operand(node, 1))
        kept = op.cast(op("GreaterOrEqual", op("RandomUniformLike", x), ratio))
        return op.finish(op("Div", op("Mul", x, kept), op("Sub", 1, ratio)))
