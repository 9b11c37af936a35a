"""What retraining aims at: the source model's outputs, and the labels if there are any."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lowered import LoweredModel

_SQUASHING = ("ArgMax", "Cast", "Identity", "LogSoftmax", "Sigmoid", "Softmax", "TopK")
_SOFTER = 2.0
"""The teacher's scores are divided by this much more, so that its second choices count."""

_CONFIDENCE = 0.9
_FITTED_ON = 5000


def scores_of(model: LoweredModel) -> str:
    """The value that holds the model's scores before any softmax."""
    graph = model.graph()
    name = model.scorer.output
    while (node := graph.producers.get(name)) is not None and node.op_type in _SQUASHING:
        name = node.input[0]
    return name


def outputs_of(model: LoweredModel, samples: Samples, engine: Engine) -> Tensor:
    results = engine.stream(model, samples, outputs=[scores_of(model)], task="Running the teacher")
    return torch.from_numpy(np.concatenate([r.outputs[0] for r in results])).float()


def _temperature(scores: Tensor, labels: Tensor | None) -> float:
    """What turns scores into the logits that fit the labels, or are as sure as a usual model."""
    tried = (scores.std(dim=1).mean().clamp_min(1e-12) * torch.logspace(-2, 1, 60)).tolist()
    if labels is None:
        return float(
            min(
                tried,
                key=lambda t: abs(float((scores / t).softmax(1).amax(1).mean()) - _CONFIDENCE),
            )
        )
    return float(min(tried, key=lambda t: float(functional.cross_entropy(scores / t, labels))))


@dataclass(frozen=True)
class Teacher:
    """Without a `temperature`, the outputs are not class scores, and are matched as they are."""

    outputs: Tensor
    labels: Tensor | None
    temperature: float | None
    distillation: float
    variance: float

    @classmethod
    def of(cls, outputs: Tensor, labels: NDArray[np.int64] | None, distillation: float) -> Self:
        variance = float(outputs[:_FITTED_ON].var()) or 1.0
        if max(outputs.shape[1:], default=1) != outputs[0].numel():
            return cls(outputs, None, None, 1.0, variance)
        scores, truth = _as_scores(outputs), None if labels is None else torch.from_numpy(labels)
        temperature = _temperature(
            scores[:_FITTED_ON], None if truth is None else truth[:_FITTED_ON]
        )
        return cls(scores, truth, temperature, 1.0 if truth is None else distillation, variance)

    def loss(self, outputs: Tensor, rows: NDArray[np.int64]) -> Tensor:
        wanted = self.outputs[rows].to(outputs.device)
        if self.temperature is None:
            return functional.mse_loss(outputs.reshape(wanted.shape), wanted) / self.variance
        logits = _as_scores(outputs) / self.temperature
        soft = (wanted / (_SOFTER * self.temperature)).softmax(1)
        apart = functional.kl_div((logits / _SOFTER).log_softmax(1), soft, reduction="batchmean")
        loss = self.distillation * _SOFTER**2 * apart
        if self.labels is None:
            return loss
        labels = self.labels[rows].to(outputs.device)
        return loss + (1 - self.distillation) * functional.cross_entropy(logits, labels)

    def merit(self, outputs: Tensor, rows: NDArray[np.int64]) -> float:
        """The accuracy; without labels the agreement; for other outputs the variance explained."""
        if self.temperature is None:
            return 1 - float(self.loss(outputs, rows))
        truth = self.outputs[rows].argmax(1) if self.labels is None else self.labels[rows]
        return float((_as_scores(outputs).argmax(1) == truth).double().mean())


def _as_scores(outputs: Tensor) -> Tensor:
    """One logit stands against a score of 0 for the first class."""
    scores = outputs.reshape(len(outputs), -1)
    return functional.pad(scores, (1, 0)) if scores.shape[1] == 1 else scores
