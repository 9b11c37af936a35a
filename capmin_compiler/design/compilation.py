"""This module defines `compile`, which lowers a model, profiles it and designs its readouts.

A readout says what each level of an array (its number of matching cells) is read as.
"""

import re
import warnings
from collections.abc import Mapping, ValuesView
from dataclasses import replace
from typing import Any

from capmin_compiler.common.files import PathLike, paths_in
from capmin_compiler.common.keywords import flag, given_keywords, names_of, pick
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import to_json
from capmin_compiler.common.text import counted
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.designer import Designer
from capmin_compiler.design.findings import with_accuracy
from capmin_compiler.design.lowering import FrontEnd, Normalisation, pass_dumper
from capmin_compiler.design.pooling import Pool, histograms_of, pooled_with
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.readouts import with_method, with_readouts
from capmin_compiler.design.search import cheapest_design
from capmin_compiler.design.spike_time_tables import check_coverage, circuit_with
from capmin_compiler.hardware.accelerator import AcceleratorSource, accelerator_of
from capmin_compiler.hardware.circuit import (
    Circuit,
    circuit_of,
    fit_for,
    fit_range_of,
    readout_keys,
    with_keys,
)
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.tables.readout_tables import MappingSource, load_readouts
from capmin_compiler.hardware.tables.spike_tables import read_spike_table
from capmin_compiler.methods.method import tuned_method
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import read_held_out
from capmin_compiler.model.onnx_files import ModelSource, naming, read_model
from capmin_compiler.ops.errors import CapminWarning, OptionError, require
from capmin_compiler.ops.readout import Readout
from capmin_compiler.options import CompileOptions, DataOptions, EngineOptions
from capmin_compiler.passes.options import LoweringOptions
from capmin_compiler.simulation.job import Job

_PASSES_OF_A_SEARCH = 20


def _clip_levels(text: str) -> tuple[int, int]:
    """Parse the text of `--clip`, such as "9:22", into (lowest level, highest level)."""
    if not (found := re.fullmatch(r"\s*(-?\d{1,9})\s*:\s*(-?\d{1,9})\s*", text)):
        raise OptionError(f"--clip must be two levels such as 9:22, not {text!r}.")
    return int(found[1]), int(found[2])


def _options_of(
    given: dict[str, Any], circuit: NeuronCircuit, has_table: bool, has_data: bool
) -> CompileOptions:
    """Build the options from a caller's keywords, with the defaults that suit the circuit.

    CapMin is the default method, since it sizes the capacitor. A table of spike times, or a neuron
    that times no spikes, leaves nothing to size, and a tuned method serves it far better.
    """
    keys = {name: value for name, value in given.items() if name in CompileOptions.keywords()}
    if isinstance(keys.get("clip"), str):
        keys["clip"] = _clip_levels(keys["clip"])
    if "yield" in given:
        keys["target_yield"] = given["yield"]
    if has_table:
        keys.setdefault("drive", "direct")
    tunes_a_table = has_table and has_data and keys.get("ranges") != "global"
    if (tunes_a_table or not circuit.times_spikes) and not keys.keys() & {"levels", "clip"}:
        keys.setdefault("method", tuned_method())
    return CompileOptions.from_json(keys)


def _check_for_mapping(options: CompileOptions, circuit: NeuronCircuit) -> None:
    """Refuse whatever `--mapping` would override."""
    defaults = to_json(CompileOptions())
    unaffected = (*names_of(LoweringOptions), "calibration_samples", "seed")
    require(
        options.search.budget is None,
        "--mapping gives the whole readout, and --budget needs its cost to choose the layers. Give"
        ' a --circuit file of kind = "readout" too.',
    )
    for name, value in to_json(options).items():
        require(
            value == defaults.get(name) or name in unaffected,
            f"--mapping gives the whole readout, so {flag(name)} would have no effect. Give one of"
            " them.",
        )
    require(
        circuit.takes_a_mapping,
        "--mapping gives the whole readout, so --spike-times and the circuit's errors would have no"
        " effect. Give one of them.",
    )


def _as_circuit(
    mapping: MappingSource, circuit: NeuronCircuit, array_size: int
) -> NeuronCircuit | None:
    """Return the circuit of a user's own readout, or None if the mapping has no cost.

    The cost comes from the `Readout` itself, or from a circuit of the kind "readout".
    """
    tables: Any = mapping.values() if isinstance(mapping, Mapping) else mapping
    tables = list(tables) if isinstance(tables, list | tuple | ValuesView) else [tables]
    priced = [table for table in tables if isinstance(table, Readout) and table.costs]
    if not (priced or circuit.is_own_readout):
        return None
    if priced:
        alike = len(priced) == len(tables) and all(x.costs == priced[0].costs for x in priced)
        alike &= len(set(priced)) == 1
    else:
        alike = not isinstance(mapping, Mapping) and len(tables) in (1, array_size + 1)
    require(alike, "A readout with a cost is one circuit for all layers. Give a single table.")
    (readout,) = load_readouts(priced[0] if priced else mapping, array_size, ["every layer"])
    return with_keys(circuit, readout_keys(readout))


