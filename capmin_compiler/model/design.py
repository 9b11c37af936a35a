"""The records that say how a lowered model was designed, searched for and retrained."""

import hashlib
from dataclasses import dataclass
from typing import Self

from capmin_compiler.costs.energy import DigitalWork
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.data.samples import Samples
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.options import CompileOptions, Measure


@dataclass(frozen=True)
class DigitalLayer:
    name: str
    op_type: str
    reason: str
    work: DigitalWork | None = None


@dataclass(frozen=True)
class SearchResult:
    """How a `--budget` was met: points lost on held-out samples, and the margin kept on top.

    With a `target_yield`, `good_chips` of `chips` calibrated ones stayed within the budget.
    """

    budget: float
    measure: str
    samples: int
    loss: float
    margin: float
    candidates: int
    minimised: str = "capacitance"
    target_yield: float | None = None
    chips: int = 0
    good_chips: int = 0
    unclipped_accuracy: float | None = None


@dataclass(frozen=True)
class HeldOut:
    """Training never saw the `count` samples that `Samples.split_off` takes from `total`."""

    count: int
    total: int
    digest: str

    @classmethod
    def of(cls, held: Samples, total: int) -> Self:
        """The digest is of the labels, since readers may give the same images in other shapes."""
        labels = b"" if held.ground_truth is None else held.ground_truth.tobytes()
        return cls(len(held), total, hashlib.sha256(labels).hexdigest())

    def split(self, samples: Samples) -> tuple[Samples, Samples | None]:
        """The samples that training saw, and those that it did not, if this is its data."""
        if len(samples) == self.total > self.count > 0:
            seen, held = samples.split_off(self.count)
            if HeldOut.of(held, self.total) == self:
                return seen, held
        return samples, None


@dataclass(frozen=True)
class RetrainingRecord:
    """`merits` holds each epoch's score on the `held_out` training samples. Epoch 0 is the start.

    Losses are counted from `source_accuracy`. It was measured on the test split that `reference`
    identifies or, without one, on the held-out samples.
    """

    data: str
    digest: str
    samples: int
    held_out: int
    merits: tuple[float, ...]
    epoch: int
    seed: int
    source_accuracy: float | None
    reference: HeldOut | None
    start_merit: float | None = None


@dataclass(frozen=True)
class Design:
    """With no `calibration_samples`, the histograms are the binomial prior.

    Its chips' noise `draws_in_strips`, unless the file is older than that faster way.
    """

    options: CompileOptions
    circuit: NeuronCircuit
    preprocessing: Preprocessing
    skipped: tuple[DigitalLayer, ...]
    calibration_samples: int = 0
    from_mapping: bool = False
    search: SearchResult | None = None
    retraining: RetrainingRecord | None = None
    classes: tuple[str, ...] | None = None
    score: str | None = None
    label_column: str | None = None
    draws_in_strips: bool = False
    measure: Measure | None = None
