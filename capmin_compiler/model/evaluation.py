"""The one scoring loop: a lot's chips, in every condition, on samples whose answers are known."""

import hashlib
import statistics
import time
import warnings
import zlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import asdict, dataclass, field
from itertools import zip_longest
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.statistics import share_interval
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.marking import Array, Key, Marker, Marks
from capmin_compiler.model.scoring import Measure
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.runtime.executor import Result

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
    Those that give all samples `one_class` reach no target.
    """

    accuracies: tuple[float, ...]
    samples: int
    backend: str
    seconds: float
    conditions: tuple[InCondition, ...] = ()
    same_outputs: bool = False
    marks: Marks = field(default_factory=lambda: np.zeros(0), repr=False, compare=False)
    measure: Measure = "accuracy"
    one_class: tuple[bool, ...] = ()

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

    def meeting(self, accuracy: float) -> int:
        pairs = zip_longest(self.accuracies, self.one_class)
        return sum(found >= accuracy and not same for found, same in pairs)

    def share_meeting(self, accuracy: float) -> float | None:
        """The share of repeats, or of chips, that reach this accuracy."""
        if not self.accuracies:
            return None
        return self.meeting(accuracy) / len(self.accuracies)

    def yield_interval(self, accuracy: float) -> tuple[float, float] | None:
        """The 95% confidence interval of `share_meeting`, over the chips that might be made."""
        if not self.accuracies:
            return None
        return share_interval(self.meeting(accuracy), len(self.accuracies))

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
        if any(self.one_class):
            doubts.append(
                f"{sum(self.one_class)} of {len(self.accuracies)} repeats give every sample one"
                " class, and count as failed whatever they score."
            )
        for doubt in doubts:
            warnings.warn(doubt, CapminWarning, stacklevel=2)
        return target_of(float(np.mean(reference)), budget), loss

    def _repr_html_(self) -> str:
        from capmin_compiler.reports.notebook import evaluation_html

        return evaluation_html(self)

    def to_json(self, target: float | None, loss: Loss | None = None) -> dict[str, Any]:
        share = None if target is None else self.share_meeting(target)
        return {
            "accuracy": self.accuracy,
            "accuracies": self.accuracies,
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
        }


def target_of(reference: float, budget: float) -> float:
    """The accuracy that loses `budget` points, with room for the rounding of that difference."""
    return reference - budget / 100 - 1e-12


@dataclass(frozen=True)
class _Pass:
    marks: Marks
    checksum: tuple[int, ...]
    one_class: bool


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


@dataclass
class Variety:
    """Of answers that come batch by batch: the first sample that differs from sample 0."""

    first: Array | None = None
    first_other: int | None = None

    def add(self, answers: Array, start: int = 0) -> Self:
        if self.first_other is None and len(answers):
            self.first = answers[0] if self.first is None else self.first
            others = np.flatnonzero((answers != self.first).any(axis=1))
            self.first_other = start + int(others[0]) if len(others) else None
        return self


@dataclass
class Exam:
    """Samples and the `key` of their right answers. From labels, it is made with the first batch.

    Without either they run, and nothing is marked.
    """

    samples: Samples
    engine: Engine
    key: Key | None = None

    @classmethod
    def of(cls, samples: Samples, engine: Engine, source: LoweredModel | None = None) -> Self:
        """The answers are the labels or, without any, what a `source` model says."""
        if samples.answers is not None or source is None:
            return cls(samples, engine)
        marker, parts = None, []
        for result in engine.stream(source, samples):
            y = result.outputs[source.scorer.index]
            marker = marker or Marker.unlabelled(source, y, samples.name)
            parts.append(marker.answers(y))
        assert marker is not None
        return cls(samples, engine, Key(marker, np.concatenate(parts)))

    @property
    def is_marked(self) -> bool:
        return self.key is not None or self.samples.answers is not None

    @property
    def measure(self) -> Measure:
        return self.key.marker.measure if self.key else "accuracy"

    @property
    def first_other_class(self) -> int | None:
        """Among the right answers."""
        classes = self.key and self.measure == "accuracy"
        return Variety().add(self.key.truth).first_other if self.key and classes else None

    def batches(
        self, model: LoweredModel, noise: Noise = Noise()
    ) -> Iterator[tuple[Result, Array, Marks]]:
        """With the model's answers, and their marks."""
        for result in self.engine.stream(model, self.samples, noise):
            if not self.is_marked:
                yield result, np.zeros(0), np.zeros(0)
                continue
            y = result.outputs[model.scorer.index]
            self.key = self.key or Key.of_labels(model, y, self.samples)
            answers = self.key.marker.answers(y)
            yield result, answers, self.key.marks(answers, result.samples)

    def marks(self, model: LoweredModel, noise: Noise = Noise()) -> Marks:
        return np.concatenate([marks for _, _, marks in self.batches(model, noise)])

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
        table, outputs, marks = [], set(), np.zeros(len(self.samples) * self.is_marked)
        one_class = []
        for run in range(runs):
            models, noise = lot.draw(seed + run)
            found: list[_Pass] = []
            for model in models:
                key = _tables_of(model, lot.model)
                done = (run * len(models) + len(found)) * len(self.samples)
                one = passes.get(key) or self._pass(model, noise, on_outputs, done, steps)
                if key and len(passes) < _MOST_PASSES_KEPT:
                    passes[key] = one
                found.append(one)
                on_outputs = None
            outputs.add(tuple(one.checksum for one in found))
            if self.is_marked:
                one_class.append(any(one.one_class for one in found))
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
            measure=self.measure,
            one_class=tuple(one_class),
        )

    def _pass(
        self, model: LoweredModel, noise: Noise, on_outputs: OnOutputs | None, done: int, steps: int
    ) -> _Pass:
        parts, checksums = [], [0] * len(model.graph().outputs)
        variety = Variety()
        for result, answers, marks in self.batches(model, noise):
            parts.append(marks)
            variety.add(answers, result.samples.start)
            checksums = [
                zlib.crc32(y.tobytes(), x) for y, x in zip(result.outputs, checksums, strict=True)
            ]
            if on_outputs:
                on_outputs(result.outputs)
            self.engine.progress("Simulating", done + result.samples.stop, steps)
        one_class = variety.first_other is None and self.first_other_class is not None
        return _Pass(np.concatenate(parts), tuple(checksums), one_class)
