"""This module turns a model's outputs into predictions, and scores each sample's prediction.

A task may have one class for each sample, one class for each place (such as a pixel), several
yes-or-no flags, or quantities. Quantities are scored by R², and all others by accuracy.
"""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.labels import are_class_numbers, are_flags, listed
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.scoring import Scorer, is_time_series
from capmin_compiler.ops.errors import CapminWarning, DataError, ModelError, require
from capmin_compiler.options import Measure

AnyArray = NDArray[Any]
Scores = NDArray[np.float64]
"""Per-sample scores, where 1 is a correct prediction. Their mean is the accuracy, or R²."""

_SAMPLES_TO_MISS_A_CLASS = 20
_NEARLY_ONE_HOT = 0.9
_WHITE = 255
_CLEARLY_BETTER = 0.1


@dataclass(frozen=True)
class Metric:
    """Turns a model's output into predictions that can be compared with the ground truth.

    Attributes:
        scorer: Says which output is scored, and what kind of numbers it holds.
        model: The model's name, for error messages.
        data: The data's name, for error messages.
        form: "class" for one class a sample, "places" for one class at each place (as in
            segmentation), "flags" for multi-label classification, or "values" for regression.
        axis: For "places", the output's axis of classes. It is None if the output already holds
            class indices, and for the other forms.
    """

    scorer: Scorer
    model: str
    data: str
    form: Literal["class", "places", "flags", "values"]
    axis: int | None = None

    @classmethod
    def unlabelled(cls, model: LoweredModel, y: AnyArray, data: str) -> Self:
        """Return the metric for data without labels, inferred from one batch's output `y`."""
        scorer = model.scorer
        measure = model.design.measure
        names = (model.name, data)
        if measure == "r2" or (measure is None and _is_one_quantity(scorer, y)):
            return cls(scorer, *names, "values")
        if scorer.kind == "class":
            return cls(scorer, *names, "class" if y[0].size in (1, *y.shape[1:]) else "places")
        if y[0].size in (1, *y.shape[1:]) or (is_time_series(y.shape) and scorer.joined):
            return cls(scorer, *names, "class")
        require(measure, _unclear(model, y, data, "there are no labels"), DataError)
        axis = _likely_class_axis(y.shape, model.name)
        if y.shape[axis] == 1:
            return cls(scorer, *names, "flags")
        return cls(scorer, *names, "places", axis)

    @property
    def measure(self) -> Measure:
        """Return "r2" for regression, and otherwise "accuracy"."""
        return "r2" if self.form == "values" else "accuracy"

    def predictions(self, y: AnyArray) -> AnyArray:
        """Return the predictions in a batch's output, with one row for each sample."""
        if self.form == "class":
            return self.scorer.classes(y, self.model, self.data)[:, None]
        require(
            np.isfinite(y).all(),
            f"{self.model}: The output holds NaN or infinity, so it has no score. Check the model's"
            " BatchNorm statistics and the scale of the data.",
            ModelError,
        )
        if self.form == "flags":
            y = y > self.scorer.threshold
        return (y if self.axis is None else y.argmax(axis=self.axis)).reshape(len(y), -1)


@dataclass(frozen=True)
class GroundTruth:
    """Holds the correct predictions, and scores a model's predictions against them.

    Attributes:
        metric: How outputs become predictions.
        truth: The correct predictions, with one row for each sample.
    """

    metric: Metric
    truth: AnyArray

    @classmethod
    def of_labels(cls, model: LoweredModel, y: AnyArray, samples: Samples) -> Self:
        """Build the ground truth from the labels. One batch's output `y` decides the metric."""
        scorer = model.scorer
        names = (model.name, samples.name)
        given = samples.ground_truth
        assert given is not None
        if samples.labels is not None:
            if outputs := scorer.class_count(y):
                check_class_count(samples, outputs)
            return cls(Metric(scorer, *names, "class"), given[:, None])
        if y[0].size > 1 and model.design.measure != "r2" and np.isin(given, (0, _WHITE)).all():
            given = given // _WHITE  # masks that were saved as pictures
        form, axis = _form_of(model, y, given, samples.name)
        if form == "places" and axis and given[0].size == y[0].size:
            given = given.reshape(-1, *y.shape[1:]).argmax(axis=axis)
        truth = (given > 0 if form == "flags" else given).reshape(len(given), -1)
        return cls(Metric(scorer, *names, form, axis), truth)

    @cached_property
    def variances(self) -> AnyArray:
        """Return the variances of the targets, by which R² divides the squared errors.

        Up to 64 targets each get their own variance, so that they count equally. More targets, such
        as an image's pixels, share the mean variance. They also do if any target is constant.
        """
        own = self.truth.var(axis=0, dtype=np.float64)
        require(
            own.any(),
            f"{self.metric.data}: all samples have the same target, so there is no R². Give more"
            " samples, and check the scale of the data.",
            DataError,
        )
        return np.asarray(own if own.all() and len(own) <= 64 else own.mean())

    @property
    def chance(self) -> float:
        """Return the score of always giving the same prediction, but at most 0.5.

        The cap keeps data that is nearly all one class from making a good score look like chance.
        """
        if self.metric.form == "values":
            return 0.0
        return min(self.majority, 0.5)

    @property
    def majority(self) -> float:
        """Return the share of the most common class among all samples and places."""
        return float(np.unique(self.truth, return_counts=True)[1].max() / self.truth.size)

    def scores(self, predictions: AnyArray, rows: slice) -> Scores:
        """Return the per-sample scores of the predictions for the samples `rows`."""
        if self.metric.form != "values":
            return np.asarray((predictions == self.truth[rows]).mean(axis=1))
        errors = np.square(predictions.astype(np.float64) - self.truth[rows]) / self.variances
        return np.asarray(1 - errors.mean(axis=1))


