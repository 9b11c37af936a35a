"""Which of a retraining's models to keep: the start, or one of its epochs.

The source model has usually learnt the held-out samples by heart, so whatever is still near to it
looks better than it is. The samples are therefore blended, and an earlier epoch must be clearly
better than the last to win.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capmin_compiler.common.progress import silent
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.blending import blended, takes_blending
from capmin_compiler.design.budget_check import MARGIN_ERRORS
from capmin_compiler.hardware.errors import Condition
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.marking import Marks

_ROUNDS = 4


class Jury:
    """Every model meets the same blends, chips and draws."""

    def __init__(
        self,
        start: LoweredModel,
        held: Samples,
        conditions: Sequence[Condition],
        seed: int,
        engine: Engine,
    ) -> None:
        engine, source = replace(engine, progress=silent).sharing_fronts(), start.source()
        self._conditions, self._seed = conditions, seed
        self._exams = [plain := Exam.of(held, engine, source)]
        self.start_is_flawless = bool(self.marks(start).min() == 1)
        if takes_blending(source, held, seed, engine):
            self._exams = [Exam.of(blended(held, seed, n), engine) for n in range(_ROUNDS)]
        elif Lot.as_sold(start).repeats_differ:
            self._exams = [plain] * _ROUNDS
        self.start = self.marks(start)

    def marks(self, model: LoweredModel) -> Marks:
        lot = Lot.as_sold(model, conditions=self._conditions)
        found = [exam.evaluate(lot, self._seed + n).marks for n, exam in enumerate(self._exams)]
        return np.asarray(np.mean(found, axis=0))

    def beats_the_start(self, marks: Marks) -> bool:
        return not self.start_is_flawless and bool(marks.mean() > self.start.mean())


def clearly_better(earlier: Marks, later: Marks) -> bool:
    gains = earlier - later
    return bool(gains.mean() > MARGIN_ERRORS * gains.std() / np.sqrt(len(gains)))
