"""The one scoring loop: a lot's chips, in every condition, on samples whose answers are known."""

import statistics
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.statistics import share_interval
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.engine import Engine, classes_of
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.runtime.executor import Result

Marks = NDArray[np.float64]
"""What each sample scores, with 1 for right. Their mean is the accuracy."""


@dataclass(frozen=True)
class Evaluation:
    """`accuracies` holds a fraction for each repeat, and is empty if the data has no labels."""

    accuracies: tuple[float, ...]
    samples: int
    backend: str
    seconds: float

    @property
    def accuracy(self) -> float | None:
        return statistics.fmean(self.accuracies) if self.accuracies else None

    @property
    def spread(self) -> float | None:
        """The sample standard deviation over the repeats."""
        return statistics.stdev(self.accuracies) if len(self.accuracies) > 1 else None

    @property
    def worst(self) -> float | None:
        return min(self.accuracies, default=None)

    def share_meeting(self, accuracy: float) -> float | None:
        """The share of repeats, or of chips, that reach this accuracy."""
        if not self.accuracies:
            return None
        return statistics.fmean(found >= accuracy for found in self.accuracies)

    def yield_interval(self, accuracy: float) -> tuple[float, float] | None:
        """The 95% confidence interval of `share_meeting`, over the chips that might be made."""
        if not self.accuracies:
            return None
        return share_interval(sum(x >= accuracy for x in self.accuracies), len(self.accuracies))

    def to_json(self, target: float | None) -> dict[str, Any]:
        share = None if target is None else self.share_meeting(target)
        return {
            "accuracy": self.accuracy,
            **asdict(self),
            "accuracy_std": self.spread,
            "accuracy_worst": self.worst,
            "target_accuracy": target,
            "share_meeting_target": share,
            "yield": share,
            "yield_interval": None if target is None else self.yield_interval(target),
        }


def target_of(reference: float, budget: float) -> float:
    """The accuracy that loses `budget` points, with room for the rounding of that difference."""
    return reference - budget / 100 - 1e-12


@dataclass(frozen=True)
class Exam:
    """Samples and their right answers. Without `truth` they run, and nothing is marked."""

    samples: Samples
    truth: NDArray[np.int64] | None
    engine: Engine

    @classmethod
    def of(cls, samples: Samples, engine: Engine, source: LoweredModel | None = None) -> Self:
        """The answers are the labels or, without any, what a `source` model says."""
        if samples.labels is None and source:
            return cls(samples, engine.predictions(source, samples), engine)
        return cls(samples, samples.labels, engine)

    def batches(
        self, model: LoweredModel, noise: Noise = Noise()
    ) -> Iterator[tuple[Result, Marks]]:
        for result in self.engine.stream(model, self.samples, noise):
            if self.truth is None:
                yield result, np.zeros(0)
            else:
                yield (
                    result,
                    1.0 * (classes_of(result, self.samples, model) == self.truth[result.samples]),
                )

    def marks(self, model: LoweredModel, noise: Noise = Noise()) -> Marks:
        return np.concatenate([marks for _, marks in self.batches(model, noise)])

    def accuracy(self, model: LoweredModel) -> float:
        return float(self.marks(model).mean())

    def evaluate(
        self,
        lot: Lot,
        seed: int = 0,
        repeats: int = 1,
        on_outputs: Callable[[list[NDArray[Any]]], None] | None = None,
    ) -> Evaluation:
        """Repeat i is the chip of `seed + i`, at its worst. Equal repeats count once."""
        runs, count = repeats if lot.repeats_differ else 1, len(self.samples)
        started, accuracies = time.perf_counter(), []
        for run in range(runs):
            (model,), noise = lot.draw(seed + run)
            total = 0.0
            for result, marks in self.batches(model, noise):
                total += marks.sum()
                if on_outputs and run == 0:
                    on_outputs(result.outputs)
                self.engine.progress("Simulating", run * count + result.samples.stop, runs * count)
            accuracies += [] if self.truth is None else [float(total) / count]
        seconds = time.perf_counter() - started
        return Evaluation(tuple(accuracies), count, self.engine.backend.name, seconds)
