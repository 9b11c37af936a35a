"""Makes every second tile of each sub-MAC node hold negated weights, and subtracts its result.

An error that tiles share then cancels in their sum. With an exact readout nothing changes. The
node keeps the source's weights, and its attribute `alternate` says how the array holds them.
"""

import onnx_ir as ir

from capmin_compiler.ops import nodes


class AlternateTiles(ir.passes.InPlacePass):
    """Requires lowered layers."""

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        lowered = [node for node in model.graph if node.domain == nodes.DOMAIN]
        for node in lowered:
            node.attributes["alternate"] = ir.AttrInt64("alternate", 1)
        return ir.passes.PassResult(model, modified=bool(lowered))
