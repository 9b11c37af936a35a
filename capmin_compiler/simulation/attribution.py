"""This module attributes a design's loss of accuracy to its analog layers."""

from dataclasses import dataclass

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.design import MeasuredAccuracy
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.standard import reads
from capmin_compiler.options import Measure
from capmin_compiler.simulation.diagnosis import check_if_implausible
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluator import Evaluator
from capmin_compiler.simulation.metrics import GroundTruth
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import measured_accuracy, source_accuracy_of


@dataclass(frozen=True)
class LayerEffect:
    """Says how much one analog layer changes the model's results.

    Attributes:
        flipped: The share of the signs at the next analog layer's input that differ between the
            design and the exact model. If no analog layer follows, it is the share of changed
            predictions.
        accuracy_alone: The accuracy if only this layer has its designed readout, and all others are
            exact.
    """

    flipped: float
    accuracy_alone: float


@dataclass(frozen=True)
class Attribution:
    """Says how much accuracy a design loses, and in which layers.

    Each layer is compared with the same weights under exact readouts. Unless the model is
    retrained, that is the exact model. Without labels, an accuracy is the agreement with it.

    Attributes:
        samples: The number of samples.
        labelled: Whether they had labels.
        unclipped_accuracy: The source model's accuracy on these samples, if it is known.
        accuracy: The design's accuracy, without any chip's errors.
        layers: What each analog layer does on its own.
        measure: Whether the accuracies are shares of right classes, or R².
        retrained: Whether the weights are no longer the source's.
        exact_readout_accuracy: The accuracy of the model's own weights under exact readouts.
        measured: The design's accuracy on one chip, beside the source model's on these samples.
    """

    samples: int
    labelled: bool
    unclipped_accuracy: float | None
    accuracy: float
    layers: tuple[LayerEffect, ...]
    measure: Measure
    retrained: bool
    exact_readout_accuracy: float
    measured: MeasuredAccuracy | None = None


def _next_signs(model: LoweredModel) -> list[str | None]:
    """Return, for each layer, the input name of the first analog layer that depends on it.

    The entry is None if no analog layer does.
    """
    import networkx as nx  # it is slow to import, and most commands do not need it

    flow = nx.DiGraph(
        (a, b) for node in model.structure.graph.node for a in reads(node) for b in node.output
    )
    inputs = [source for source, _ in model.layer_values]
    reached = ({result, *nx.descendants(flow, result)} for _, result in model.layer_values)
    return [next((name for name in inputs if name in later), None) for later in reached]


def attribute(model: LoweredModel, samples: Samples, engine: Engine) -> Attribution:
    """Compare the design with exact readouts on these samples, as a whole and layer by layer."""
    exact = model.with_exact_readouts()
    steps = len(model.layers) + 1
    engine.progress("Attributing", 0, steps)
    evaluator = Evaluator.against(model.source_model() or exact, samples, engine)
    before = evaluator.accuracy(exact)
    now = evaluator.accuracy(model)
    check_if_implausible(before, model, samples, engine)

    after = _next_signs(model)
    values = list(dict.fromkeys(filter(None, after)))
    assert evaluator.ground_truth is not None
    predictions = np.concatenate([found for _, found, _ in evaluator.batches(exact)])
    changed = 1 - Evaluator(
        samples, engine, GroundTruth(evaluator.ground_truth.metric, predictions)
    ).accuracy(model)
    flipped: dict[str | None, float] = dict.fromkeys(values, 0.0) | {None: changed}
    if values:
        streams = (engine.stream(m, samples, outputs=values) for m in (exact, model))
        for first, second in zip(*streams, strict=True):
            for name, a, b in zip(values, first.outputs, second.outputs, strict=True):
                flipped[name] += float(np.mean(np.sign(a) != np.sign(b))) * len(a) / len(samples)

    effects = []
    for layer, signs in zip(model.layers, after, strict=True):
        effects.append(LayerEffect(flipped[signs], evaluator.accuracy(exact.with_layer(layer))))
        engine.progress("Attributing", layer.index + 2, steps)
    labelled = samples.ground_truth is not None
    record = model.design.retraining
    source: float | None = before
    if record or model.design.quantised_inputs:
        source = source_accuracy_of(model, evaluator) if labelled or not record else None
    measured = None
    if source is not None:
        chips = ChipPopulation(model).calibrated()
        measured = measured_accuracy(
            evaluator.evaluate(chips), source, samples.split, chips.scenario.calibrate
        )
    return Attribution(
        measured=measured,
        samples=len(samples),
        labelled=labelled,
        unclipped_accuracy=source,
        accuracy=now,
        layers=tuple(effects),
        measure=evaluator.measure,
        retrained=record is not None,
        exact_readout_accuracy=before,
    )
