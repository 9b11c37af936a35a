"""This module holds the loop that scores a model on samples, for each chip and condition."""

import hashlib
import time
import zlib
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.options import Measure
from capmin_compiler.runtime.executor import Result
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluation import ConditionResult, Evaluation
from capmin_compiler.simulation.metrics import AnyArray, GroundTruth, Metric, Scores
from capmin_compiler.simulation.population import ChipPopulation

OnOutputs = Callable[[list[NDArray[Any]]], None]

_MOST_PASSES_KEPT = 32


@dataclass(frozen=True)
class _Pass:
    """Holds the result of one pass over the samples, by one chip in one condition.

    Attributes:
        scores: The per-sample scores.
        checksum: A CRC-32 of each output, to tell whether two passes gave the same outputs.
        one_class: Whether every sample got the same class, although the ground truth has several.
    """

    scores: Scores
    checksum: tuple[int, ...]
    one_class: bool


def _tables_of(chip: LoweredModel, design: LoweredModel) -> Hashable:
    """Return a cache key of the chip's readout tables. Equal keys mean equal outputs.

    Return None if the outputs also depend on random draws or on faulty cells.
    """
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
class ClassTracker:
    """Finds the first sample whose prediction differs from sample 0's, batch by batch.

    It detects a chip that gives every sample the same class, which never counts as good.

    Attributes:
        first: The prediction for sample 0.
        first_other: The index of the first sample with another prediction, or None if there has
            been none so far.
    """

    first: AnyArray | None = None
    first_other: int | None = None

    def add(self, predictions: AnyArray, start: int = 0) -> Self:
        """Record a batch of predictions that begins at sample `start`, and return self."""
        if self.first_other is None and len(predictions):
            self.first = predictions[0] if self.first is None else self.first
            others = np.flatnonzero((predictions != self.first).any(axis=1))
            self.first_other = start + int(others[0]) if len(others) else None
        return self


