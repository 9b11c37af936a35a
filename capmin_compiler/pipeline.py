"""`compile`: lower the graph, profile it with the runtime, and design its readouts."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.readout_tables import MappingSource, load_readouts
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.exact import (
    Normalisation,
    calibrated,
    lower_exactly,
    pass_dumper,
    require_layers,
)
from capmin_compiler.design.readouts import capmin_design, with_readouts
from capmin_compiler.design.search import smallest_capmin, smallest_codesign
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.methods.method import Options
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource, read_model
from capmin_compiler.ops.errors import CapminWarning, require
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.simulator import Engine

_BESIDE_A_MAPPING = ("array_size", "calibration_samples", "exclude", "parity", "seed")


def as_circuit(circuit: Circuit | PathLike | None) -> Circuit:
    if isinstance(circuit, Circuit):
        return circuit
    return Circuit() if circuit is None else Circuit.load(circuit)


def calibration_data(
    model: LoweredModel, data: DataSource, count: int, progress: Progress
) -> Samples:
    return model.load_data(data, "train", progress).shuffled(count)


def _check(options: Options, circuit: Circuit, has_data: bool, has_mapping: bool) -> None:
    changed = [
        f.name
        for f in fields(Options)
        if getattr(options, f.name) != f.default and f.name not in _BESIDE_A_MAPPING
    ]
    require(
        not (has_mapping and changed),
        f"--mapping gives the whole readout, so --{''.join(changed[:1]).replace('_', '-')} would"
        " have no effect. Give one of them.",
    )
    require(
        has_data or (options.budget is None and options.method != "codesign"),
        "--budget and --method codesign measure the model on samples. Add --data.",
    )
    require(
        circuit.capacitance_pf is None
        or (options.budget is None and options.charge_cycles is None),
        "The circuit fixes capacitance_pf, so --budget and --charge-cycles have nothing to"
        " choose. Leave one out.",
    )


def _paths(source: object) -> list[Path]:
    if isinstance(source, str | os.PathLike):
        return [Path(source)]
    entries = (
        source.values()
        if isinstance(source, Mapping)
        else source
        if isinstance(source, Sequence)
        else ()
    )
    return [path for entry in entries for path in _paths(entry)]


def _codesign(
    exact: LoweredModel, samples: Samples, options: Options, engine: Engine
) -> LoweredModel:
    circuit = exact.design.circuit
    fixed = (
        circuit.charge_cycles(circuit.capacitance_pf)
        if circuit.capacitance_pf
        else options.charge_cycles
    )
    if fixed is None:
        return smallest_codesign(exact, samples, options, engine)
    return Tuner.prepare(exact, samples.limit(TUNING_SAMPLES), engine).design(
        options, fixed, engine
    )


def compile(
    model: ModelSource,
    *,
    data: DataSource | None = None,
    circuit: Circuit | PathLike | None = None,
    mapping: MappingSource | None = None,
    mean: Normalisation = None,
    std: Normalisation = None,
    dump_passes: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress = silent,
    **options: Any,
) -> LoweredModel:
    """Lower a trained BNN. `options` are the flags of `capminc compile`, such as `levels=14`."""
    settings, circuit_values = Options.of(**options), as_circuit(circuit)
    _check(settings, circuit_values, data is not None, mapping is not None)
    file = read_model(model)
    sources = (*file.paths, *_paths([data, circuit, mapping]))
    dump = None if dump_passes is None else pass_dumper(dump_passes, sources)
    result = replace(
        lower_exactly(file, settings, circuit_values, mean, std, dump), sources=sources
    )
    require_layers(result)
    names = [layer.name for layer in result.layers]
    readouts = None if mapping is None else load_readouts(mapping, settings.array_size, names)

    if data is not None:
        engine = Engine(open_backend(backend), threads, progress=progress)
        samples = calibration_data(result, data, settings.calibration_samples, progress)
        if samples.split == "test" and (
            settings.budget is not None or settings.method == "codesign"
        ):
            message = (
                f"{samples.name} has only a test split, so the design is chosen on it. Score it on"
                " other data."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        if settings.method != "codesign":
            result = calibrated(result, samples, engine)

    if readouts is not None:
        result = with_readouts(result, settings, readouts)
    elif settings.method == "codesign":
        result = _codesign(result, samples, settings, engine)
    elif settings.budget is not None:
        result = smallest_capmin(result, samples, settings, engine)
    else:
        result = capmin_design(result, settings)
    if dump:
        dump("SetLayers", result.to_onnx())
    return result
