"""Training samples made new to a model that knows them by heart."""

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
    """Each sample with a little of another one, which keeps its class but is new to the model."""

    whole: SampleArray
    partners: NDArray[np.int64]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whole.shape

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.whole.dtype

    def __getitem__(self, index: Index) -> NDArray[Any]:
        own, other = (self.whole[rows].astype(np.float32) for rows in (index, self.partners[index]))
        mixed = own + np.float32(_MIXUP_SHARE) * (other - own)
        return np.asarray(mixed if self.dtype.kind == "f" else np.rint(mixed), self.dtype)


def mixed_up(samples: Samples, seed: int, number: int) -> Samples:
    partners = np.random.default_rng([seed, number]).permutation(len(samples))
    inputs = {name: _MixedUp(rows, partners) for name, rows in samples.inputs.items()}
    return replace(samples, inputs=inputs)


def tolerates_mixup(model: LoweredModel, samples: Samples, seed: int, engine: Engine) -> bool:
    """Only classes of inputs on a continuous scale, and only if the model takes it well."""
    trial = samples.limit(_TRIED)
    continuous = all(
        (rows.dtype.kind == "f" or rows.dtype == np.uint8) and len(np.unique(rows[:64])) > 16
        for rows in trial.inputs.values()
    )
    if trial.labels is None or not continuous:
        return False
    plain, mixed = (Evaluator(x, engine).accuracy(model) for x in (trial, mixed_up(trial, seed, 0)))
    return plain - mixed <= _MOST_LOST
