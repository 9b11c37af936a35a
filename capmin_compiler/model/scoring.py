"""This module chooses the output of a model that is scored, and turns it into classes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.errors import DataError, ModelError, OptionError, require, suggestion
from capmin_compiler.runtime.graph import Graph

_RESHAPING = (
    *("Cast", "Flatten", "Gather", "Identity", "Reshape", "Slice", "Squeeze", "Transpose"),
    "Unsqueeze",
)
_RECORDING = ("Concat", "ConcatFromSequence", "Loop", "Scan")
_PROBABILITIES = ("HardSigmoid", "Sigmoid", "Softmax")
_SQUASHING = ("ArgMax", "Cast", "Identity", "LogSoftmax", "Sigmoid", "Softmax", "TopK")


def is_time_series(shape: Sequence[int]) -> bool:
    """Return whether an output of this shape may be a time series, [sample, time, class]."""
    return len([size for size in shape[1:] if size > 1]) == 2 and shape[1] > 1


def logits_name(graph: Graph, output: str) -> str:
    """Return the name of the tensor that holds an output's scores, before any softmax or ArgMax."""
    while (node := graph.producers.get(output)) and node.op_type in _SQUASHING:
        output = node.input[0]
    return output


@dataclass(frozen=True)
class Scorer:
    """Turns one of a model's outputs into predicted classes.

    Attributes:
        index: The output's position among the model's outputs.
        output: The output's name.
        kind: What the output holds, judged by the op that computes it. It is "class" for class
            indices, "probability" after an op such as Softmax, and otherwise "scores".
        joined: Whether the output is joined from parts, as by Concat or Loop. It may then be a time
            series.
    """

    index: int
    output: str
    kind: Literal["class", "probability", "scores"]
    joined: bool = False

    @classmethod
    def of(cls, graph: Graph, output: str | None = None) -> "Scorer":
        """Return the scorer for the output of this name.

        The default is the first output. If that holds TopK's values, and TopK's indices are an
        output too, the indices are taken.
        """
        if output is None:
            output = graph.outputs[0]
            node = graph.producers.get(graph.outputs[0])
            if node is not None and node.op_type == "TopK" and node.output[1] in graph.outputs:
                output = node.output[1]
        elif output not in graph.outputs:
            hint = suggestion(output, graph.outputs, f"Choose from {list(graph.outputs[:12])}.")
            raise OptionError(f"--score: the model has no output {output!r}. {hint}")
        name = output
        while (node := graph.producers.get(name)) is not None and node.op_type in _RESHAPING:
            name = node.input[0]
        op_type = "" if node is None else node.op_type
        index = graph.outputs.index(output)
        if op_type in ("ArgMax", "ArgMin") or (
            node and op_type == "TopK" and name == node.output[1]
        ):
            return cls(index, output, "class")
        kind: Any = "probability" if op_type in _PROBABILITIES else "scores"
        return cls(index, output, kind, op_type in _RECORDING)

    @property
    def threshold(self) -> float:
        """Return the value above which a single score predicts the positive class."""
        return 0.5 if self.kind == "probability" else 0.0

    def scores(self, y: NDArray[Any]) -> NDArray[Any]:
        """Return the output as [sample, class]. A time series is first summed over time."""
        if is_time_series(y.shape) and self.kind != "class":
            y = y.sum(axis=1, dtype=np.float64)
        return y.reshape(len(y), -1)

    def class_count(self, y: NDArray[Any]) -> int | None:
        """Return the number of classes, or None if the output already holds class indices."""
        if self.kind == "class" or (y[0].size == 1 and y.dtype.kind in "iu"):
            return None
        return max(2, self.scores(y[:1]).size)

    def classes(self, y: NDArray[Any], model: str, data: str) -> NDArray[np.int64]:
        """Return each sample's predicted class. `model` and `data` are names for error messages."""
        scores = self.scores(y)
        require(
            scores.shape[1] in (1, *y.shape[1:]),
            f"{data}: the model's output {self.output!r} has the shape {list(y.shape[1:])}, which"
            " is not one score per class, so there is no accuracy. Choose another with --score, or"
            " give labels of its shape.",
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
            return (scores[:, 0] > self.threshold).astype(np.int64)
        return np.asarray(scores.argmax(axis=1))
