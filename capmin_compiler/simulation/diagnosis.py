"""This module checks whether an implausibly low accuracy comes from the data or the hardware.

It runs the exact model on a few hundred samples. If that scores badly too, it tries simple fixes,
such as another input range or class order. A warning names the best fix, but none is applied.
"""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.feeding import Preprocessing, has_colours
from capmin_compiler.data.labels import listed
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.scoring import Scorer
from capmin_compiler.ops.errors import CapminError, CapminWarning, DataError
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.metrics import GroundTruth, check_class_count

Labels = NDArray[np.int64]
Explanation = tuple[float, str]
"""The accuracy that a fix gives, and the fix in words."""

_SAMPLES = 512
_FEWEST_SAMPLES = 10
_MOST_OUTPUT_BYTES = 2**27
_PLAUSIBLE = 0.75
_LEAST_GAIN = 0.15
_SAMPLES_TO_MATCH_A_CLASS = 5
_RANGES = ((0, 1), (0, 255), (-1, 1), (-0.5, 0.5), (-128, 127), (1, 0), (255, 0), (1, -1), (0, -1))


def _is_implausible(score: float, truth: GroundTruth) -> bool:
    """Return whether the score is nearer to chance than to 1, on enough samples to tell.

    Masks and flags are often nearly all background, so their score must also beat that share.
    """
    if len(truth.truth) < _FEWEST_SAMPLES:
        return False
    if truth.metric.form in ("places", "flags") and score <= truth.majority < 1:
        return True
    return score < (1 + truth.chance) / 2


def _outputs(model: LoweredModel, samples: Samples, engine: Engine) -> list[NDArray[np.generic]]:
    """Run a model, and return each of its outputs for all samples."""
    results = [result.outputs for result in engine.stream(model, samples)]
    return [np.concatenate(parts) for parts in zip(*results, strict=True)]


