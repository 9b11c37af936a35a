"""From a model's outputs to classes: which output counts, and what its numbers are."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.errors import DataError, ModelError, OptionError, require, suggestion
from capmin_compiler.runtime.graph import Graph

_RESHAPING = ("Cast", "Flatten", "Gather", "Identity", "Reshape", "Slice", "Squeeze", "Unsqueeze")
_PROBABILITIES = ("HardSigmoid", "Sigmoid", "Softmax")


@dataclass(frozen=True)
class Scorer:
    """`kind` is what the graph shows of the output: a `class`, a `probability`, or any `scores`."""

    index: int
    output: str
    kind: Literal["class", "probability", "scores"]

    @classmethod
    def of(cls, graph: Graph, output: str | None = None) -> "Scorer":
        """By default the first output or, if that is TopK's values, its indices."""
        if output is None:
            output, node = graph.outputs[0], graph.producers.get(graph.outputs[0])
            if node is not None and node.op_type == "TopK" and node.output[1] in graph.outputs:
                output = node.output[1]
        elif output not in graph.outputs:
            hint = suggestion(output, graph.outputs, f"Choose from {list(graph.outputs[:12])}.")
            raise OptionError(f"--score: the model has no output {output!r}. {hint}")
        name = output
        while (node := graph.producers.get(name)) is not None and node.op_type in _RESHAPING:
            name = node.input[0]
        op_type, index = "" if node is None else node.op_type, graph.outputs.index(output)
        if op_type in ("ArgMax", "ArgMin") or (
            node and op_type == "TopK" and name == node.output[1]
        ):
            return cls(index, output, "class")
        return cls(index, output, "probability" if op_type in _PROBABILITIES else "scores")

    def class_count(self, y: NDArray[Any]) -> int | None:
        """None where the output is already a class."""
        if self.kind == "class" or (y[0].size == 1 and y.dtype.kind in "iu"):
            return None
        return max(2, y[0].size)

    def classes(self, y: NDArray[Any], model: str, data: str) -> NDArray[np.int64]:
        scores = y.reshape(len(y), -1)
        require(
            scores.shape[1] in (1, *y.shape[1:]),
            f"{data}: the model's output {self.output!r} has the shape {list(y.shape[1:])}, which"
            " is not one score per class, so there is no accuracy. Choose another with --score, or"
            " run it on data without labels, and with --output.",
            DataError,
        )
        require(
            not np.isnan(scores).any(),
            f"{model}: The output holds NaN, so there is no accuracy. Check the model's BatchNorm"
            " statistics and the scale of the data.",
            ModelError,
        )
        if self.class_count(y) is None:
            return scores[:, 0].astype(np.int64)
        if scores.shape[1] == 1:
            return (scores[:, 0] > (0.5 if self.kind == "probability" else 0)).astype(np.int64)
        return np.asarray(scores.argmax(axis=1))
