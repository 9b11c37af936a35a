"""This pass rounds a model's real-valued inputs to a few bits, as `--input-bits` asks.

Each input is rounded to the nearest of 2^bits evenly spaced values, which span its range. A value
outside the range becomes the nearest end. The first layer then multiplies narrower numbers, which
takes less energy.
"""

from collections.abc import Sequence

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.editing import ExpressionBuilder
from capmin_compiler.passes.input_quantisers import QuantisedInput


class QuantiseInputs(ir.passes.InPlacePass):
    """This pass puts a quantiser of `bits` bits behind each of the given inputs."""

    def __init__(self, bits: int, inputs: Sequence[QuantisedInput]) -> None:
        super().__init__()
        self._steps = 2**bits - 1
        self._inputs = {one.name: one for one in inputs}

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Make every reader of those inputs read their rounded values."""
        for value in model.graph.inputs:
            if wanted := self._inputs.get(value.name or ""):
                self._quantise(model.graph, value, wanted)
        return ir.passes.PassResult(model, modified=bool(self._inputs))

    def _quantise(self, graph: ir.Graph, value: ir.Value, wanted: QuantisedInput) -> None:
        assert value.dtype is not None
        readers = list(value.uses())
        placeholder = ir.node("Identity", [value])
        result = placeholder.outputs[0]
        result.name, result.type, result.shape = wanted.result, value.type, value.shape
        graph.insert_before(graph[0], placeholder)
        for node, index in readers:
            node.replace_input_with(index, result)

        op = ExpressionBuilder(placeholder)
        whole = value.dtype.is_integer()
        dtype = np.float32 if whole else value.dtype.numpy()
        step, low, zero, steps, half = (
            op.constant(number, dtype)
            for number in (
                (wanted.high - wanted.low) / self._steps,
                wanted.low,
                0,
                self._steps,
                0.5,
            )
        )
        x = op("Cast", value, to=ir.DataType.FLOAT) if whole else value
        x = op("Sub", x, low) if wanted.low else x
        x = op("Mul", op("Clip", op("Round", op("Div", x, step)), zero, steps), step)
        x = op("Add", x, low) if wanted.low else x
        op.finish(op.cast(op("Add", x, half)) if whole else x)