@dataclass(frozen=True)
class _Trial:
    """Tries fixes for a mismatch between a model and its data.

    Each `by_*` method yields (accuracy, description of the fix) for one kind of fix.

    Attributes:
        model: The exact model, or the design itself if it is retrained.
        samples: The few samples on which the fixes are tried.
        truth: What their outputs are scored against.
        engine: The engine that runs them.
    """

    model: LoweredModel
    samples: Samples
    truth: GroundTruth
    engine: Engine

    @property
    def labels(self) -> Labels:
        """Return the class of each sample, if that is what the labels give."""
        return self.truth.truth[:, 0]

    def score(self, outputs: list[NDArray[np.generic]]) -> float:
        """Return the accuracy or the R² of these outputs."""
        predictions = self.truth.metric.predictions(outputs[self.model.scorer.index])
        return float(self.truth.scores(predictions, slice(None)).mean())

    def predicted(self, outputs: list[NDArray[np.generic]], scorer: Scorer | None = None) -> Labels:
        """Return each sample's predicted class, by default with the model's own scorer."""
        scorer = scorer or self.model.scorer
        return scorer.classes(outputs[scorer.index], self.model.name, self.samples.name)

    def _preprocessings(self) -> Iterator[tuple[Preprocessing, str]]:
        """Yield other plausible preprocessings, each with the flags that select it."""
        now = self.model.design.preprocessing
        (spec, *others) = self.model.inputs
        if has_colours(spec) and not others:
            yield replace(now, bgr=not now.bgr), "--no-bgr" if now.bgr else "--bgr"
        if any(one.dtype.kind != "f" for one in self.model.inputs):
            return
        x = self.model.with_design(preprocessing=Preprocessing()).feed(self.samples)(0, _SAMPLES)[0]
        x = x.astype(np.float64)
        least = float(x.min())
        span = float(np.ptp(x)) or 1.0
        ranges = list[tuple[float, float]](_RANGES)
        if not (abs(least) < 0.05 and 0.8 < span <= 1):  # data that does not fill 0..1 is stretched
            ranges += [
                (a - (b - a) * least / span, a + (b - a) * (1 - least) / span)
                for a, b in _RANGES[:3]
            ]
        for low, high in ranges:
            low = float(f"{low:.4g}")
            high = float(f"{high:.4g}")
            if low != high:
                yield replace(now, input_range=(low, high)), f"--input-range {low:g}:{high:g}"
        mean = float(f"{x.mean():.3g}")
        std = float(f"{x.std():.3g}") or 1.0
        yield (
            replace(now, mean=(mean,), std=(std,), input_range=None, bgr=False),
            f"a compilation with --mean {mean:g} --std {std:g}",
        )
        if (now.mean, now.std) != ((0,), (1,)):
            yield replace(now, mean=(0.0,), std=(1.0,)), "a compilation with --mean 0 --std 1"

    def by_input(self) -> Iterator[Explanation]:
        """Try other preprocessings, and square images with their height and width swapped."""
        trials = [
            (self.model.with_design(preprocessing=p), self.samples, flag)
            for p, flag in self._preprocessings()
        ]
        (name, rows), *others = self.samples.inputs.items()
        sides = [axis for axis, size in enumerate(rows.shape) if axis and size > 4]
        if not others and len(sides) == 2 and rows.shape[sides[0]] == rows.shape[sides[1]]:
            turned = replace(self.samples, inputs={name: rows[:].swapaxes(*sides)})
            trials.append(
                (self.model, turned, "the images saved with their height and width swapped")
            )
        for model, samples, remedy in trials:
            try:
                yield self.score(_outputs(model, samples, self.engine)), remedy
            except CapminError:
                continue  # such as an overflow, which explains nothing

    def by_output(self, outputs: list[NDArray[np.generic]]) -> Iterator[Explanation]:
        """Try scoring each of the model's outputs."""
        graph = self.model.graph()
        for name in graph.outputs:
            try:
                found = self.predicted(outputs, Scorer.of(graph, name))
            except CapminError:
                continue
            yield float(np.mean(found == self.labels)), f"--score {name}"

    def by_units(self, y: NDArray[np.generic]) -> Iterator[Explanation]:
        """Try the quantities in other units, as if they had been standardised or scaled."""
        found = self.truth.metric.predictions(y).astype(np.float64)
        targets = self.truth.truth
        gain = targets.std(axis=0) / np.maximum(found.std(axis=0), 1e-30)
        matched = (found - found.mean(axis=0)) * gain + targets.mean(axis=0)
        yield (
            float(self.truth.scores(matched, slice(None)).mean()),
            f"the targets in the units of the output, which has a mean of {found.mean():.3g} and a"
            f" deviation of {found.std():.3g},",
        )

    def by_sign(self, scores: NDArray[np.generic]) -> Iterator[Explanation]:
        """Try predicting the class with the lowest score, if there are more than two classes."""
        if (self.model.scorer.class_count(scores) or 0) > 2:
            lowest = self.model.scorer.scores(scores).argmin(axis=1)
            yield (
                float(np.mean(lowest == self.labels)),
                "the model exported with its scores negated",
            )

    def _orders(self, predicted: Labels, count: int) -> Iterator[dict[int, str]]:
        """Yield plausible class orders, each as a dict from output index to class name.

        Names that are numbers are counted from 0 and from 1. With enough samples, each output is
        also matched greedily to the label that it most often coincides with.
        """
        names = {int(label): self.samples.name_of(label) for label in np.unique(self.labels)}
        if all(name.isdecimal() for name in names.values()):
            spelt = {int(name): name for name in names.values()}
            for first in (0, 1):
                yield {i: spelt.get(i + first, str(i + first)) for i in range(count)}
        if len(names) * _SAMPLES_TO_MATCH_A_CLASS <= len(self.labels):
            pairs, counts = np.unique(
                np.stack([predicted, self.labels], 1), axis=0, return_counts=True
            )
            matched: dict[int, str] = {}
            for output, label in pairs[np.argsort(-counts, kind="stable")].tolist():
                if output not in matched and names[label] not in matched.values():
                    matched[output] = names[label]
            spare = (
                name
                for name in self.samples.classes or names.values()
                if name not in matched.values()
            )
            yield {i: matched.get(i) or next(spare, f"other{i}") for i in range(count)}

    def by_labels(self, predicted: Labels, count: int) -> Iterator[Explanation]:
        """Try other orders of the model's `count` classes."""
        truth = [self.samples.name_of(label) for label in self.labels]
        for order in self._orders(predicted, count):
            right = [
                order.get(found) == name
                for found, name in zip(predicted.tolist(), truth, strict=True)
            ]
            yield float(np.mean(right)), f"--classes {listed(order.values())}"

    def fixes(self, outputs: list[NDArray[np.generic]]) -> list[Explanation]:
        """Try every fix that suits the task, the simplest first."""
        y = outputs[self.model.scorer.index]
        if self.truth.metric.form == "values":
            return [*self.by_units(y), *self.by_input()]
        if self.truth.metric.form != "class":
            return list(self.by_input())
        predicted = self.predicted(outputs)
        count = self.model.scorer.class_count(y) or int(max(predicted.max(), self.labels.max())) + 1
        return [
            *self.by_output(outputs),
            *self.by_labels(predicted, count),
            *self.by_input(),
            *self.by_sign(y),
        ]


