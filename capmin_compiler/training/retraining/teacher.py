"""Defines the retraining loss, from the source model's outputs and the labels, if there are any.

The source model is the *teacher*: the retrained model learns to match its outputs, which is known
as knowledge distillation.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.scoring import is_time_series
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.metrics import GroundTruth, Metric

_SOFTER = 2.0
"""The distillation temperature. It softens the logits, so that runner-up classes count."""

_CONFIDENCE = 0.9
_FITTED_ON = 5000


def outputs_of(model: LoweredModel, name: str, samples: Samples, engine: Engine) -> Tensor:
    """Simulate the model on the samples, and return the values of the tensor `name`."""
    results = engine.stream(model, samples, outputs=[name], task="Running the teacher")
    return torch.from_numpy(np.concatenate([r.outputs[0] for r in results])).float()


def _temperature(scores: Tensor, labels: Tensor | None) -> float:
    """Return the divisor that turns a model's scores into calibrated logits.

    With labels it minimises the cross-entropy. Without them it brings the mean probability of the
    top class nearest to 0.9, as in a typical model.
    """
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
    """Holds the training targets, and computes the loss against them.

    Attributes:
        metric: How outputs are interpreted, such as classes or quantities.
        outputs: The source model's outputs: class scores along axis 1, or quantities.
        labels: The ground truth, or None if the data has no labels.
        temperature: The divisor that turns class scores into logits. It is None for quantities.
        distillation: The share of the loss that comes from `outputs`. It is 1 without labels.
        variances: The variance of each quantity, by which its squared error is divided.
    """

    metric: Metric
    outputs: Tensor
    labels: Tensor | None
    temperature: float | None
    distillation: float
    variances: Tensor

    @classmethod
    def of(
        cls, outputs: Tensor, ground_truth: GroundTruth, labelled: bool, distillation: float
    ) -> Self:
        """Build a teacher from the source model's outputs, and fit its temperature."""
        metric = ground_truth.metric
        outputs = _by_class_and_place(outputs, ground_truth.metric)
        share = distillation if labelled else 1.0
        if metric.form == "values":
            labels = torch.from_numpy(ground_truth.truth).float() if labelled else None
            return cls(
                metric, outputs, labels, None, share, torch.tensor(ground_truth.variances).float()
            )
        labels = torch.from_numpy(ground_truth.truth).long() if labelled else None
        rows = slice(max(1, _FITTED_ON // outputs.shape[2]))
        temperature = _temperature(outputs[rows], None if labels is None else labels[rows])
        return cls(metric, outputs, labels, temperature, share, torch.ones(1))

    def loss(self, outputs: Tensor, rows: NDArray[np.int64]) -> Tensor:
        """Return the loss of a batch's outputs. `rows` are the indices of its samples.

        For quantities it is the normalised squared error. For classes it is a weighted sum of the
        KL divergence from the teacher and the cross-entropy with the labels.
        """
        found = _by_class_and_place(outputs, self.metric)
        wanted = self.outputs[rows].to(outputs.device)
        labels = None if self.labels is None else self.labels[rows].to(outputs.device)
        if self.temperature is None:
            aim = wanted if labels is None else torch.lerp(labels, wanted, self.distillation)
            return ((found - aim).square() / self.variances.to(found.device)).mean()
        logits = found / self.temperature
        soft = (wanted / (_SOFTER * self.temperature)).softmax(1)
        apart = functional.kl_div((logits / _SOFTER).log_softmax(1), soft, reduction="batchmean")
        loss = self.distillation * _SOFTER**2 * apart / logits.shape[2]
        if labels is None:
            return loss
        return loss + (1 - self.distillation) * functional.cross_entropy(logits, labels)


def _by_class_and_place(outputs: Tensor, metric: Metric) -> Tensor:
    """Reshape outputs to [sample, quantity] or to [sample, class, position].

    A single yes-or-no logit becomes two classes, with a logit of 0 for "no".
    """
    flat = outputs.reshape(len(outputs), -1)
    if metric.form == "values":
        return flat
    if metric.form == "places":
        scores = outputs.movedim(metric.axis or 1, 1)
        return scores.reshape(*scores.shape[:2], -1)
    if metric.form == "flags" or flat.shape[1] == 1:
        return functional.pad(flat[:, None], (0, 0, 1, 0))
    scores = outputs.sum(1) if is_time_series(outputs.shape) else outputs
    return scores.reshape(len(scores), -1, 1)
