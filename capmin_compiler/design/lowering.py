"""The front half of a compilation: an exactly lowered model, and its level histograms."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import asdict, fields, replace
from itertools import count
from pathlib import Path

import numpy as np
from onnx import ModelProto

from capmin_compiler.common.files import PathLike, check_output, write_file
from capmin_compiler.common.records import parse
from capmin_compiler.common.version import __version__
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.data.samples import Samples
from capmin_compiler.hardware.inference import DigitalWork
from capmin_compiler.hardware.levels import binomial_prior
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.methods.method import Method
from capmin_compiler.model import metadata
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lowered import LoweredModel, layers_of
from capmin_compiler.model.metadata import Design, DigitalLayer, LayerRecord
from capmin_compiler.model.onnx_files import ModelFile, naming
from capmin_compiler.ops.errors import CapminWarning, ModelError, require
from capmin_compiler.passes.frontend import Settings, lower
from capmin_compiler.passes.lower_layers import Skipped

_ACTIVITY_SAMPLES = 256

Normalisation = float | Sequence[float] | None
Dump = Callable[[str, ModelProto], None]


def pass_dumper(folder: PathLike, inputs: Sequence[Path]) -> Dump:
    numbers = count(1)

    def dump(name: str, model: ModelProto) -> None:
        path = Path(folder, f"{next(numbers):02}-{name}.onnx")
        check_output(path, inputs)
        write_file(path, model.SerializeToString())

    return dump


def preprocessing_of(base: Preprocessing, mean: Normalisation, std: Normalisation) -> Preprocessing:
    given = {name: np.ravel(v) for name, v in (("mean", mean), ("std", std)) if v is not None}
    return parse(Preprocessing, asdict(base) | given)


def lower_exactly(
    file: ModelFile,
    options: Method,
    circuit: NeuronCircuit,
    mean: Normalisation = None,
    std: Normalisation = None,
    dump: Dump | None = None,
) -> LoweredModel:
    """The binary layers, if any, lowered with the exact readout and the binomial prior."""
    with naming(file.name):
        require(
            not metadata.is_lowered(file.proto),
            "This model is already lowered. Give the source model here, or use `capminc run` on"
            " this one.",
            ModelError,
        )
        preprocessing = preprocessing_of(metadata.read_preprocessing(file.proto), mean, std)
        settings = Settings(**{one.name: getattr(options, one.name) for one in fields(Settings)})
        found = lower(file.proto, settings, dump)
        layers = layers_of(found.model)
    found.model.producer_name, found.model.producer_version = "capminc", __version__
    prior = tuple(binomial_prior(options.array_size).tolist())
    records = [
        LayerRecord(prior, outputs, array=None if first == index else first)
        for index, (outputs, first) in enumerate(
            zip(found.sample_elements, found.arrays, strict=True)
        )
    ]
    design = Design(
        options=options,
        circuit=circuit,
        preprocessing=replace(preprocessing, values=found.input_values),
        layers=tuple(records),
        skipped=tuple(_digital(layer, circuit) for layer in found.skipped),
    )
    model = LoweredModel(found.model, design.on_arrays(layers), design, file.name, file.paths)
    if layers and (size := model.graph().fixed_batch_size):
        message = (
            f"{file.name}: the graph only works on batches of {size}, so it is simulated in those,"
            " which is slower. If its first axis is not the batch, give --batch-axis."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    for spec in model.inputs:
        preprocessing.check(spec)
    return model


def _digital(layer: Skipped, circuit: NeuronCircuit) -> DigitalLayer:
    priced = layer.macs is not None and circuit.has_logic
    work = DigitalWork(layer.macs or 0, layer.binary_input, layer.binary_weights)
    return DigitalLayer(layer.name, layer.op_type, layer.reason, work if priced else None)


def require_layers(model: LoweredModel) -> None:
    reasons = "".join(f"\n  {layer.name!r}: {layer.reason}" for layer in model.design.skipped)
    require(
        model.layers,
        f"{model.name}: Nothing can be lowered. Export a network in which some Conv, Gemm or"
        f" MatMul has binarized weights and inputs.{reasons or ' This one has no such op.'}",
        ModelError,
    )


def _activities(model: LoweredModel, samples: Samples, engine: Engine) -> list[float | None]:
    """Weights stand still while a Conv's windows, or a matrix's rows and the samples, pass by."""
    changed, compared = np.zeros((2, len(model.layers)))
    names = [name for name, _ in model.layer_values]
    wanted = list(dict.fromkeys(names))
    for result in engine.stream(model, samples.limit(_ACTIVITY_SAMPLES), outputs=wanted):
        for layer, name in zip(model.layers, names, strict=True):
            x, window = np.sign(result.outputs[wanted.index(name)]), layer.window
            rows = x.reshape(-1, *x.shape[-window.rank - 1 :])
            if layer.geometry(rows.shape).output[1] > 1:
                differs = rows[..., window.strides[-1] :] != rows[..., : -window.strides[-1]]
            else:
                differs = rows[1:] != rows[:-1]
            changed[layer.index] += np.count_nonzero(differs)
            compared[layer.index] += differs.size
    return [float(x / count) if count else None for x, count in zip(changed, compared, strict=True)]


def profiled(model: LoweredModel, samples: Samples, engine: Engine) -> LoweredModel:
    """The model with the level histograms that it has on these samples."""
    counts = np.zeros((len(model.layers), model.design.options.array_size + 1), np.int64)
    for result in engine.stream(model, samples, count_levels=True, task="Counting levels"):
        counts += [result.histograms[layer.index] for layer in model.layers]
    records = [
        replace(
            record,
            histogram=tuple((found / found.sum()).tolist()),
            outputs=record.outputs or int(found.sum()) // (len(samples) * layer.tiles),
        )
        for layer, record, found in zip(model.layers, model.design.layers, counts, strict=True)
    ]
    if model.design.circuit.has_logic:
        pairs = zip(records, _activities(model, samples, engine), strict=True)
        records = [replace(record, activity=activity) for record, activity in pairs]
    return model.with_design(layers=tuple(records), calibration_samples=len(samples))
