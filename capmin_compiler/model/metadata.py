"""What a lowered file records beside its graph. docs/format.md is the specification."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from onnx import ModelProto

from capmin_compiler.common.formats import COST_KEYS, as_stored, newest_version, upgrade
from capmin_compiler.common.records import Record, parse, to_json
from capmin_compiler.costs.energy import DigitalWork
from capmin_compiler.costs.summary import Costs
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.data.samples import Samples
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import ModelError, OptionError, first_line, require
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.options import CompileOptions, Measure, stored_alternation

_VERSION_KEY = "capmin.format_version"
_DESIGN_KEY = "capmin.design"
_PREPROCESSING_KEY = "capmin.preprocessing"
_HELD_OUT_KEY = "capmin.held_out"


@dataclass(frozen=True)
class LayerRecord:
    """`histogram` holds each level's share. `outputs` counts the layer's outputs for one sample.

    Where co-design has tuned the node's scale and bias, the source model's stand here.
    `array` is the earlier layer whose weights, and so whose hardware, this one uses again.
    `activity` is measured only for a circuit that prices logic, like a digital layer's `work`.
    """

    histogram: tuple[float, ...]
    outputs: int | None
    neuron: NeuronSetup | None = None
    source_scale: tuple[float, ...] | None = None
    source_bias: tuple[float, ...] | None = None
    array: int | None = None
    activity: float | None = None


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
    layers: tuple[LayerRecord, ...]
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

    def on_arrays(self, layers: Sequence[SubMacLayer]) -> tuple[SubMacLayer, ...]:
        """The layers as their nodes give them, and told which arrays they share."""
        pairs = list(zip(layers, self.layers, strict=True))
        require(
            all(
                r.array is None
                or (
                    0 <= r.array < layer.index
                    and np.array_equal(layers[r.array].weights, layer.weights)
                )
                for layer, r in pairs
            ),
            "Its layers and its metadata disagree. Compile the source model again.",
            ModelError,
        )
        return tuple(x if r.array is None else replace(x, shares=r.array) for x, r in pairs)

    def sub_macs(self, layers: Sequence[SubMacLayer]) -> list[int | None]:
        """Of each layer in one inference, where the model or the data fixes the input's size."""
        pairs = zip(layers, self.layers, strict=True)
        return [None if r.outputs is None else r.outputs * layer.tiles for layer, r in pairs]


def _properties(model: ModelProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def _set(model: ModelProto, key: str, value: Any) -> None:
    entry = next((e for e in model.metadata_props if e.key == key), None)
    (entry or model.metadata_props.add(key=key)).value = json.dumps(value)


def _get(model: ModelProto, key: str, kind: type[Record], remedy: str, version: int = 1) -> Record:
    try:
        data = upgrade(key.removeprefix("capmin."), json.loads(_properties(model)[key]), version)
        return parse(kind, {name: value for name, value in data.items() if name != "costs"})
    except (AttributeError, KeyError, OptionError, RecursionError, TypeError, ValueError) as error:
        raise ModelError(f"Its metadata {key} is damaged: {first_line(error)}. {remedy}") from error


def is_lowered(model: ModelProto) -> bool:
    return any(node.domain == nodes.DOMAIN for node in model.graph.node)


def stored_options(design: Design, layers: Sequence[SubMacLayer]) -> dict[str, Any]:
    """Return the design's options as files and `inspect --json` give them."""
    alternates = any(layer.alternate for layer in layers)
    options: dict[str, Any] = to_json(design.options)
    return options | {"alternate": stored_alternation(alternates, design.circuit)}


def stored_design(design: Design, layers: Sequence[SubMacLayer], costs: Costs) -> tuple[int, Any]:
    """Return the format version that a design needs, and its JSON in that version."""
    items = list((to_json(design) | {"options": stored_options(design, layers)}).items())
    place = [key for key, _ in items].index("skipped") + 1
    items.insert(place, ("costs", {key: getattr(costs, key) for key in COST_KEYS}))
    return as_stored("design", dict(items))


def write_design(
    model: ModelProto, design: Design, layers: Sequence[SubMacLayer], costs: Costs
) -> None:
    version, stored = stored_design(design, layers, costs)
    _set(model, _VERSION_KEY, version)
    _set(model, _DESIGN_KEY, stored)


def read_design(model: ModelProto) -> Design:
    version = _properties(model).get(_VERSION_KEY)
    opsets = [opset.version for opset in model.opset_import if opset.domain == nodes.DOMAIN]
    require(
        version in [str(n) for n in range(1, newest_version() + 1)] and opsets == [nodes.VERSION],
        f"It has format version {version!r} and {nodes.DOMAIN} opset {opsets}, but this capminc"
        f" reads up to version {newest_version()}. Upgrade capminc if the file is newer, or"
        " compile the source model again.",
        ModelError,
    )
    return _get(model, _DESIGN_KEY, Design, "Compile the source model again.", int(str(version)))


def write_preprocessing(model: ModelProto, preprocessing: Preprocessing) -> None:
    _set(model, _PREPROCESSING_KEY, as_stored("preprocessing", to_json(preprocessing))[1])


def read_preprocessing(model: ModelProto) -> Preprocessing:
    """What `capminc train` recorded in a source model, if anything."""
    if _PREPROCESSING_KEY not in _properties(model):
        return Preprocessing()
    return _get(model, _PREPROCESSING_KEY, Preprocessing, "Export the model again.")


def write_held_out(model: ModelProto, held_out: HeldOut) -> None:
    _set(model, _HELD_OUT_KEY, to_json(held_out))


def read_held_out(model: ModelProto) -> HeldOut | None:
    if _HELD_OUT_KEY not in _properties(model):
        return None
    return _get(model, _HELD_OUT_KEY, HeldOut, "Export the model again.")