def _is_one_quantity(scorer: Scorer, y: AnyArray) -> bool:
    """Return whether the output is one float for each sample, and not a probability or class."""
    return scorer.kind == "scores" and y[0].size == 1 and y.dtype.kind == "f"


def _unclear(model: LoweredModel, y: AnyArray, data: str, why: str) -> str:
    """Return the error message for an output whose measure cannot be inferred."""
    return (
        f"{data}: the output {model.scorer.output!r} has the shape {list(y.shape[1:])} and {why},"
        " so the measure is not clear. Give --measure r2 for quantities, or --measure accuracy for"
        " classes, one or several a sample."
    )


def _sample_axes(shape: tuple[int, ...]) -> list[int]:
    """Return the sizes of a shape without its batch axis and its axes of size 1."""
    return [size for size in shape[1:] if size > 1]


def _likely_class_axis(shape: tuple[int, ...], name: str) -> int:
    """Return the axis of classes in an output for which there are no labels, or warn of a guess."""
    last = len(shape) - 1
    if len(shape) == 4 and shape[1] != shape[3] and shape[2] in (shape[1], shape[3]):
        return 1 if shape[2] == shape[3] else last  # the two equal axes are a square picture's
    message = (
        f"{name}: without labels, it is not clear which axis of the output {list(shape[1:])} holds"
        " the classes, and the first is taken. If it is the last, add labels."
    )
    warnings.warn(message, CapminWarning, stacklevel=2)
    return 1


def _class_axis(
    model: LoweredModel, y: AnyArray, given: AnyArray, axes: list[int], data: str
) -> int:
    """Return which of these axes of the output holds the classes that the labels number.

    The labels' shape allows both the first and the last if the output's sides are all equal. The
    one whose predictions clearly agree better with the labels is then taken.
    """
    if len(axes) == 1:
        return axes[0]
    labels = given[: len(y)].ravel()
    first, last = (np.mean(y.argmax(axis=axis).ravel() == labels) for axis in axes)
    require(
        abs(first - last) >= _CLEARLY_BETTER or len(_sample_axes(y.shape)) < 2,
        f"{data}: the output {model.scorer.output!r} has the shape {list(y.shape[1:])}, so it is"
        " not clear which axis holds the classes. Give one-hot labels of that shape.",
        DataError,
    )
    return axes[0] if first >= last else axes[1]


def _summing_to_one(labels: AnyArray) -> tuple[int, AnyArray]:
    """Return the axis, first or last, along which the labels most often sum to 1, and where so."""
    found = {
        axis: np.isclose(labels.clip(0).sum(axis=axis), 1, atol=1e-3) & (labels[0].size > 1)
        for axis in (min(1, labels.ndim - 1), labels.ndim - 1)
        if labels.shape[axis] > 1 or axis <= 1
    }
    return max(found.items(), key=lambda entry: entry[1].mean())


def _form_of(
    model: LoweredModel, y: AnyArray, given: AnyArray, data: str
) -> tuple[Any, int | None]:
    """Return a metric's (form, axis) for labels `given` that are not one class for each sample."""
    measure = model.design.measure
    same = _sample_axes(given.shape) == _sample_axes(y.shape)
    axes = [
        axis
        for axis in (1, y.ndim - 1)
        if y.ndim > 2
        and _sample_axes(given.shape) == _sample_axes(y.shape[:axis] + y.shape[axis + 1 :])
    ]
    if not same and axes and measure != "r2" and are_class_numbers(given):
        axis = _class_axis(model, y, given, axes, data)
        require(
            given.max() < y.shape[axis],
            f"{data}: the labels run to {given.max():g}, but the model has {y.shape[axis]}"
            " classes for each place. Number them from 0.",
            DataError,
        )
        return "places", axis
    require(
        same,
        f"{data}: the labels are not class numbers, and as targets their shape"
        f" {list(given.shape[1:])} is not the output's, {list(y.shape[1:])}. Give whole numbers"
        " from 0 up, ±1 or names, or targets of that shape.",
        DataError,
    )
    if measure == "r2":
        return "values", None
    if model.scorer.kind == "class":
        return "places", None
    axis, shared = _summing_to_one(given.reshape(-1, *y.shape[1:]))
    if are_flags(given):
        if shared.all():
            return "places", axis
        message = _unclear(model, y, data, f"label row {shared.argmin()} alone is not one-hot")
        require(measure or shared.mean() < _NEARLY_ONE_HOT, message, DataError)
        return "flags", None
    if shared.all() and given.min() >= 0:
        require(measure, _unclear(model, y, data, "its labels are probabilities"), DataError)
        return "places", axis
    require(
        measure is None,
        f"{data}: the labels are not class numbers, so there is no accuracy. Give --measure r2.",
        DataError,
    )
    return "values", None


def check_class_count(samples: Samples, outputs: int) -> None:
    """Refuse labels beyond the model's `outputs` classes, and warn if the data has fewer."""
    assert samples.labels is not None
    highest = int(samples.labels.max())
    names = samples.classes
    order = f" In order, they are {listed(names)}." if names else ""
    quantity = " If they are quantities, give --measure r2." * (outputs == 2)
    require(
        highest < outputs,
        f"{samples.name}: the labels run to {highest}, but the model has {outputs} classes.{order}"
        f" Number them from 0 to {outputs - 1}, or list them in the order of its outputs with"
        f" --classes.{quantity}",
        DataError,
    )
    count = len(names) if names else highest + 1
    if count != outputs and (names or len(samples) >= _SAMPLES_TO_MISS_A_CLASS * count):
        message = (
            f"{samples.name} has {count} classes, and the model {outputs} outputs.{order} List all"
            " of the model's classes with --classes, or choose another output with --score."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
