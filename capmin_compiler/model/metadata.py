"""This module reads and writes the ONNX metadata that capminc stores beside a model's graph.

docs/format.md is the specification.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from onnx import ModelProto

from capmin_compiler.common.formats import COST_KEYS, as_stored, newest_version, upgrade
from capmin_compiler.common.records import Record, parse, to_json
from capmin_compiler.costs.summary import Costs
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.data.input_scale import InputScale
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.model.design import Design, Findings, HeldOut
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import ModelError, OptionError, first_line, require
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.options import stored_alternation
from capmin_compiler.passes.bit_plane import BitPlane

_VERSION_KEY = "capmin.format_version"
_DESIGN_KEY = "capmin.design"
_PREPROCESSING_KEY = "capmin.preprocessing"
_HELD_OUT_KEY = "capmin.held_out"
_INPUT_SCALES_KEY = "capmin.input_scales"
_FINDINGS_KEY = "capmin.findings"
_FIRST_KEYS = ("options", "circuit", "preprocessing", "layers", "skipped", "costs")


@dataclass(frozen=True)
class StoredLayer:
    """Holds the part of an `AnalogLayer` that a file stores in its metadata and not in the node.

    The field names are the file's keys. They mean what they do in `AnalogLayer`, except for three.

    Attributes:
        neuron: The layer's `setup` as plain values.
        array: The index of an earlier layer with the same weights, whose array this layer uses
            again.
        by_sum: Whether the node has an `odd_p_map`. It is stored here only so that the file gets a
            version that earlier releases refuse.
    """

    histogram: tuple[float, ...]
    outputs: int | None
    neuron: dict[str, Any] | None = None
    source_scale: tuple[float, ...] | None = None
    source_bias: tuple[float, ...] | None = None
    array: int | None = None
    activity: float | None = None
    inputs: int | None = None
    density: float | None = None
    unpadded: float | None = None
    by_sum: bool = False
    plane: BitPlane | None = None

    @classmethod
    def of(cls, layer: AnalogLayer) -> Self:
        """Return what is stored of a layer."""
        return cls(
            neuron=to_json(layer.setup),
            array=layer.shares,
            by_sum=layer.readout.odd_p_map is not None,
            **_common_fields(layer),
        )

    def joined_with(self, node: SubMacLayer, circuit: NeuronCircuit) -> AnalogLayer:
        """Return the whole layer, from what its node says and what is stored here."""
        setup = None if self.neuron is None else parse(circuit.setup_class, self.neuron)
        return AnalogLayer.of(node, setup=setup, shares=self.array, **_common_fields(self))


def _common_fields(layer: AnalogLayer | StoredLayer) -> dict[str, Any]:
    """Return the values that both records of a layer hold under the same name."""
    analog = {one.name for one in fields(AnalogLayer)}
    return {one.name: getattr(layer, one.name) for one in fields(StoredLayer) if one.name in analog}


def _properties(model: ModelProto) -> dict[str, str]:
    return {entry.key: entry.value for entry in model.metadata_props}


def _set(model: ModelProto, key: str, value: Any) -> None:
    """Store a value as JSON under a metadata key, replacing what is there."""
    entry = next((e for e in model.metadata_props if e.key == key), None)
    (entry or model.metadata_props.add(key=key)).value = json.dumps(value)


@contextmanager
def _reading(key: str, remedy: str) -> Iterator[None]:
    """Turn whatever a damaged entry raises into one error that names it."""
    try:
        yield
    except (AttributeError, KeyError, OptionError, RecursionError, TypeError, ValueError) as error:
        raise ModelError(f"Its metadata {key} is damaged: {first_line(error)}. {remedy}") from error


def _upgraded(model: ModelProto, key: str, version: int = 1) -> Any:
    """Return a metadata entry's JSON, converted from `version` to the newest format."""
    return upgrade(key.removeprefix("capmin."), json.loads(_properties(model)[key]), version)


def _get(model: ModelProto, key: str, kind: type[Record]) -> Record:
    """Return a source model's metadata entry as a record of the class `kind`."""
    with _reading(key, "Export the model again."):
        return parse(kind, _upgraded(model, key))


def layers_of(model: ModelProto) -> tuple[SubMacLayer, ...]:
    """Return the sub-MAC layers as a model's nodes give them."""
    constants = {tensor.name: tensor for tensor in model.graph.initializer}
    return tuple(
        nodes.from_node(node, constants) for node in model.graph.node if node.domain == nodes.DOMAIN
    )


def is_lowered(model: ModelProto) -> bool:
    """Return whether the model has any sub-MAC node, which only `compile` creates."""
    return any(node.domain == nodes.DOMAIN for node in model.graph.node)


def stored_options(design: Design, layers: Sequence[AnalogLayer]) -> dict[str, Any]:
    """Return the design's options as files and `inspect --json` give them."""
    alternates = any(layer.alternate for layer in layers)
    options: dict[str, Any] = to_json(design.options)
    return options | {"alternate": stored_alternation(alternates, design.circuit)}


def stored_design(design: Design, layers: Sequence[AnalogLayer], costs: Costs) -> tuple[int, Any]:
    """Return the format version that a design needs, and its JSON in that version."""
    keys = to_json(design) | {
        "options": stored_options(design, layers),
        "layers": [to_json(StoredLayer.of(layer)) for layer in layers],
        "costs": {key: getattr(costs, key) for key in COST_KEYS},
    }
    del keys["findings"]
    return as_stored("design", dict.fromkeys(_FIRST_KEYS) | keys)