def _designed_on(
    job: Job, training: Samples, options: CompileOptions, front: FrontEnd, pool: list[Histogram]
) -> LoweredModel:
    """Return the job's model with readouts that are designed on the training samples."""
    exact = job.model
    searches = options.searches(exact.design.circuit)
    unseen = None
    with naming(exact.name):
        if searches and (held_out := read_held_out(exact.structure)):
            training, unseen = held_out.split(training)
    samples = training.shuffled(options.search.design_samples)
    engine = job.engine(len(samples) * (_PASSES_OF_A_SEARCH if searches else 1))
    if searches or options.method.tuned:
        engine = engine.with_prefix_cache()
        if samples.split == "test":
            message = (
                f"{samples.name} has only a test split, so the design is chosen on it. Score it on"
                " other data."
            )
            warnings.warn(message, CapminWarning, stacklevel=3)
    if not options.method.tuned:  # tuning counts the levels itself, once it has ordered the rows
        exact = profiled(exact, samples, engine)
    if searches:
        return cheapest_design(exact, options, training, unseen, front, engine)
    designer = Designer(exact, pooled_with(exact, pool))
    if options.method.tuned:
        designer = designer.tuning_on(samples, engine)
    return designer.design(options.method, engine)


def _warnings_of_planes(model: LoweredModel) -> list[str]:
    """Return a warning if a layer's bit planes are read with only one bit each."""
    coarse = (x for x in model.layers if x.plane and x.plane.number and len(x.readout.values) <= 2)
    if not (sources := list(dict.fromkeys(layer.source for layer in coarse))):
        return []
    others = f" and of {counted(len(sources) - 1, 'other layer')}" * (len(sources) > 1)
    return [
        f"the bit planes of {sources[0]!r}{others} are read with one bit"
        " each. A sign says little of how much a plane weighs in the sum, so expect a large loss."
        " Use --budget, retrain, or take a readout with more levels."
    ]


def compile(
    model: ModelSource,
    *,
    data: DataSource | None = None,
    circuit: Circuit | PathLike | None = None,
    accelerator: AcceleratorSource | None = None,
    mapping: MappingSource | None = None,
    spike_times: PathLike | None = None,
    pool: Pool | None = None,
    mean: Normalisation = None,
    std: Normalisation = None,
    dump_passes: PathLike | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress = silent,
    **options: Any,
) -> LoweredModel:
    """Lower a trained BNN. `options` are the flags of `capminc compile`, such as `levels=14`."""
    # 1. Check the request.
    known = [*CompileOptions.keywords(), *names_of(DataOptions), "yield"]
    given = given_keywords(options, compile, known)
    data_options = DataOptions.from_keywords(given)
    pool = pool or ()
    others = (data, circuit, accelerator, mapping, spike_times, data_options.classes, *pool)
    neuron = circuit_of(circuit)
    chip = accelerator_of(accelerator)
    size = pick(LoweringOptions, given).array_size
    if mapping is not None and (own := _as_circuit(mapping, neuron, size)):
        neuron, mapping = own, None
    has_table = spike_times is not None and mapping is None
    request = _options_of(given, neuron, has_table, data is not None)
    neuron = fit_for(neuron, request.array_size)
    table = None
    if spike_times is not None:
        table = read_spike_table(spike_times, request.array_size)
        neuron = circuit_with(table, neuron, spike_times)
    request = request.with_defaults(neuron)
    if mapping is not None:
        _check_for_mapping(request, neuron)
    request.check(neuron)
    needs_tuning = request.method.tuned and not neuron.is_own_readout
    require(
        data is not None or not (request.searches(neuron) or needs_tuning),
        "--budget and co-design measure the model on samples. Add --data.",
    )
    uses_histograms = not (request.searches(neuron) or request.method.tuned or mapping is not None)
    require(
        not pool or (data is not None and uses_histograms),
        "--pool averages the histogram of --data with others, for CapMin or CapMin-V. Give --data,"
        " and no --budget, --mapping or co-design.",
    )
    histograms = histograms_of(pool, [request.array_size])

    # 2. Lower the graph exactly, and check it against its source.
    file = read_model(model)
    sources = (*file.paths, *paths_in(*others))
    dump = None if dump_passes is None else pass_dumper(dump_passes, sources)
    front = FrontEnd(file, request, neuron, data_options, mean, std, dump, chip)
    if not request.lowering.input_bits:  # a rounded input may yet make the first layer binary
        front.model.require_layers()
    training = None if data is None else front.model.load_data(data, "train", progress)
    exact = replace(front.checked(training), sources=sources)
    exact.require_layers()

    # 3. Give each layer its readout.
    job = Job(exact, EngineOptions(backend, threads), progress)
    if mapping is not None:
        names = [layer.name for layer in exact.layers]
        readouts = load_readouts(mapping, request.array_size, names)
        if training is not None:
            samples = training.shuffled(request.search.design_samples)
            exact = profiled(exact, samples, job.engine(len(samples)))
        result = with_readouts(exact, request.method, readouts)
    elif training is not None:
        result = _designed_on(job, training, request, front, histograms)
    else:
        result = with_method(exact, request.method)
    if training is not None:
        result = with_accuracy(result, training, job.engine())
    if table and spike_times:
        check_coverage(table, result, spike_times)
    extrapolations = fit_range_of(neuron).extrapolations(
        request.array_size, request.scenario.conditions
    )
    for message in (*extrapolations, *neuron.missing_keys(), *_warnings_of_planes(result)):
        warnings.warn(f"{result.name}: {message}", CapminWarning, stacklevel=2)
    if dump:
        dump("SetLayers", result.to_onnx())
    return result
