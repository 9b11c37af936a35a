"""This module records which inputs `--input-bits` has rounded, and can undo that rounding.

It is apart from the pass, so that running a model does not need to import the passes' library.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from onnx import ModelProto, helper


@dataclass(frozen=True)
class QuantisedInput:
    """Says over which range one input of a model is quantised.

    Attributes:
        name: The input's name.
        low: The lowest of the values that it is rounded to.
        high: The highest.
    """

    name: str
    low: float
    high: float

    @property
    def result(self) -> str:
        """Return the name of the tensor that holds the rounded input."""
        return f"{self.name}/quantised"


def without_quantisers(model: ModelProto, inputs: Sequence[QuantisedInput]) -> ModelProto:
    """Return a copy of the model in which these inputs pass their quantisers unchanged."""
    result = ModelProto()
    result.CopyFrom(model)
    names = {one.result: one.name for one in inputs}
    for node in result.graph.node:
        if name := names.get(node.output[0]):
            node.CopyFrom(helper.make_node("Identity", [name], [node.output[0]], node.name))
    return result