def write_design(
    model: ModelProto, design: Design, layers: Sequence[AnalogLayer], costs: Costs
) -> None:
    """Store the design, its layers and its costs in the model's metadata."""
    version, stored = stored_design(design, layers, costs)
    _set(model, _VERSION_KEY, version)
    _set(model, _DESIGN_KEY, stored)
    if design.findings:
        _set(
            model, _FINDINGS_KEY, to_json(design.findings) | {"retraining": _retraining_of(design)}
        )


def _retraining_of(design: Design) -> list[object] | None:
    """Return what tells a design from the one that it was retrained from."""
    record = design.retraining
    return [record.digest, record.seed, list(record.merits)] if record else None


def _read_findings(model: ModelProto, design: Design) -> Findings | None:
    """Return the stored findings, unless the model has been retrained since.

    They have a key of their own, so that a release that does not know them can open the file. Such
    a release also copies them, unchanged, into a model that it retrains.
    """
    with _reading(_FINDINGS_KEY, "Compile the source model again."):
        stored = json.loads(_properties(model).get(_FINDINGS_KEY, "{}"))
        if not stored or stored.pop("retraining") != _retraining_of(design):
            return None
        return parse(Findings, stored)


def _agree(design: Design, layers: Sequence[AnalogLayer]) -> bool:
    """Return whether a file's nodes and its metadata describe the same layers."""
    size = design.options.array_size
    return all(
        layer.index == index
        and layer.array_size == len(layer.histogram) - 1 == size
        and (layer.setup is None or layer.setup.array_size == size)
        and layer.alternate == bool(design.options.lowering.alternate)
        and (layer.readout.odd_p_map is None) == (layers[0].readout.odd_p_map is None)
        and 0 <= layer.array <= index
        and layer.shares != index
        and (layer.shares is None or np.array_equal(layers[layer.array].weights, layer.weights))
        for index, layer in enumerate(layers)
    )


def read_design(model: ModelProto) -> tuple[Design, tuple[AnalogLayer, ...]]:
    """Return a lowered file's design and its analog layers, and refuse any damage."""
    version = _properties(model).get(_VERSION_KEY)
    opsets = [opset.version for opset in model.opset_import if opset.domain == nodes.DOMAIN]
    require(
        version in [str(n) for n in range(1, newest_version() + 1)] and opsets == [nodes.VERSION],
        f"It has format version {version!r} and {nodes.DOMAIN} opset {opsets}, but this capminc"
        f" reads up to version {newest_version()}. Upgrade capminc if the file is newer, or"
        " compile the source model again.",
        ModelError,
    )
    with _reading(_DESIGN_KEY, "Compile the source model again."):
        keys = _upgraded(model, _DESIGN_KEY, int(str(version)))
        design = parse(Design, {k: x for k, x in keys.items() if k not in ("layers", "costs")})
        stored = [parse(StoredLayer, layer) for layer in keys["layers"]]
    found = layers_of(model)
    with _reading(_DESIGN_KEY, "Compile the source model again."):
        pairs = zip(stored, found, strict=False)
        layers = tuple(one.joined_with(node, design.circuit) for one, node in pairs)
    require(
        len(stored) == len(found) and _agree(design, layers),
        "Its layers and its metadata disagree. Compile the source model again.",
        ModelError,
    )
    options = design.options.without_alternation()
    return replace(design, options=options, findings=_read_findings(model, design)), layers


def write_preprocessing(model: ModelProto, preprocessing: Preprocessing) -> None:
    """Store in a source model how its samples must be scaled and normalised."""
    _set(model, _PREPROCESSING_KEY, as_stored("preprocessing", to_json(preprocessing))[1])


def read_preprocessing(model: ModelProto) -> Preprocessing:
    """Return the preprocessing that `capminc train` stored in a source model, or the default."""
    if _PREPROCESSING_KEY not in _properties(model):
        return Preprocessing()
    return _get(model, _PREPROCESSING_KEY, Preprocessing)


def write_held_out(model: ModelProto, held_out: HeldOut) -> None:
    """Store in a source model which samples were kept out of its training."""
    _set(model, _HELD_OUT_KEY, to_json(held_out))


def read_held_out(model: ModelProto) -> HeldOut | None:
    """Return which samples were kept out of the model's training, if it records that."""
    if _HELD_OUT_KEY not in _properties(model):
        return None
    return _get(model, _HELD_OUT_KEY, HeldOut)


def write_input_scales(model: ModelProto, scales: Sequence[InputScale]) -> None:
    """Store how large each input was in the samples that the model is designed on.

    The entry only feeds a warning, so a release that does not know it may ignore it.
    """
    _set(model, _INPUT_SCALES_KEY, to_json(scales))


def read_input_scales(model: ModelProto) -> list[InputScale]:
    """Return what `write_input_scales` stored, or nothing if it was never called."""
    with _reading(_INPUT_SCALES_KEY, "Compile the source model again."):
        stored = json.loads(_properties(model).get(_INPUT_SCALES_KEY, "[]"))
        return [parse(InputScale, one) for one in stored]
