"""Where accuracy goes: what each analog layer flips, and what it costs on its own."""

from dataclasses import dataclass

import networkx as nx
import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.marking import Key
from capmin_compiler.model.misfits import check_fit, is_implausible
from capmin_compiler.model.scoring import Measure
from capmin_compiler.ops.standard import reads


@dataclass(frozen=True)
class LayerEffect:
    """`flipped` is the share of the signs after the layer that differ from the exact model's.

    After the last layer there are no signs, and it is the share of changed predictions.
    """

    flipped: float
    accuracy_alone: float


@dataclass(frozen=True)
class Attribution:
    """Without labels, an accuracy is the agreement with the exact model."""

    samples: int
    labelled: bool
    unclipped_accuracy: float
    accuracy: float
    layers: tuple[LayerEffect, ...]
    measure: Measure


def _next_signs(model: LoweredModel) -> list[str | None]:
    """For each layer, the first input of an analog layer that depends on it."""
    flow = nx.DiGraph(
        (a, b) for node in model.structure.graph.node for a in reads(node) for b in node.output
    )
    inputs = [source for source, _ in model.layer_values]
    reached = ({result, *nx.descendants(flow, result)} for _, result in model.layer_values)
    return [next((name for name in inputs if name in later), None) for later in reached]


def attribute(model: LoweredModel, samples: Samples, engine: Engine) -> Attribution:
    exact, steps = model.unclipped(), len(model.layers) + 1
    engine.progress("Attributing", 0, steps)
    exam = Exam.of(samples, engine, exact)
    before, now = exam.accuracy(exact), exam.accuracy(model)
    if samples.labels is not None and is_implausible(before, samples.labels):
        check_fit(model, samples, engine)

    after = _next_signs(model)
    values = list(dict.fromkeys(filter(None, after)))
    assert exam.key is not None
    answers = np.concatenate([found for _, found, _ in exam.batches(exact)])
    changed = 1 - Exam(samples, engine, Key(exam.key.marker, answers)).accuracy(model)
    flipped: dict[str | None, float] = dict.fromkeys(values, 0.0) | {None: changed}
    if values:
        streams = (engine.stream(m, samples, outputs=values) for m in (exact, model))
        for first, second in zip(*streams, strict=True):
            for name, a, b in zip(values, first.outputs, second.outputs, strict=True):
                flipped[name] += float(np.mean(np.sign(a) != np.sign(b))) * len(a) / len(samples)

    effects = []
    for layer, signs in zip(model.layers, after, strict=True):
        effects.append(LayerEffect(flipped[signs], exam.accuracy(exact.with_layer(layer))))
        engine.progress("Attributing", layer.index + 2, steps)
    labelled = samples.answers is not None
    return Attribution(len(samples), labelled, before, now, tuple(effects), exam.measure)
