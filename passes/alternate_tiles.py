"""This pass negates the weights of every second tile of a layer, and subtracts their results.

A tile is the part of a dot product that fits on one analog array. An error that the tiles share
then cancels in their sum. If the readout is exact, the results do not change. The node keeps the
source model's weights, and its attribute `alternate` says that the array holds odd tiles negated.
"""

import onnx_ir as ir

from capmin_compiler.ops import nodes


class AlternateTiles(ir.passes.InPlacePass):
    """This pass sets `alternate` on every sub-MAC node. The layers must already be lowered."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Mark every sub-MAC node of the model as alternating."""
        lowered = [node for node in model.graph if node.domain == nodes.DOMAIN]
        for node in lowered:
            node.attributes["alternate"] = ir.AttrInt64("alternate", 1)
        return ir.passes.PassResult(model, modified=bool(lowered))
