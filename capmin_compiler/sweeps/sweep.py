"""Runs a sweep: the CapMin paper's comparison of designs, for any model.

A sweep can be resumed, and runs on one machine or on a cluster.
"""

import hashlib
import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.keywords import given_keywords, names_of
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import to_json
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.budget_check import BudgetCheck, Verdict, score_reference
from capmin_compiler.design.designer import Designer
from capmin_compiler.design.lowering import FrontEnd, Normalisation
from capmin_compiler.design.pooling import Pool, histograms_of, pooled_with
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.tuning import TUNING_SAMPLES
from capmin_compiler.hardware.accelerator import AcceleratorSource, accelerator_of
from capmin_compiler.hardware.circuit import Circuit, circuit_of, fit_for, is_earlier_fit
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.methods.exact import Exact
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.metadata import StoredLayer
from capmin_compiler.model.onnx_files import ModelSource, read_model
from capmin_compiler.ops.errors import CapminWarning, require
from capmin_compiler.options import (
    DEFAULT_BUDGET,
    CompileOptions,
    DataOptions,
    EngineOptions,
    check_budget,
)
from capmin_compiler.simulation.diagnosis import check_fit
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.job import Job
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import evaluator_for
from capmin_compiler.simulation.yields import target_of
from capmin_compiler.sweeps.cluster import connected, measure_on_cluster
from capmin_compiler.sweeps.grid import Grid
from capmin_compiler.sweeps.points import Point, PointMeasurer, Study
from capmin_compiler.sweeps.recommendation import compile_command, recommended
from capmin_compiler.sweeps.report import rows_of, write_study
from capmin_compiler.sweeps.store import Profile, StudyFolder

_FEWEST_TO_JUDGE = 2000


def _profiled(
    model: LoweredModel, samples: Samples, store: StudyFolder, engine: Engine
) -> LoweredModel:
    """Return the model with its level histograms, loaded from the folder or measured and stored."""
    size = model.design.options.array_size
    if stored := store.profile(size):
        pairs = zip(stored.layers, model.layers, strict=True)
        layers = (one.joined_with(layer, model.design.circuit) for one, layer in pairs)
        return model.with_layers(layers).with_design(calibration_samples=stored.samples)
    model = profiled(model, samples, engine)
    store.save_profile(size, Profile(len(samples), tuple(map(StoredLayer.of, model.layers))))
    return model


def _circuit(source: Circuit | PathLike | None, store: StudyFolder) -> NeuronCircuit:
    """Return the circuit that the sweep runs on.

    A built-in circuit's constants may have been fitted again since a stored sweep began. That sweep
    then resumes on the circuit that it stored, with a warning.
    """
    found = circuit_of(source)
    stored = store.identity.get("circuit")
    if not (isinstance(stored, dict) and is_earlier_fit(stored, source)):
        return found
    message = (
        f"This study began with an earlier fit of {source}, and resumes on the circuit that it"
        " stored. Use another --out for the present one."
    )
    warnings.warn(message, CapminWarning, stacklevel=3)
    return NeuronCircuit.from_json(stored)


def _samples_to_judge_on(training: Samples, any_tuned: bool) -> tuple[Samples, str | None]:
    """Return the training samples that the recommendation is validated on, and a caveat or None.

    These are the samples that tuning has not used. If too few are left, all are returned, with a
    caveat if any design is tuned.
    """
    if len(training) >= TUNING_SAMPLES + _FEWEST_TO_JUDGE:
        return training.take(np.arange(TUNING_SAMPLES, len(training))), None
    if not any_tuned:
        return training, None
    caveat = (
        f"With only {len(training):,} training samples, designs are judged on the samples that"
        f" tuned them, which flatters them. Give {TUNING_SAMPLES + _FEWEST_TO_JUDGE:,} or more."
    )
    warnings.warn(caveat, CapminWarning, stacklevel=3)
    return training, caveat


