"""This module measures a finished design's accuracy, so that its costs never stand alone."""

import logging
from dataclasses import replace

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.sensitivity import layer_groups, limiting_layers, sensitivities
from capmin_compiler.model.design import Findings
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import DataError, ModelError
from capmin_compiler.options import Scenario
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import evaluator_for, measured_accuracy, reference_of

_log = logging.getLogger(__name__)

_SAMPLES = 2000
_SAMPLES_IF_SLOW = 64
_MOST_LAYERS_TO_RANK = 12
"""Ranking takes a run for each layer. A deeper network is left to `--budget`, which ranks them."""


def with_accuracy(model: LoweredModel, samples: Samples, engine: Engine) -> LoweredModel:
    """Return the model with its accuracy and its source's on some of the samples.

    They are taken from the end of the shuffled samples, since tuning takes those at the start. If
    the design loses much, the layers that cause most of that are recorded too.
    """
    count = min(len(samples), _SAMPLES_IF_SLOW if engine.backend.is_slow else _SAMPLES)
    samples = samples.split_off(count)[1] if count < len(samples) else samples
    samples = samples.cached()
    scenario = Scenario(seed=model.design.options.scenario.seed)
    population = ChipPopulation(model, scenario).calibrated()
    try:
        evaluator = evaluator_for(model, samples, engine.quiet())
        evaluation = evaluator.evaluate(population)
        exact = reference_of(model, evaluator).accuracy
    except (DataError, ModelError) as error:  # a design needs no labels that fit its outputs
        _log.info("The design's accuracy could not be measured. %s", error)
        return model
    accuracy = measured_accuracy(evaluation, exact, samples.split, population.scenario.calibrate)
    findings = replace(model.design.findings or Findings(), accuracy=accuracy)
    unexplained = accuracy.loses_much and not (model.design.search or findings.limiting_layers)
    if unexplained and 1 < len(layer_groups(model)) <= _MOST_LAYERS_TO_RANK:
        names = limiting_layers(sensitivities(model, samples, engine))
        findings = replace(findings, limiting_layers=tuple(names))
    return model.with_design(findings=findings)
