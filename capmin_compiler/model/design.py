"""These records say how a lowered model was designed, searched for and retrained."""

import hashlib
from dataclasses import dataclass
from typing import Self

from capmin_compiler.costs.energy import DigitalWork
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.data.samples import Samples
from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.options import CompileOptions, Measure
from capmin_compiler.passes.input_quantisers import QuantisedInput


@dataclass(frozen=True)
class DigitalLayer:
    """Describes a layer that stays digital, and does not run on the analog arrays.

    Attributes:
        name: The layer's name.
        op_type: Its ONNX op, such as "Conv".
        reason: Why it was not lowered.
        work: Its multiply-adds. They are recorded if their number is known, and if the circuit
            prices digital logic or there is an accelerator.
    """

    name: str
    op_type: str
    reason: str
    work: DigitalWork | None = None


@dataclass(frozen=True)
class SearchResult:
    """Records how the design that a search chose meets its `--budget`.

    Attributes:
        budget: The points that the design was allowed to lose. A point is 1% of accuracy, or 0.01
            of R².
        measure: What was measured, in words, such as "accuracy on held-out samples".
        samples: The number of samples that judged the design. None of them was used to tune it.
        loss: The points that it lost on them, against the exact model.
        margin: The safety margin on top of the loss, which is two standard errors.
        candidates: The number of designs that the search judged.
        minimised: What the search minimised: "capacitance" or "energy".
        target_yield: The share of chips that had to stay within the budget, if chips were drawn.
        chips: The number of chips that were drawn. They were calibrated where that is possible.
        good_chips: How many of them stayed within the budget.
        unclipped_accuracy: The exact model's accuracy on a few hundred samples, if they had class
            labels.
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
class MeasuredAccuracy:
    """Records a design's accuracy beside the exact model's, on the same samples.

    Attributes:
        accuracy: The design's accuracy, as a fraction.
        exact_accuracy: The exact model's.
        measure: Whether both are shares of right classes, or R².
        labelled: Whether the samples had labels. If not, the exact model's outputs stood for them.
        samples: The number of samples.
        split: "train" or "test", or None if the data had no splits.
        chips: The number of chips that the accuracy is the mean of, or 0 if all chips are alike.
        calibrated: Whether those chips were calibrated.
    """

    accuracy: float
    exact_accuracy: float
    measure: Measure
    labelled: bool
    samples: int
    split: str | None
    chips: int
    calibrated: bool

    @property
    def loss(self) -> float:
        """Return the points that the design loses."""
        return 100 * (self.exact_accuracy - self.accuracy)

    @property
    def loses_much(self) -> bool:
        """Return whether the loss is so large that the user should be told what to try next."""
        return self.loss > 2


@dataclass(frozen=True)
class Findings:
    """Holds what was measured of a finished design. It only feeds reports.

    Attributes:
        accuracy: The design's accuracy, if there were samples to measure it on.
        limiting_layers: The layers whose errors cost most accuracy, the worst first. After a search
            they are those of the last cheaper design that failed.
    """

    accuracy: MeasuredAccuracy | None = None
    limiting_layers: tuple[str, ...] = ()


@dataclass(frozen=True)
class HeldOut:
    """Identifies samples that were kept out of training, so that they can be found again.

    Attributes:
        count: The number of samples that `Samples.split_off` held out.
        total: The number of samples that it took them from.
        digest: The SHA-256 of the held-out samples' labels.
    """

    count: int
    total: int
    digest: str

    @classmethod
    def of(cls, held: Samples, total: int) -> Self:
        """Return the record of the samples `held`, which were taken from `total` samples.

        Only the labels are hashed, since two file formats may give the same images in different
        shapes.
        """
        labels = b"" if held.ground_truth is None else held.ground_truth.tobytes()
        return cls(len(held), total, hashlib.sha256(labels).hexdigest())

    def split(self, samples: Samples) -> tuple[Samples, Samples | None]:
        """Return (samples that training saw, held-out samples).

        If these are not the samples that the model was trained from, return (samples, None).
        """
        if len(samples) == self.total > self.count > 0:
            seen, held = samples.split_off(self.count)
            if HeldOut.of(held, self.total) == self:
                return seen, held
        return samples, None


@dataclass(frozen=True)
class RetrainingRecord:
    """Records how a model was retrained, and how accurate its source model was.

    Attributes:
        data: The name of the training data, without its folder.
        digest: A fingerprint of that data.
        samples: The number of samples that were trained on.
        held_out: The number of training samples that were kept out for validation.
        merits: The validation score after each epoch, from epoch 1 on.
        epoch: The epoch whose weights were kept. 0 means the weights from before retraining.
        seed: The seed of the retraining.
        source_accuracy: The source model's accuracy, from which losses are counted, if it is known.
        reference: Identifies the test split on which `source_accuracy` was measured. If it is None,
            the held-out samples were used.
        start_merit: The validation score before retraining.
        reference_inputs: A digest of that test split's inputs. `reference` covers only its labels.
        rounded_accuracy: The source model's accuracy there with the input of `--input-bits`.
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
    reference_inputs: str | None = None
    rounded_accuracy: float | None = None


@dataclass(frozen=True)
class Design:
    """Holds what a lowered model records beside its graph and its analog layers.

    Attributes:
        options: The options that it was compiled with.
        circuit: The neuron circuit that it was designed for.
        preprocessing: How samples are scaled and normalised before they enter the model.
        skipped: The layers that stay digital.
        calibration_samples: The number of samples on which the level histograms were counted. With
            0, the histograms are the binomial prior, which assumes random inputs.
        from_mapping: Whether the readouts are a user's own tables, from `--mapping`.
        search: The result of the search, if one chose the design.
        retraining: The record of its retraining, if it was retrained.
        classes: The class names in the order of the model's outputs, if they were given.
        score: The name of the output that is scored. None takes the default of `Scorer.of`.
        label_column: The column or array of the data that holds the labels, if it was named.
        draws_in_strips: Whether its chips draw their read noise in strips of images, as
            ops/draws.py defines. That is faster. Files that predate it keep their own draws.
        measure: "accuracy" or "r2". None infers it from the output and the labels.
        accelerator: The chip that the layers are placed on. Without one, only the computation is
            priced, and the circuit's `neurons` says which neuron reads a tile.
        quantised_inputs: The inputs that `--input-bits` rounds, each with its range.
        holds_its_source: Whether the graph computes what the source model does once that rounding
            is left out. It does not if an analog layer needs the rounded input.
        split: The source layers that are split into bit planes, as digital logic would compute
            them.
        findings: What was measured of the finished design. Files store it apart from the rest.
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
    accelerator: Accelerator | None = None
    quantised_inputs: tuple[QuantisedInput, ...] = ()
    holds_its_source: bool = True
    split: tuple[DigitalLayer, ...] = ()
    findings: Findings | None = None