def _identity(
    model_digest: str,
    grid: Grid,
    model: LoweredModel,
    splits: Sequence[Samples],
    pool: Sequence[Histogram],
) -> dict[str, Any]:
    """Return all that a sweep must share with the one that it resumes."""
    design = model.design
    identity: dict[str, Any] = to_json(grid) | {
        "model": model_digest,
        "data": [samples.fingerprint() for samples in splits],
        "accelerator": to_json(design.accelerator),
        "preprocessing": to_json(design.preprocessing),
        "pool": [histogram.tolist() for histogram in pool],
    }
    return identity | {key: x for key in ("score", "measure") if (x := getattr(design, key))}


def _check_feeding(model: LoweredModel, samples: Samples) -> None:
    """Convert every sample to the model's input once, so that bad data fails early.

    Otherwise the folder would record the bad data's fingerprint, and refuse the corrected data.
    """
    feed = model.feed(samples)
    for start in range(0, len(feed), 1024):
        feed(start, start + 1024)


def _stored_points(
    wanted: Sequence[CompileOptions],
    store: StudyFolder,
    measurer: PointMeasurer,
    design: Callable[[CompileOptions], LoweredModel],
    target: float,
) -> dict[CompileOptions, Point]:
    """Return the wanted points that the folder already holds.

    Points stored in an older format keep their accuracies, and their costs are computed again.
    Those that may have reached `target` by always predicting one class are left out, so that they
    are measured again.
    """
    done = {}
    for options in wanted:
        stored = store.point(options)
        if isinstance(stored, Point):
            done[options] = stored
        elif stored and not measurer.may_hide_one_class(stored, target):
            done[options] = Point.of(options, design(options), stored)
    return done


def _named(flags: dict[str, Any]) -> dict[str, Any]:
    """Return the flags, with a placeholder such as DATA for an object that has no file name.

    The user must replace the placeholder in the recommended command.
    """
    files = {
        name: flags[name] for name in ("data", "circuit", "accelerator") if flags[name] is not None
    }
    return flags | {k: v if isinstance(v, str | Path) else k.upper() for k, v in files.items()}


