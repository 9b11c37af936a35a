"""This module implements mixup, which adds 10% of another sample to each sample.

A model may have memorised its training samples, which would bias the loss that is measured on them.
A mixed sample keeps its class, but is new to the model.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.data.samples import Index, SampleArray, Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluator import Evaluator

_MIXUP_SHARE = 0.1
_MOST_LOST = 0.03
_TRIED = 1000


@dataclass(frozen=True)
class _MixedUp:
    """Acts as an array of samples, and applies mixup to those that are read from it.

    Attributes:
        whole: The original samples.
        partners: For each sample, the index of the one that is mixed into it.
    """

    whole: SampleArray
    partners: NDArray[np.int64]

    @property
    def shape(self) -> tuple[int, ...]:
        """Return the shape of the original samples."""
        return self.whole.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        """Return the type of the original samples. Mixed integers are rounded to it."""
        return self.whole.dtype

    def __getitem__(self, index: Index) -> NDArray[Any]:
        own, other = (self.whole[rows].astype(np.float32) for rows in (index, self.partners[index]))
        mixed = own + np.float32(_MIXUP_SHARE) * (other - own)
        return np.asarray(mixed if self.dtype.kind == "f" else np.rint(mixed), self.dtype)


def mixed_up(samples: Samples, seed: int, number: int) -> Samples:
    """Return the samples with mixup. `seed` and the round's `number` choose the partners."""
    partners = np.random.default_rng([seed, number]).permutation(len(samples))
    inputs = {name: _MixedUp(rows, partners) for name, rows in samples.inputs.items()}
    return replace(samples, inputs=inputs)


def tolerates_mixup(model: LoweredModel, samples: Samples, seed: int, engine: Engine) -> bool:
    """Return whether mixup can be used with this model and these samples.

    The samples must have class labels and inputs on a continuous scale, and mixup may cost the
    model at most 3 points of accuracy.
    """
    trial = samples.limit(_TRIED)
    continuous = all(
        (rows.dtype.kind == "f" or rows.dtype == np.uint8) and len(np.unique(rows[:64])) > 16
        for rows in trial.inputs.values()
    )
    if trial.labels is None or not continuous:
        return False
    plain, mixed = (Evaluator(x, engine).accuracy(model) for x in (trial, mixed_up(trial, seed, 0)))
    return plain - mixed <= _MOST_LOST
