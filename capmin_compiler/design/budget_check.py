"""This module decides whether a design stays within a budget, by one rule for all methods.

The budget is the number of points that a design may lose. A point is 1% of accuracy, or 0.01 of R².
A design is compared with the exact model, sample by sample, until its loss lies clearly on one side
of the budget. One that stays undecided does not pass.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.statistics import shows_yield
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.mixup import mixed_up, tolerates_mixup
from capmin_compiler.model.design import SearchResult
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import DataError, require
from capmin_compiler.options import Scenario, SearchOptions
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluator import ClassTracker, Evaluator
from capmin_compiler.simulation.metrics import Scores
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import evaluator_for
from capmin_compiler.simulation.yields import is_good, target_of

Losses = NDArray[np.float64]

DEFAULT_YIELD = 0.9
MARGIN_ERRORS = 2.0
"""A design must clear the budget by this many standard errors."""

_EARLY_ERRORS = 3.0
"""Stopping early takes this many standard errors, since the repeated checks add false alarms."""

_CHECK_EVERY = 500
_ROUNDS = 3
_NOISY_ROUNDS = 12
"""A design gets at most `_ROUNDS` rounds of samples, or `_NOISY_ROUNDS` if it has variation."""

_SAMPLES_PER_CHIP = 10_000


@dataclass(frozen=True)
class Verdict:
    """Holds the result of checking one design, or one chip, against the budget.

    Attributes:
        passed: Whether it stays within the budget.
        loss: Its mean loss against the exact model, in points.
        error: The standard error of the loss: over the chips if `chips` is not 0, and otherwise
            over the samples.
        samples: The number of different samples that were run. For several chips, it is the most
            that any of them ran.
        chips: The number of chips that were drawn to judge the yield, or 0.
        good_chips: How many of them stayed within the budget in every condition.
    """

    passed: bool
    loss: float
    error: float
    samples: int
    chips: int = 0
    good_chips: int = 0


@dataclass(frozen=True)
class _ScoredRound:
    """Holds the samples of one round of a check, and the exact model's results on them.

    Attributes:
        evaluator: The evaluator of these samples.
        unclipped: The exact model's per-sample scores.
        varies_at: The index of the first sample to which the exact model gives another class than
            to sample 0. It is 0 for R² and for a short last block, which are not checked for that.
    """

    evaluator: Evaluator
    unclipped: Scores
    varies_at: int


@dataclass(frozen=True)
class _Progress:
    """Holds a design's losses on the samples that it has run so far.

    Attributes:
        lost: The points lost on each sample.
        one_class: Whether the design gave them all one class, where the exact model gave several.
            Each sample then counts as lost in full.
    """

    lost: Losses
    one_class: bool


def score_reference(evaluator: Evaluator, source: LoweredModel) -> _ScoredRound:
    """Score the exact model `source`, and return the round that designs are compared with.

    Refuse a model that gives every sample one class, since no design could then be told from
    another.
    """
    parts = []
    seen_classes = ClassTracker()
    for result, predictions, scores in evaluator.batches(source):
        parts.append(scores)
        seen_classes.add(predictions, result.samples.start)
    classes = evaluator.measure == "accuracy"
    require(
        seen_classes.first_other or not classes,
        f"{evaluator.samples.name}: {source.name} gives every sample one class, so no design"
        " can be told from another. If its outputs are quantities, give --measure r2."
        " Otherwise check the data's scale, and give samples of several classes.",
        DataError,
    )
    return _ScoredRound(evaluator, np.concatenate(parts), classes * (seen_classes.first_other or 0))


def _estimate(lost: Losses, tries: Losses | float = 1.0) -> tuple[float, float]:
    """Return (mean loss, its standard error) in points.

    `lost` holds each sample's total loss over its runs, and `tries` the number of those runs. One
    pseudo-observation of 100 points is added to the variance, so that a short run without errors
    does not get a standard error of 0.
    """
    tries = np.broadcast_to(tries, lost.shape)
    mean = float(lost.sum() / tries.sum())
    return mean, math.sqrt(((lost - mean * tries) ** 2).sum() + 100**2) / float(tries.sum())


def _worst(verdicts: Iterable[Verdict]) -> Verdict:
    """Return the first verdict that fails, or else the one with the largest loss."""
    found = []
    for verdict in verdicts:
        if not verdict.passed:
            return verdict
        found.append(verdict)
    return max(found, key=lambda verdict: verdict.loss)


class BudgetCheck:
    """Judges whether designs of one model stay within a budget.

    A check runs in rounds. Each round takes the next of the `blocks` of samples, and new random
    draws.

    `unseen` says that the samples were held out of training. Otherwise the model may have memorised
    them, and lose more on them than on new ones. Each round then applies a new mixup (see mixup.py)
    if the model tolerates it. That also averages out the exact model's chance hits and misses.
    """

    def __init__(
        self,
        exact: LoweredModel,
        blocks: list[Samples],
        unseen: bool,
        budget: float,
        scenario: Scenario,
        engine: Engine,
    ) -> None:
        self._exact = exact.source_model() or exact
        self._unseen = unseen
        self._blocks = blocks
        self._block = cache(lambda index: blocks[index].cached())
        self._budget = budget
        self._seed = scenario.seed
        self._engine = engine
        self._scenario = scenario
        self._rounds: dict[int, _ScoredRound] = {}

    @cached_property
    def _uses_mixup(self) -> bool:
        """Return whether the rounds apply mixup to their samples."""
        first = self._block(0)
        return not self._unseen and tolerates_mixup(self._exact, first, self._seed, self._engine)

    @property
    def measure(self) -> str:
        """Return what the loss is measured in, as words for messages and reports."""
        name = "R²" if self._round(0).evaluator.measure == "r2" else "accuracy"
        if self._blocks[0].ground_truth is None:
            return f"{'R² against' if name == 'R²' else 'agreement with'} the exact model"
        if self._uses_mixup:
            return "accuracy on blended training samples"
        return f"{name} on held-out samples" if self._unseen else name

    def _round(self, number: int) -> _ScoredRound:
        """Return the round of this number. Rounds are cached, and repeat once all are used."""
        number %= _NOISY_ROUNDS if self._uses_mixup else len(self._blocks)
        if number not in self._rounds:
            samples = self._block(number % len(self._blocks))
            samples = mixed_up(samples, self._seed, number) if self._uses_mixup else samples
            evaluator = evaluator_for(self._exact, samples, self._engine)
            # The last block may be so short that it has one class, so do not refuse it for that.
            marked = (
                _ScoredRound(evaluator, evaluator.scores(self._exact), 0)
                if len(samples) < len(self._blocks[0])
                else None
            )
            self._rounds[number] = marked or score_reference(evaluator, self._exact)
        return self._rounds[number]

    def _losses(self, population: ChipPopulation, number: int, most: int) -> Iterator[_Progress]:
        """Run one draw of the design on at most `most` samples, and yield its losses so far.

        They are yielded at fixed sample counts, so that the batch size cannot change a verdict. A
        design that gives one class, where the exact model gives several, loses every sample in
        full.
        """
        found = self._round(number % _ROUNDS if population.has_chips else number)
        count = len(found.unclipped)
        lost = np.zeros(count)
        seen_classes = ClassTracker()
        most = min(most, count)
        end = min((found.varies_at // _CHECK_EVERY + 1) * _CHECK_EVERY, most)
        # Tuning takes the draws of the seed itself, so a design is checked on others.
        (model,), noise = population.draw(self._seed + 1 + number)
        for result, predictions, scores in found.evaluator.batches(model, noise):
            rows = result.samples
            lost[rows] = 100 * (found.unclipped[rows] - scores)
            seen_classes.add(predictions, rows.start)
            while end <= rows.stop:
                one_class = 0 < found.varies_at < end <= (seen_classes.first_other or end)
                yield _Progress(np.full(end, 100.0) if one_class else lost[:end], one_class)
                if end == most:
                    return
                end = min(end + _CHECK_EVERY, most)

    def _until_clear(self, population: ChipPopulation, number: int, most: int) -> _Progress:
        """Return a round's losses, and stop early once their mean is clearly off the budget."""
        for progress in self._losses(population, number, most):
            loss, error = _estimate(progress.lost)
            if abs(loss - self._budget) > _EARLY_ERRORS * error:
                break
        return progress

    def verdict(
        self,
        model: LoweredModel,
        target_yield: float | None = None,
        in_logic: frozenset[int] = frozenset(),
    ) -> Verdict:
        """Judge a design by its yield if the scenario's chips differ, and else by its mean loss.

        The layers whose indices are `in_logic` get no chip's errors.
        """
        population = ChipPopulation(model, self._scenario, in_logic=in_logic)
        if target_yield or (population.has_chips and population.repeats_differ):
            return self._chip_yield(population, target_yield or DEFAULT_YIELD)
        return self.mean_verdict(model, in_logic)

    def mean_verdict(self, model: LoweredModel, in_logic: frozenset[int]) -> Verdict:
        """Judge a design by its mean loss in each condition. Each round has another chip."""
        population = ChipPopulation(model, self._scenario, in_logic=in_logic)
        return _worst(self._mean_loss(population.in_condition(x)) for x in population.conditions)

    def result(self, verdict: Verdict, search: SearchOptions, minimised: str) -> SearchResult:
        """Return the record of how a design met the budget. The caller counts the candidates."""
        return SearchResult(
            budget=self._budget,
            measure=self.measure,
            samples=verdict.samples,
            loss=verdict.loss,
            margin=MARGIN_ERRORS * verdict.error,
            candidates=0,
            minimised=minimised,
            target_yield=(search.target_yield or DEFAULT_YIELD) if verdict.chips else None,
            chips=verdict.chips,
            good_chips=verdict.good_chips,
        )

    def described(self, verdict: Verdict) -> str:
        """Return a verdict as words that follow the name of a design in a message."""
        chips = f", and {verdict.good_chips} of its {verdict.chips} chips pass" * bool(
            verdict.chips
        )
        return f"loses {verdict.loss:.2f} ± {verdict.error:.2f} points of {self.measure}{chips}"

    def _within_budget(self, loss: float, one_class: bool) -> bool:
        """Apply the rule for a good chip to a loss, which is an accuracy relative to the source."""
        return is_good(-loss / 100, target_of(0.0, self._budget), one_class)

    def _mean_loss(self, population: ChipPopulation) -> Verdict:
        """Judge a design in one condition by its mean loss, adding rounds while it is undecided."""
        size = len(self._blocks[0])
        most = _NOISY_ROUNDS if population.repeats_differ else _ROUNDS
        if not (population.repeats_differ or self._uses_mixup):
            most = min(most, len(self._blocks))
        lost, tries = np.zeros((2, len(self._blocks), size))
        for number in range(most):
            if number == 0:
                progress = self._until_clear(population, 0, size)
            else:
                *_, progress = self._losses(population, number, size)
            found = progress.lost
            place = number % len(self._blocks), slice(len(found))
            lost[place] += found
            tries[place] += 1
            loss, error = _estimate(lost, tries)
            passed = self._within_budget(loss + MARGIN_ERRORS * error, progress.one_class)
            # Give up once even an optimistic estimate of the loss would not clear the margin of the
            # last round. Noise brings many designs close to each other, so for noisy designs that
            # estimate is more optimistic.
            kinder = loss - error * (_EARLY_ERRORS if population.repeats_differ else 1)
            last_error = error * math.sqrt(tries.sum() / (most * size))
            if (
                passed
                or len(found) < len(self._blocks[place[0]])
                or kinder + MARGIN_ERRORS * last_error > self._budget
            ):
                break
        return Verdict(passed, loss, error, int(np.count_nonzero(tries)))

    def _chip(self, population: ChipPopulation, number: int) -> Verdict:
        """Judge the chip of this number in one condition. Its loss needs no safety margin."""
        progress = self._until_clear(population, number, _SAMPLES_PER_CHIP)
        loss, error = _estimate(progress.lost)
        passed = self._within_budget(loss, progress.one_class)
        return Verdict(passed, loss, error, len(progress.lost))

    def _chip_yield(self, population: ChipPopulation, target: float) -> Verdict:
        """Try chips until they show that the yield reaches the target, or that it does not."""
        losses = list[float]()
        samples = 0
        good = 0
        while (passed := shows_yield(good, len(losses), target)) is None:
            worst = _worst(
                self._chip(population.in_condition(x), len(losses)) for x in population.conditions
            )
            losses.append(worst.loss)
            samples = max(samples, worst.samples)
            good = good + worst.passed
            self._engine.progress("Trying chips", len(losses), len(losses) + 1)
        self._engine.progress("Trying chips", len(losses), len(losses))
        error = float(np.std(losses) / math.sqrt(len(losses)))
        return Verdict(passed, float(np.mean(losses)), error, samples, len(losses), good)