def sweep(
    model: ModelSource,
    data: DataSource,
    out: PathLike,
    *,
    design_data: DataSource | None = None,
    calibration: DataSource | None = None,
    circuit: Circuit | PathLike | None = None,
    accelerator: AcceleratorSource | None = None,
    pool: Pool = (),
    mean: Normalisation = None,
    std: Normalisation = None,
    budget: float = DEFAULT_BUDGET,
    figures: str = "svg",
    scheduler: str | None = None,
    backend: str = "auto",
    threads: int | None = None,
    batch_size: int | None = None,
    progress: Progress = silent,
    **settings: Any,
) -> list[dict[str, Any]]:
    """Run or resume a sweep in the folder `out`, and return the rows of its results.csv.

    The `settings` are the flags of `capminc sweep`, such as `levels=[16, 14]`. The points
    that the folder already holds stay in the results. `calibration` is an earlier name of
    `design_data`.
    """
    # 1. Check the request, and list its points.
    given = given_keywords(settings, sweep, [*Grid.keywords(), *names_of(DataOptions)])
    check_budget(budget)
    require(
        design_data is None or calibration is None,
        "calibration is an earlier name of design_data. Give only one.",
    )
    other_data = calibration if design_data is None else design_data
    require(figures in ("svg", "pdf"), f"--figures must be svg or pdf, not {figures!r}.")
    data_options = DataOptions.from_keywords(given)
    engine_options = EngineOptions(backend, threads, batch_size)
    grid = Grid.from_keywords(given)
    store = StudyFolder(Path(out))
    neuron = _circuit(circuit, store)
    chip = accelerator_of(accelerator)
    wanted = grid.points(neuron, [Grid.from_keywords(given | axes) for axes in store.axes])
    for condition in grid.scenario.conditions:
        neuron.check_condition(condition)

    # 2. Lower the model for each array size, and read the data.
    file = read_model(model)
    # The passes rename the file's tensors, so its digest is taken first.
    model_digest = hashlib.sha256(file.proto.SerializeToString(deterministic=True)).hexdigest()
    others = histograms_of(pool, grid.axes.array_size)
    front_ends = {
        size: FrontEnd(
            file,
            grid.options(Exact(), size, neuron),
            fit_for(neuron, size),
            data_options,
            mean,
            std,
            accelerator=chip,
        )
        for size in dict.fromkeys(point.array_size for point in wanted)
    }
    unchecked = front_ends[grid.lowering.array_size].model
    unchecked.require_layers()
    design_data = data if other_data is None else other_data
    training = unchecked.load_data(design_data, "train", progress)
    models = {size: front_end.checked(training) for size, front_end in front_ends.items()}
    job = Job(models[grid.lowering.array_size], engine_options, progress)
    job.model.require_layers()
    test = job.samples(data, "test", grid.limit).in_memory()
    training = training.shuffled(grid.search.design_samples).in_memory()
    if same_data := other_data is None and training.split == test.split:
        message = (
            f"{test.name} has one split, so designs are chosen on the samples that score them."
            " Give other samples as --design-data."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)

    # 3. Refuse what cannot work, before the folder is touched.
    for samples in (test, training):
        _check_feeding(job.model, samples)
    ChipPopulation(job.model, grid.scenario).warn_of_idle_trim()
    for message in neuron.missing_keys():
        warnings.warn(message, CapminWarning, stacklevel=2)
    for lowered in models.values():
        ChipPopulation(lowered, grid.scenario).warn_of_extrapolation()
    identity = _identity(model_digest, grid, job.model, (test, training), others)
    identity["circuit"] = to_json(neuron)  # as it was given, before a fit for the size was chosen
    store.check(identity)
    engine = job.engine(len(test) * len(wanted) * grid.scenario.repeats).with_prefix_cache()
    check_fit(job.model, test, engine, refuse=True)
    evaluator = evaluator_for(job.model, test, engine)
    reference = score_reference(evaluator, job.model.source_model() or job.model).unclipped.mean()

    # 4. Measure the points that the folder does not hold yet.
    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler)) if scheduler else None
        store.begin(identity)
        models = {size: _profiled(found, training, store, engine) for size, found in models.items()}
        pooled = pooled_with(models[grid.lowering.array_size], others)
        designers = {size: Designer(found, pooled) for size, found in models.items()}

        def designer_for(options: CompileOptions) -> Designer:
            size = options.array_size
            if options.method.tuned:
                designers[size] = designers[size].tuning_on(training, engine)
            return designers[size]

        def design(options: CompileOptions) -> LoweredModel:
            return designer_for(options).design(options.method, engine)

        measurer = PointMeasurer(grid.scenario, designers, test, evaluator.ground_truth)
        done = _stored_points(wanted, store, measurer, design, target_of(reference, budget))
        missing = [options for options in wanted if options not in done]
        for options in missing:
            designer_for(options)  # so that the measurer's designers are ready for tuning
        measured: Iterable[Point] = (measurer.measure(options, engine) for options in missing)
        if client and missing:
            measured = measure_on_cluster(client, measurer, missing, engine_options)
        progress("Sweeping", len(done), len(wanted))
        for point in measured:
            store.save_point(point)
            done[point.options] = point
            progress("Sweeping", len(done), len(wanted))
    points = tuple(done[options] for options in wanted)

    # 5. Recommend a design. It is judged on training samples, in the scenario of the points.
    judged_on, caveat = _samples_to_judge_on(training, any(x.method.tuned for x in wanted))
    check = BudgetCheck(job.model, [judged_on], False, budget, grid.scenario, engine)
    flags = {
        "data": design_data,
        "circuit": circuit,
        "accelerator": accelerator,
        "mean": mean,
        "std": std,
    }
    flags |= {name: given.get(name) for name in names_of(DataOptions)}

    def verdict(options: CompileOptions) -> Verdict:
        return store.verdict(options, budget, lambda: check.verdict(design(options)))

    def command(options: CompileOptions) -> str:
        return compile_command(file.name, options, neuron, _named(flags), pool)

    study = Study(
        grid=grid,
        models=models,
        data_name=test.name,
        samples=len(test),
        same_data=same_data,
        pooled=pooled,
        points=points,
        budget=budget,
        recommendation=recommended(points, verdict, command),
        caveat=caveat,
        measure=evaluator.measure,
    )
    write_study(study, Path(out), figures)
    return rows_of(study)
