"""`--budget`: the smallest capacitor that loses no more than so many points on calibration data.

Candidates are tried from the smallest up, since under variation a larger capacitor is not always
better. One that is clearly too poor is dropped after the first samples.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.readouts import with_method
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.methods.method import Method
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import Search
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import DataError, OptionError, require
from capmin_compiler.simulator import Engine, classes_of

Candidate = Callable[[], LoweredModel]

DEFAULT_BUDGET = 1.0
MARGIN_ERRORS = 2.0
"""Co-design is fitted to the data, so it must clear the budget by this many standard errors."""

_HOPELESS_ERRORS = 4.0
_CHECK_EVERY = 500


class _Judge:
    """Compares candidates with the unclipped model, sample by sample."""

    def __init__(
        self, exact: LoweredModel, samples: Samples, options: Method, engine: Engine
    ) -> None:
        self._samples, self._engine = samples, engine
        # Co-design is tuned on the draws of `seed`, so it is judged on others.
        self._noise = Noise(options.seed + 1)
        predicted = engine.predictions(exact.unclipped(), samples)
        self._truth = predicted if samples.labels is None else samples.labels
        self._was_right = predicted == self._truth

    def loss(self, model: LoweredModel, budget: float) -> tuple[float, float, bool]:
        """Points lost, their standard error, and whether all the samples were seen."""
        lost = np.zeros(len(self._samples))
        checked, loss, error = 0, 0.0, 0.0
        for result in self._engine.stream(model, self._samples, self._noise):
            rows = result.samples
            right = classes_of(result, self._samples, model) == self._truth[rows]
            lost[rows] = 100.0 * self._was_right[rows] - 100.0 * right
            # Fixed checkpoints keep the verdict independent of the batch size.
            while (
                checked < len(lost) and (end := min(checked + _CHECK_EVERY, len(lost))) <= rows.stop
            ):
                checked, loss, error = (
                    end,
                    float(lost[:end].mean()),
                    float(lost[:end].std() / math.sqrt(end)),
                )
                if end < len(lost) and loss - _HOPELESS_ERRORS * error > budget:
                    return loss, error, False
        return loss, error, True


def _first_within_budget(
    exact: LoweredModel,
    candidates: Sequence[Candidate],
    samples: Samples,
    options: Method,
    margin_errors: float,
    engine: Engine,
) -> LoweredModel:
    judge, budget = _Judge(exact, samples, options, engine), options.budget
    budget = DEFAULT_BUDGET if budget is None else budget
    measure = "agreement with the unclipped model" if samples.labels is None else "accuracy"
    best = (math.inf, 0.0)
    for tried, candidate in enumerate(candidates, 1):
        engine.progress("Trying designs", tried - 1, len(candidates))
        model = candidate()
        loss, error, complete = judge.loss(model, budget)
        margin = margin_errors * error
        if complete and loss + margin <= budget + 1e-9:
            engine.progress("Trying designs", tried, tried)
            search = Search(budget, measure, len(samples), loss, margin, tried)
            return model.with_design(search=search)
        best = min(best, (loss, margin), key=sum)
    margin_note = (
        f" with a margin of {best[1]:.2f} on {len(samples):,} samples" if margin_errors else ""
    )
    raise OptionError(
        f"{exact.name}: no design stays within --budget {budget:g}. The best loses {best[0]:.2f}"
        f" points of {measure}{margin_note}. Raise --budget, lower --sigma, or give more labelled"
        " --data."
    )


def smallest_design(
    exact: LoweredModel, samples: Samples, options: Method, engine: Engine
) -> LoweredModel:
    """A tuned method is tuned on up to a quarter of the samples, and judged on the rest."""
    methods = options.candidates(exact.design.circuit)
    require(methods, f"--budget does not apply to --method {options.method}. Leave it out.")
    if not options.tuned:
        candidates = [partial(with_method, exact, method) for method in methods]
        return _first_within_budget(exact, candidates, samples, options, 0.0, engine)
    require(
        len(samples) >= 8,
        f"{samples.name}: a search needs at least 8 samples, and thousands to mean much.",
        DataError,
    )
    tuning = min(TUNING_SAMPLES, len(samples) // 4)
    tuner = Tuner.prepare(exact, samples.take(np.arange(tuning)), engine)
    candidates = [partial(tuner.design, method, engine) for method in methods]
    held_out = samples.take(np.arange(tuning, len(samples)))
    return _first_within_budget(exact, candidates, held_out, options, MARGIN_ERRORS, engine)
