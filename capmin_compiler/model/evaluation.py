"""The one scoring loop: a lot's chips, in every condition, on samples whose answers are known."""

import hashlib
import statistics
import time
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import asdict, dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.statistics import share_interval
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.engine import Engine, classes_of
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.runtime.executor import Result

Marks = NDArray[np.float64]
"""What each sample scores, with 1 for right. Their mean is the accuracy."""

OnOutputs = Callable[[list[NDArray[Any]]], None]

_MOST_PASSES_KEPT = 32


@dataclass(frozen=True)
class InCondition:
    temperature: float
    supply: float
    accuracies: tuple[float, ...]


@dataclass(frozen=True)
class Loss:
    """In points, with its standard error over the samples."""

    points: float
    error: float


@dataclass(frozen=True)
class Evaluation:
    """`accuracies` holds a fraction for each repeat, and is empty if the data has no labels.

    A repeat counts with the worst of its `conditions`. `marks` are the mean over the repeats.
    """

    accuracies: tuple[float, ...]
    samples: int
    backend: str
    seconds: float
    conditions: tuple[InCondition, ...] = ()
    same_outputs: bool = False
    marks: Marks = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)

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

    def against(self, reference: Marks | float, budget: float) -> tuple[float, Loss]:
        """The target accuracy and the loss, from the source's marks or its recorded accuracy."""
        lost = 100 * (reference - self.marks)
        loss = Loss(float(lost.mean()), float(lost.std() / np.sqrt(len(lost))))
        doubts = []
        if abs(loss.points - budget) < 2 * loss.error:
            doubts.append(
                f"The loss of {loss.points:.2f} ± {loss.error:.2f} points lies within two standard"
                f" errors of the budget of {budget:g}, so other samples may give another yield."
            )
        if self.same_outputs:
            doubts.append(
                f"All {len(self.accuracies)} repeats give the same outputs, so they are one result"
                " and no yield. Give the circuit errors that no trim removes, such as"
                " pattern_sigma."
            )
        for doubt in doubts:
            warnings.warn(doubt, CapminWarning, stacklevel=2)
        return target_of(float(np.mean(reference)), budget), loss

    def to_json(self, target: float | None, loss: Loss | None = None) -> dict[str, Any]:
        share = None if target is None else self.share_meeting(target)
        return {
            "accuracy": self.accuracy,
            "accuracies": self.accuracies,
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
        }


def target_of(reference: float, budget: float) -> float:
    """The accuracy that loses `budget` points, with room for the rounding of that difference."""
    return reference - budget / 100 - 1e-12


@dataclass(frozen=True)
class _Pass:
    marks: Marks
    checksum: tuple[int, ...]


def _tables_of(chip: LoweredModel, design: LoweredModel) -> Hashable:
    """Chips and conditions with equal keys give equal outputs. None if draws or faults decide."""
    key: list[Hashable] = []
    for layer, designed in zip(chip.layers, design.layers, strict=True):
        tables = layer.neurons or layer.readout
        if (
            chip.has_random_ops
            or layer.weights is not designed.weights
            or not tables.is_deterministic
        ):
            return None
        arrays = (
            tables.cumulative,
            tables.fixed_values,
            layer.neurons and layer.neurons.assignment,
        )
        key.append(
            hashlib.sha256(
                b"".join(np.asarray(0 if x is None else x).tobytes() for x in arrays)
            ).digest()
        )
    return tuple(key)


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
        on_outputs: OnOutputs | None = None,
    ) -> Evaluation:
        """Repeat i is the chip of `seed + i`, at its worst. Equal repeats count once."""
        runs, started = repeats if lot.repeats_differ else 1, time.perf_counter()
        steps, passes = runs * len(lot.conditions) * len(self.samples), dict[Hashable, _Pass]()
        table, outputs, marks = [], set(), np.zeros(0 if self.truth is None else len(self.samples))
        for run in range(runs):
            models, noise = lot.draw(seed + run)
            found: list[_Pass] = []
            for model in models:
                key, done = (
                    _tables_of(model, lot.model),
                    (run * len(models) + len(found)) * len(self.samples),
                )
                one = passes.get(key) or self._pass(model, noise, on_outputs, done, steps)
                if key and len(passes) < _MOST_PASSES_KEPT:
                    passes[key] = one
                found.append(one)
                on_outputs = None
            outputs.add(tuple(one.checksum for one in found))
            if self.truth is not None:
                table.append([float(one.marks.mean()) for one in found])
                marks += found[int(np.argmin(table[-1]))].marks / runs
        self.engine.progress("Simulating", steps, steps)
        conditions = [
            InCondition(condition.temperature, condition.supply, tuple(row[i] for row in table))
            for i, condition in enumerate(lot.conditions)
        ]
        return Evaluation(
            accuracies=tuple(map(min, table)),
            samples=len(self.samples),
            backend=self.engine.backend.name,
            seconds=time.perf_counter() - started,
            conditions=tuple(conditions),
            same_outputs=repeats > 1 and len(outputs) == 1,
            marks=marks,
        )

    def _pass(
        self, model: LoweredModel, noise: Noise, on_outputs: OnOutputs | None, done: int, steps: int
    ) -> _Pass:
        parts, checksums = [], [0] * len(model.graph().outputs)
        for result, marks in self.batches(model, noise):
            parts.append(marks)
            checksums = [
                zlib.crc32(y.tobytes(), x) for y, x in zip(result.outputs, checksums, strict=True)
            ]
            if on_outputs:
                on_outputs(result.outputs)
            self.engine.progress("Simulating", done + result.samples.stop, steps)
        return _Pass(np.concatenate(parts), tuple(checksums))
