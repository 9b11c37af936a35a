"""Whether a design stays within a budget: one rule for all methods.

A design is compared with the exact model, sample by sample, until its loss lies clearly on
one side of the budget. One that stays undecided does not pass.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.statistics import shows_yield
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.mixup import blended, takes_blending
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import DataError, require
from capmin_compiler.options import Scenario
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluator import Evaluator, Variety
from capmin_compiler.simulation.metrics import Marks
from capmin_compiler.simulation.population import Lot
from capmin_compiler.simulation.reference import evaluator_for
from capmin_compiler.simulation.yields import is_good, target_of

Losses = NDArray[np.float64]

DEFAULT_YIELD = 0.9
MARGIN_ERRORS = 2.0
"""A design must clear the budget by this many standard errors."""

_EARLY_ERRORS = 3.0
"""Before it has seen all samples, a verdict takes this many, since it is looked for so often."""

_CHECK_EVERY = 500
_ROUNDS, _NOISY_ROUNDS = 3, 12
"""The most rounds of samples for a design without variation, and for one with it."""

_SAMPLES_PER_CHIP = 10_000


@dataclass(frozen=True)
class Verdict:
    """`loss` is in points, and `error` is its standard error."""

    passed: bool
    loss: float
    error: float
    samples: int
    chips: int = 0
    good_chips: int = 0


@dataclass(frozen=True)
class _Round:
    """The exact model gives a second class at the sample `varies_at`, or 0 if it has none."""

    exam: Evaluator
    unclipped: Marks
    varies_at: int


@dataclass(frozen=True)
class _Progress:
    """Holds the points that a design has lost on each sample so far.

    `one_class` says that it gave them all one class, where the exact model gave several. Each
    sample then counts as lost in full.
    """

    lost: Losses
    one_class: bool


def certifiable(exam: Evaluator, source: LoweredModel) -> _Round:
    """No design can be told from another on a model that gives every sample one class."""
    parts, variety = [], Variety()
    for result, answers, marks in exam.batches(source):
        parts.append(marks)
        variety.add(answers, result.samples.start)
    classes = exam.measure == "accuracy"
    require(
        variety.first_other or not classes,
        f"{exam.samples.name}: {source.name} gives every sample one class, so no design can be told"
        " from another. If its outputs are quantities, give --measure r2. Otherwise check the"
        " data's scale, and give samples of several classes.",
        DataError,
    )
    return _Round(exam, np.concatenate(parts), classes * (variety.first_other or 0))


def _estimate(lost: Losses, tries: Losses | float = 1.0) -> tuple[float, float]:
    """The mean and its standard error, from the points that each sample lost in all its tries.

    One imagined change keeps a few quiet samples from deciding.
    """
    tries = np.broadcast_to(tries, lost.shape)
    mean = float(lost.sum() / tries.sum())
    return mean, math.sqrt(((lost - mean * tries) ** 2).sum() + 100**2) / float(tries.sum())


def _worst(verdicts: Iterable[Verdict]) -> Verdict:
    """The first that fails, or else the one with the largest loss."""
    found = []
    for verdict in verdicts:
        if not verdict.passed:
            return verdict
        found.append(verdict)
    return max(found, key=lambda verdict: verdict.loss)


class BudgetCheck:
    """Each round takes the next of the `blocks` of samples, and new draws.

    Unless they are `unseen`, the model may know them by heart, and lose more on them than on new
    ones. Each round then blends them anew, which also averages the exact model's luck out.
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
        self._exact, self._unseen = exact.unclipped(), unseen
        self._blocks, self._block = blocks, cache(lambda index: blocks[index].cached())
        self._budget, self._seed, self._engine = budget, scenario.seed, engine
        self._scenario = scenario
        self._rounds: dict[int, _Round] = {}

    @cached_property
    def _blends(self) -> bool:
        first = self._block(0)
        return not self._unseen and takes_blending(self._exact, first, self._seed, self._engine)

    @property
    def measure(self) -> str:
        name = "R²" if self._round(0).exam.measure == "r2" else "accuracy"
        if self._blocks[0].answers is None:
            return f"{'R² against' if name == 'R²' else 'agreement with'} the exact model"
        if self._blends:
            return "accuracy on blended training samples"
        return f"{name} on held-out samples" if self._unseen else name

    def _round(self, number: int) -> _Round:
        number %= _NOISY_ROUNDS if self._blends else len(self._blocks)
        if number not in self._rounds:
            samples = self._block(number % len(self._blocks))
            samples = blended(samples, self._seed, number) if self._blends else samples
            exam = evaluator_for(self._exact, samples, self._engine)
            # A later block may be a handful of samples.
            marked = (
                _Round(exam, exam.marks(self._exact), 0)
                if len(samples) < len(self._blocks[0])
                else None
            )
            self._rounds[number] = marked or certifiable(exam, self._exact)
        return self._rounds[number]

    def _losses(self, lot: Lot, number: int, most: int) -> Iterator[_Progress]:
        """The points lost on each sample so far, at checkpoints that no batch size changes.

        A design that gives one class where the exact model gives several loses all.
        """
        found = self._round(number % _ROUNDS if lot.has_chips else number)
        count = len(found.unclipped)
        lost, variety, most = np.zeros(count), Variety(), min(most, count)
        end = min((found.varies_at // _CHECK_EVERY + 1) * _CHECK_EVERY, most)
        # Tuning takes the draws of the seed itself, so a design is checked on others.
        (model,), noise = lot.draw(self._seed + 1 + number)
        for result, answers, marks in found.exam.batches(model, noise):
            rows = result.samples
            lost[rows] = 100 * (found.unclipped[rows] - marks)
            variety.add(answers, rows.start)
            while end <= rows.stop:
                one_class = 0 < found.varies_at < end <= (variety.first_other or end)
                yield _Progress(np.full(end, 100.0) if one_class else lost[:end], one_class)
                if end == most:
                    return
                end = min(end + _CHECK_EVERY, most)

    def _until_clear(self, lot: Lot, number: int, most: int) -> _Progress:
        for progress in self._losses(lot, number, most):
            loss, error = _estimate(progress.lost)
            if abs(loss - self._budget) > _EARLY_ERRORS * error:
                break
        return progress

    def verdict(self, model: LoweredModel, target_yield: float | None = None) -> Verdict:
        """Judge a design by its yield if the scenario's chips differ, and else by its mean loss."""
        lot = Lot(model, self._scenario)
        if target_yield or (lot.has_chips and lot.repeats_differ):
            return self._chip_yield(lot, target_yield or DEFAULT_YIELD)
        return _worst(self._mean_loss(lot.in_condition(x)) for x in lot.conditions)

    def _within_budget(self, loss: float, one_class: bool) -> bool:
        """Apply the rule for a good chip to a loss, which is an accuracy relative to the source."""
        return is_good(-loss / 100, target_of(0.0, self._budget), one_class)

    def _mean_loss(self, lot: Lot) -> Verdict:
        size = len(self._blocks[0])
        most = _NOISY_ROUNDS if lot.repeats_differ else _ROUNDS
        if not (lot.repeats_differ or self._blends):
            most = min(most, len(self._blocks))
        lost, tries = np.zeros((2, len(self._blocks), size))
        for number in range(most):
            if number == 0:
                progress = self._until_clear(lot, 0, size)
            else:
                *_, progress = self._losses(lot, number, size)
            found = progress.lost
            place = number % len(self._blocks), slice(len(found))
            lost[place] += found
            tries[place] += 1
            loss, error = _estimate(lost, tries)
            passed = self._within_budget(loss + MARGIN_ERRORS * error, progress.one_class)
            # Give up once even a kinder loss would not clear the margin of the last round. Noise
            # brings many designs close to each other, so they get more benefit of the doubt.
            kinder = loss - error * (_EARLY_ERRORS if lot.repeats_differ else 1)
            last_error = error * math.sqrt(tries.sum() / (most * size))
            if (
                passed
                or len(found) < len(self._blocks[place[0]])
                or kinder + MARGIN_ERRORS * last_error > self._budget
            ):
                break
        return Verdict(passed, loss, error, int(np.count_nonzero(tries)))

    def _chip(self, lot: Lot, number: int) -> Verdict:
        progress = self._until_clear(lot, number, _SAMPLES_PER_CHIP)
        loss, error = _estimate(progress.lost)
        passed = self._within_budget(loss, progress.one_class)
        return Verdict(passed, loss, error, len(progress.lost))

    def _chip_yield(self, lot: Lot, target: float) -> Verdict:
        """Try chips until they show that the yield reaches the target, or that it does not."""
        losses, samples, good = list[float](), 0, 0
        while (passed := shows_yield(good, len(losses), target)) is None:
            worst = _worst(self._chip(lot.in_condition(x), len(losses)) for x in lot.conditions)
            losses.append(worst.loss)
            samples, good = max(samples, worst.samples), good + worst.passed
            self._engine.progress("Trying chips", len(losses), len(losses) + 1)
        self._engine.progress("Trying chips", len(losses), len(losses))
        error = float(np.std(losses) / math.sqrt(len(losses)))
        return Verdict(passed, float(np.mean(losses)), error, samples, len(losses), good)
