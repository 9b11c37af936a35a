"""This module scores the source model that the user brought, from which every loss is counted.

A lowered model can stand in for its source, since exact readouts give the source's results back. A
retrained model cannot. It has other weights, and stores only the accuracy that its source had.
"""

import warnings

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.design import HeldOut, MeasuredAccuracy
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import CapminWarning, DataError
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluation import Evaluation, Reference
from capmin_compiler.simulation.evaluator import Evaluator


def evaluator_for(model: LoweredModel, samples: Samples, engine: Engine) -> Evaluator:
    """Return an evaluator whose ground truth is the labels or, without any, the source's output."""
    if samples.ground_truth is not None:
        return Evaluator(samples, engine)
    if (source := model.source_model()) is None:
        raise DataError(
            f"{samples.name} has no labels, and {model.name} is retrained, so it no longer holds"
            " its source to compare with. Add labels."
        )
    return Evaluator.against(source, samples, engine)


def was_scored_on(model: LoweredModel, samples: Samples) -> bool:
    """Return whether a retrained model's source was scored on these very samples."""
    record = model.design.retraining
    assert record is not None
    same_labels = record.reference == HeldOut.of(samples, len(samples))
    return same_labels and record.reference_inputs in (None, model.feed(samples).digest())


def source_accuracy_of(model: LoweredModel, evaluator: Evaluator) -> float | None:
    """Return the source model's accuracy on the evaluator's samples, or None if it is not known."""
    if source := model.source_model():
        return evaluator.accuracy(source)
    record = model.design.retraining
    return record.source_accuracy if record and was_scored_on(model, evaluator.samples) else None


def reference_of(model: LoweredModel, evaluator: Evaluator) -> Reference:
    """Return how the source model scores on the evaluator's samples, or else on others."""
    if source := model.source_model():
        scores = evaluator.scores(source)
        return Reference(float(scores.mean()), scores)
    record = model.design.retraining
    assert record is not None
    if record.source_accuracy is None:
        raise DataError(
            f"{model.name} was retrained without labels to score, so its source's accuracy is not"
            " known. Give --target-accuracy."
        )
    if on_other_samples := not was_scored_on(model, evaluator.samples):
        message = (
            f"{model.name}: losses are counted from the source model's"
            f" {record.source_accuracy:.2%}, which was measured on other samples, of {record.data}."
        )
        warnings.warn(message, CapminWarning, stacklevel=3)
    return Reference(record.source_accuracy, on_other_samples=on_other_samples)


def measured_accuracy(
    evaluation: Evaluation, exact_accuracy: float, split: str | None, calibrated: bool
) -> MeasuredAccuracy:
    """Return the record of an evaluation on one split of the data, beside the exact model's."""
    assert evaluation.accuracy is not None
    return MeasuredAccuracy(
        accuracy=evaluation.accuracy,
        exact_accuracy=exact_accuracy,
        measure=evaluation.measure,
        labelled=evaluation.labelled,
        samples=evaluation.samples,
        split=split,
        chips=len(evaluation.accuracies) * evaluation.of_chips,
        calibrated=calibrated,
    )
