"""Selects which model of a retraining to keep: the starting model, or one of the epochs.

The source model has usually memorised the held-out samples, so models that are still close to it
look better than they are. Validation therefore uses mixup, which adds a little of another sample to
each one. An earlier epoch must also be clearly better than a later one to be kept.
"""

from dataclasses import replace

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.budget_check import MARGIN_ERRORS
from capmin_compiler.design.mixup import mixed_up, tolerates_mixup
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.options import Scenario
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluator import Evaluator
from capmin_compiler.simulation.metrics import Scores
from capmin_compiler.simulation.population import ChipPopulation

_ROUNDS = 4


class Validation:
    """Scores models on the held-out samples, all with the same mixup, chips and random draws.

    Mixup is left out if the data or the source model does not suit it.

    Attributes:
        start: The per-sample scores of the starting model.
        start_is_flawless: Whether the starting model has a perfect score without mixup.
    """

    def __init__(
        self, start: LoweredModel, held: Samples, scenario: Scenario, engine: Engine
    ) -> None:
        engine = engine.quiet().with_prefix_cache()
        teacher = start.source_model() or start
        seed = scenario.seed
        plain = Evaluator.against(teacher, held, engine)
        self._scenario = scenario
        self._evaluators = [plain]
        self.start_is_flawless = bool(self.scores(start).min() == 1)
        if tolerates_mixup(teacher, held, seed, engine):
            self._evaluators = [Evaluator(mixed_up(held, seed, n), engine) for n in range(_ROUNDS)]
        elif ChipPopulation(start, scenario).repeats_differ:
            self._evaluators = [plain] * _ROUNDS
        self.start = self.scores(start)

    def scores(self, model: LoweredModel) -> Scores:
        """Return each held-out sample's mean score. Every round has another chip."""
        found = []
        for number, evaluator in enumerate(self._evaluators):
            scenario = replace(self._scenario, seed=self._scenario.seed + number)
            found.append(evaluator.evaluate(ChipPopulation(model, scenario)).scores)
        return np.asarray(np.mean(found, axis=0))

    def beats_the_start(self, scores: Scores) -> bool:
        """Return whether the mean score beats the start's. A flawless start is never beaten."""
        return not self.start_is_flawless and bool(scores.mean() > self.start.mean())


def clearly_better(earlier: Scores, later: Scores) -> bool:
    """Return whether `earlier` beats `later` by over two standard errors of their difference."""
    gains = earlier - later
    return bool(gains.mean() > MARGIN_ERRORS * gains.std() / np.sqrt(len(gains)))
