"""These records hold a design's results: its accuracy on each chip, its loss and its yield."""

import statistics
import warnings
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from capmin_compiler.common.notebook import ShownInNotebooks
from capmin_compiler.common.statistics import share_interval
from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.options import Measure
from capmin_compiler.simulation.metrics import Scores
from capmin_compiler.simulation.yields import count_good, target_of


@dataclass(frozen=True)
class Reference:
    """Holds the source model's results, from which a design's loss is counted.

    Attributes:
        accuracy: Its accuracy, as a fraction.
        scores: Its per-sample scores, or None if it could not be run.
        on_other_samples: Whether it was scored on other samples than the design is.
    """

    accuracy: float
    scores: Scores | None = None
    on_other_samples: bool = False


@dataclass(frozen=True)
class ConditionResult:
    """Holds a design's accuracies at one temperature and supply.

    Attributes:
        temperature: The temperature in °C.
        supply: The supply voltage, as a share of the nominal one.
        accuracies: Each repeat's accuracy, as a fraction.
    """

    temperature: float
    supply: float
    accuracies: tuple[float, ...]


@dataclass(frozen=True)
class Loss:
    """Says how much accuracy a design loses against the source model.

    Attributes:
        points: The mean loss. A point is 1% of accuracy, or 0.01 of R².
        error: Its standard error over the samples, in points.
    """

    points: float
    error: float


@dataclass(frozen=True)
class Evaluation(ShownInNotebooks):
    """Holds the scores of one design in one scenario.

    Attributes:
        accuracies: Each repeat's accuracy in its worst condition, as a fraction. It is empty if
            there was nothing to score against.
        samples: The number of samples.
        backend: The back end that ran them.
        seconds: How long that took.
        conditions: The accuracies in each temperature and supply.
        same_outputs: Whether several repeats were run and all gave the same outputs.
        scores: Each sample's score, as the mean over the repeats in their worst conditions.
        measure: Whether the accuracies are shares of right classes, or R².
        one_class: For each repeat, whether it gave every sample the same class.
        of_chips: Whether each repeat was another chip, and not only another run.
        labelled: Whether the samples had labels.
        classes: The names of the classes, if the labels came as names.
        target_accuracy: The accuracy that a good chip must reach, if one was asked for.
        loss: The mean loss against the source model, if a budget was given.
        exact_accuracy: The source model's accuracy, if it was asked for or a budget was given.
    """

    accuracies: tuple[float, ...]
    samples: int
    backend: str
    seconds: float
    conditions: tuple[ConditionResult, ...] = ()
    same_outputs: bool = False
    scores: Scores = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)
    measure: Measure = "accuracy"
    one_class: tuple[bool, ...] = ()
    of_chips: bool = False
    labelled: bool = True
    classes: tuple[str, ...] | None = None
    target_accuracy: float | None = None
    loss: Loss | None = None
    exact_accuracy: float | None = None

    @property
    def accuracy(self) -> float | None:
        """Return the mean accuracy over the repeats, or None if nothing was scored."""
        return statistics.fmean(self.accuracies) if self.accuracies else None

    @property
    def spread(self) -> float | None:
        """Return the sample standard deviation of the accuracies, or None for fewer than two."""
        return statistics.stdev(self.accuracies) if len(self.accuracies) > 1 else None

    @property
    def worst(self) -> float | None:
        """Return the lowest accuracy of any repeat, or None if nothing was scored."""
        return min(self.accuracies, default=None)

    def meeting(self, accuracy: float) -> int:
        """Return how many repeats reach this accuracy without giving every sample one class."""
        return count_good(self.accuracies, self.one_class, accuracy)

    def share_meeting(self, accuracy: float) -> float | None:
        """Return the share of repeats that reach this accuracy. For chips, that is the yield."""
        if not self.accuracies:
            return None
        return self.meeting(accuracy) / len(self.accuracies)

    def yield_interval(self, accuracy: float) -> tuple[float, float] | None:
        """Return the 95% confidence interval of `share_meeting` among all possible chips."""
        if not self.accuracies:
            return None
        return share_interval(self.meeting(accuracy), len(self.accuracies))

    def repeated(self, times: int) -> Self:
        """Return the evaluation of a design without variation, as if it were run `times` times."""
        conditions = tuple(replace(x, accuracies=x.accuracies * times) for x in self.conditions)
        return replace(
            self,
            accuracies=self.accuracies * times,
            conditions=conditions,
            one_class=self.one_class * times,
        )

    def against(self, reference: Reference, budget: float) -> Self:
        """Return the evaluation with its loss, and with the target that `budget` points allow.

        It warns of whatever makes the yield doubtful.
        """
        before = reference.accuracy if reference.scores is None else reference.scores
        lost = 100 * (before - self.scores)
        loss = Loss(float(lost.mean()), float(lost.std() / np.sqrt(len(lost))))
        messages = []
        if abs(loss.points - budget) < 2 * loss.error:
            messages.append(
                f"The loss of {loss.points:.2f} ± {loss.error:.2f} points lies within two standard"
                f" errors of the budget of {budget:g}, so other samples may give another yield."
            )
        if self.same_outputs:
            messages.append(
                f"All {len(self.accuracies)} repeats give the same outputs, so they are one result"
                " and no yield. Give the circuit errors that no trim removes, such as"
                " pattern_sigma."
            )
        if any(self.one_class):
            messages.append(
                f"{sum(self.one_class)} of {len(self.accuracies)} repeats give every sample one"
                " class, and count as failed whatever they score."
            )
        for message in messages:
            warnings.warn(message, CapminWarning, stacklevel=2)
        target = target_of(reference.accuracy, budget)
        exact = None if reference.on_other_samples else reference.accuracy
        return replace(self, target_accuracy=target, loss=loss, exact_accuracy=exact)

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc run --json` prints."""
        target = self.target_accuracy
        loss = self.loss
        share = None if target is None else self.share_meeting(target)
        return {
            "accuracy": self.accuracy,
            "accuracies": self.accuracies,
            "exact_accuracy": self.exact_accuracy,
            "measure": self.measure,
            "samples": self.samples,
            "backend": self.backend,
            "seconds": self.seconds,
            "conditions": list(map(asdict, self.conditions)),
            "same_outputs": self.same_outputs,
            "loss": loss and loss.points,
            "loss_error": loss and loss.error,
            "accuracy_std": self.spread,
            "accuracy_worst": self.worst,
            "target_accuracy": target,
            "share_meeting_target": share,
            "yield": share,
            "yield_interval": None if target is None else self.yield_interval(target),
            "classes": self.classes,
        }