def check_if_implausible(
    accuracy: float, model: LoweredModel, samples: Samples, engine: Engine, refuse: bool = False
) -> None:
    """Run `check_fit` if a score on these samples may be nearer to chance than to perfect."""
    if accuracy < (_PLAUSIBLE if samples.labels is not None else 1):
        check_fit(model, samples, engine, refuse)


def check_fit(
    model: LoweredModel, samples: Samples, engine: Engine, refuse: bool = False
) -> float | None:
    """Score the source model on a few hundred samples, and warn if it is poor, for any measure.

    Return its accuracy if each sample has a class, and otherwise None. A retrained model is run
    itself, and is warned of only if a fix helps. With `refuse`, a score at chance is an error,
    since no design could then be told from another.
    """
    if samples.ground_truth is None:
        return None
    source = model.source_model() or model
    size = sum(y.nbytes for y in _outputs(source, samples.limit(1), engine.quiet()))
    wanted = min(_SAMPLES, max(_FEWEST_SAMPLES, _MOST_OUTPUT_BYTES // max(1, size)))
    few = samples.take(
        np.sort(np.random.default_rng(0).permutation(len(samples))[:wanted])
    ).cached()
    outputs = _outputs(source, few, engine.quiet())
    y = outputs[model.scorer.index]
    if samples.labels is not None and (count := model.scorer.class_count(y)):
        check_class_count(samples, count)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CapminWarning)
        trial = _Trial(source, few, GroundTruth.of_labels(model, y, few), engine.quiet())
        score = trial.score(outputs)
        fixes = trial.fixes(outputs) if _is_implausible(score, trial.truth) else None
    if fixes is not None:
        _report(model, trial, score, fixes or [(score, "")], refuse)
    return None if samples.labels is None else score


def _report(
    model: LoweredModel, trial: _Trial, accuracy: float, found: list[Explanation], refuse: bool
) -> None:
    """Warn that the data does not fit the model, and name the best fix. See `check_fit`."""
    samples = trial.samples
    error = math.sqrt(0.25 / len(samples))
    most = max(score for score, _ in found)
    # Among fixes that score about equally, take the first, which is the simplest.
    best, remedy = next(one for one in found if one[0] >= most - error / 2)
    explained = best >= max(accuracy, 0) + max(_LEAST_GAIN, 3 * error)
    if model.design.retraining and not explained:
        return  # with no source model to run, the design itself may be at fault
    subject = "it" if model.design.retraining else "even with an exact readout, it"
    measure = "an R² of " if trial.truth.metric.form == "values" else ""
    message = (
        f"{samples.name} does not seem to fit {model.name}: {subject}"
        f" scores {measure}{accuracy:.1%} on {len(samples)} samples, and the hardware is not the"
        " cause."
    )
    if explained:
        message += f" With {remedy} it scores {best:.1%}. Use that if the model was trained so."
    else:
        message += (
            " No other scale, sign, channel order, class order or output does much better. Unless"
            " the model is that weak, check --input-range, --mean, --std and --classes."
        )
    chance = trial.truth.chance
    if refuse and accuracy <= chance + 2 * math.sqrt(chance * (1 - chance) / len(samples)):
        raise DataError(f"{message} At chance, no design can be told from another.")
    warnings.warn(message, CapminWarning, stacklevel=3)