@dataclass
class Evaluator:
    """Runs models on a fixed set of samples, and scores them against the ground truth.

    If there are neither labels nor a `ground_truth`, the samples are run but not scored.

    Attributes:
        samples: The samples to run.
        engine: The engine that runs them.
        ground_truth: The correct predictions. If it is None, it is built from the samples' labels
            at the first batch, when the output's shape is known.
    """

    samples: Samples
    engine: Engine
    ground_truth: GroundTruth | None = None

    @classmethod
    def against(cls, model: LoweredModel, samples: Samples, engine: Engine) -> Self:
        """Return an evaluator that scores against the labels or, without any, against `model`."""
        if samples.ground_truth is not None:
            return cls(samples, engine)
        metric = None
        parts = []
        for result in engine.stream(model, samples):
            y = result.outputs[model.scorer.index]
            metric = metric or Metric.unlabelled(model, y, samples.name)
            parts.append(metric.predictions(y))
        assert metric is not None
        return cls(samples, engine, GroundTruth(metric, np.concatenate(parts)))

    @property
    def has_ground_truth(self) -> bool:
        """Return whether there is a ground truth to score against."""
        return self.ground_truth is not None or self.samples.ground_truth is not None

    @property
    def measure(self) -> Measure:
        """Return "accuracy" or "r2". Until the ground truth is built, it is "accuracy"."""
        return self.ground_truth.metric.measure if self.ground_truth else "accuracy"

    @property
    def first_other_class(self) -> int | None:
        """Return the index of the first sample whose true class differs from sample 0's.

        Return None if all have one class, if the measure is R², or if there is no ground truth.
        """
        classes = self.ground_truth and self.measure == "accuracy"
        return (
            ClassTracker().add(self.ground_truth.truth).first_other
            if self.ground_truth and classes
            else None
        )

    def batches(
        self, model: LoweredModel, noise: Noise = Noise()
    ) -> Iterator[tuple[Result, AnyArray, Scores]]:
        """Run the model, and yield (result, predictions, per-sample scores) for each batch.

        Without a ground truth, the predictions and scores are empty.
        """
        for result in self.engine.stream(model, self.samples, noise):
            if not self.has_ground_truth:
                yield result, np.zeros(0), np.zeros(0)
                continue
            y = result.outputs[model.scorer.index]
            self.ground_truth = self.ground_truth or GroundTruth.of_labels(model, y, self.samples)
            predictions = self.ground_truth.metric.predictions(y)
            yield result, predictions, self.ground_truth.scores(predictions, result.samples)

    def scores(self, model: LoweredModel, noise: Noise = Noise()) -> Scores:
        """Run the model, and return its per-sample scores."""
        return np.concatenate([scores for _, _, scores in self.batches(model, noise)])

    def accuracy(self, model: LoweredModel) -> float:
        """Run the model with the default seed, and return its accuracy or R²."""
        return float(self.scores(model).mean())

    def evaluate(
        self, population: ChipPopulation, on_outputs: OnOutputs | None = None
    ) -> Evaluation:
        """Score each repeat of the population's scenario by its worst condition.

        If all repeats would be the same, only one is run and reported. `on_outputs` gets the
        outputs of each batch of the first repeat in the first condition.
        """
        seed = population.scenario.seed
        repeats = population.scenario.repeats
        runs = repeats if population.repeats_differ else 1
        started = time.perf_counter()
        steps = runs * len(population.conditions) * len(self.samples)
        passes = dict[Hashable, _Pass]()
        table = []
        outputs = set()
        scores = np.zeros(len(self.samples) * self.has_ground_truth)
        one_class = []
        for run in range(runs):
            models, noise = population.draw(seed + run)
            found: list[_Pass] = []
            for model in models:
                key = _tables_of(model, population.model)
                done = (run * len(models) + len(found)) * len(self.samples)
                one = passes.get(key) or self._pass(model, noise, on_outputs, done, steps)
                if key and len(passes) < _MOST_PASSES_KEPT:
                    passes[key] = one
                found.append(one)
                on_outputs = None
            outputs.add(tuple(one.checksum for one in found))
            if self.has_ground_truth:
                one_class.append(any(one.one_class for one in found))
                table.append([float(one.scores.mean()) for one in found])
                scores += found[int(np.argmin(table[-1]))].scores / runs
        self.engine.progress("Simulating", steps, steps)
        conditions = [
            ConditionResult(condition.temperature, condition.supply, tuple(row[i] for row in table))
            for i, condition in enumerate(population.conditions)
        ]
        return Evaluation(
            accuracies=tuple(map(min, table)),
            samples=len(self.samples),
            backend=self.engine.backend.name,
            seconds=time.perf_counter() - started,
            conditions=tuple(conditions),
            same_outputs=repeats > 1 and len(outputs) == 1,
            scores=scores,
            measure=self.measure,
            one_class=tuple(one_class),
            of_chips=population.has_chips,
            labelled=self.samples.ground_truth is not None,
            classes=self.samples.classes,
        )

    def _pass(
        self, model: LoweredModel, noise: Noise, on_outputs: OnOutputs | None, done: int, steps: int
    ) -> _Pass:
        """Run one model on all samples. For progress, `done` of `steps` inferences came before."""
        parts = []
        checksums = [0] * len(model.graph().outputs)
        seen_classes = ClassTracker()
        for result, predictions, scores in self.batches(model, noise):
            parts.append(scores)
            seen_classes.add(predictions, result.samples.start)
            checksums = [
                zlib.crc32(y.tobytes(), x) for y, x in zip(result.outputs, checksums, strict=True)
            ]
            if on_outputs:
                on_outputs(result.outputs)
            self.engine.progress("Simulating", done + result.samples.stop, steps)
        one_class = seen_classes.first_other is None and self.first_other_class is not None
        return _Pass(np.concatenate(parts), tuple(checksums), one_class)
