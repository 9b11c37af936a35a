"""`compile`: lower the graph, profile it with the runtime, and design its readouts."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import to_json
from capmin_compiler.data.readout_tables import MappingSource, load_readouts
from capmin_compiler.data.sources import DataSource
from capmin_compiler.data.spike_tables import read_spike_table
from capmin_compiler.design.designer import Designer
from capmin_compiler.design.lowering import (
    FrontEnd,
    Normalisation,
    pass_dumper,
    require_layers,
)
from capmin_compiler.design.measured import check_coverage, circuit_with
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.readouts import with_method, with_readouts
from capmin_compiler.design.search import cheapest_design
from capmin_compiler.hardware.circuit import Circuit, circuit_of
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.methods.method import OF_ANY_METHOD, Method, flag, tuned_method
from capmin_compiler.model.data_options import DataOptions
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import read_held_out
from capmin_compiler.model.onnx_files import ModelSource, naming, read_model
from capmin_compiler.ops.errors import CapminWarning, OptionError, require
from capmin_compiler.runtime.select import open_backend

_PASSES_OF_A_SEARCH = 20


def _method(options: dict[str, Any]) -> Method:
    if isinstance(clip := options.get("clip"), str):
        if not (found := re.fullmatch(r"\s*(-?\d{1,9})\s*:\s*(-?\d{1,9})\s*", clip)):
            raise OptionError(f"--clip must be two levels such as 9:22, not {clip!r}.")
        options["clip"] = (int(found[1]), int(found[2]))
    if "yield" in options:
        options["target_yield"] = options.pop("yield")
    return Method.from_json(options)


def _defaults_for_a_table(options: dict[str, Any], has_data: bool) -> dict[str, Any]:
    """CapMin sizes a capacitor. A table's is given, so a tuned method serves it far better."""
    if not has_data or options.keys() & {"levels", "clip"} or options.get("ranges") == "global":
        return {"drive": "direct"}
    return {"drive": "direct", "method": tuned_method()}


def _check(method: Method, circuit: NeuronCircuit, has_data: bool, has_mapping: bool) -> None:
    default = to_json(Method.from_json({}))
    for name, value in to_json(method).items():
        require(
            not has_mapping or value == default.get(name) or name in ("array_size", *OF_ANY_METHOD),
            f"--mapping gives the whole readout, so {flag(name)} would have no effect. Give one of"
            " them.",
        )
    require(
        has_data or not (method.searches(circuit) or method.tuned),
        "--budget and co-design measure the model on samples. Add --data.",
    )
    require(
        not has_mapping
        or not (
            circuit.has_errors("chip", "neuron", "read") or circuit.kind != ThresholdCircuit.kind
        ),
        "--mapping gives the whole readout, so --spike-times and the circuit's errors would have no"
        " effect. Give one of them.",
    )
    method.check(circuit)


def _paths(source: object) -> list[Path]:
    if isinstance(source, str | os.PathLike):
        return [Path(source)]
    if isinstance(source, Mapping):
        return _paths(list(source.values()))
    if isinstance(source, Sequence):
        return [path for entry in source for path in _paths(entry)]
    return []


def compile(
    model: ModelSource,
    *,
    data: DataSource | None = None,
    circuit: Circuit | PathLike | None = None,
    mapping: MappingSource | None = None,
    spike_times: PathLike | None = None,
    mean: Normalisation = None,
    std: Normalisation = None,
    dump_passes: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress = silent,
    **options: Any,
) -> LoweredModel:
    """Lower a trained BNN. `options` are the flags of `capminc compile`, such as `levels=14`."""
    data_options = DataOptions.taken_from(options)
    if spike_times is not None and mapping is None:
        options = _defaults_for_a_table(options, data is not None) | options
    constants, table = circuit_of(circuit), None
    if not isinstance(constants, ThresholdCircuit) and not options.keys() & {"levels", "clip"}:
        options.setdefault("method", tuned_method())
    method = _method(options).on(constants)
    if spike_times is not None:
        table = read_spike_table(spike_times, method.array_size)
        constants = circuit_with(table, constants, spike_times)
    _check(method, constants, data is not None, mapping is not None)
    searches, file = method.searches(constants), read_model(model)
    sources = (*file.paths, *_paths([data, circuit, mapping, spike_times, data_options.classes]))
    dump = None if dump_passes is None else pass_dumper(dump_passes, sources)
    front = FrontEnd(file, method, constants, mean, std, dump)
    require_layers(front.model)
    result = data_options.applied(front.model)
    training = None if data is None else result.load_data(data, "train", progress)
    result = front.checked(None if training is None else result.feed(training))
    require_layers(result)
    result = replace(data_options.applied(result), sources=sources)
    names = [layer.name for layer in result.layers]
    readouts = None if mapping is None else load_readouts(mapping, method.array_size, names)

    if training is not None:
        unseen = None
        with naming(file.name):
            if searches and (held_out := read_held_out(file.proto)):
                training, unseen = held_out.split(training)
        samples = training.shuffled(method.calibration_samples)
        if samples.split == "test" and (searches or method.tuned):
            message = (
                f"{samples.name} has only a test split, so the design is chosen on it. Score it on"
                " other data."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        work = result.work(len(samples) * (_PASSES_OF_A_SEARCH if searches else 1))
        engine = Engine(open_backend(backend, sub_macs=work), threads, progress=progress)
        if searches or method.tuned:
            engine = engine.sharing_fronts()
        if not method.tuned:
            result = profiled(result, samples, engine)

    if readouts is not None:
        result = with_readouts(result, method, readouts)
    elif searches and training is not None:
        result = cheapest_design(result, method, training, unseen, engine)
    elif method.tuned:
        result = Designer(result).tuning_on(samples, engine).design(method, engine)
    else:
        result = with_method(result, method)
    if table and spike_times:
        check_coverage(table, result, spike_times)
    if dump:
        dump("SetLayers", result.to_onnx())
    return result
