"""`sweep`: the paper's study for any model, resumable, on one machine or a cluster."""

import hashlib
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import parse, to_json
from capmin_compiler.common.version import __version__
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.budget_check import BudgetCheck, Verdict, certifiable
from capmin_compiler.design.designer import Designer
from capmin_compiler.design.lowering import FrontEnd, Normalisation, require_layers
from capmin_compiler.design.profiling import profiled
from capmin_compiler.design.search import DEFAULT_BUDGET
from capmin_compiler.design.tuning import TUNING_SAMPLES
from capmin_compiler.hardware.circuit import Circuit, circuit_of, is_earlier_fit
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.methods.method import Method
from capmin_compiler.model.data_options import DataOptions
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.misfits import check_fit
from capmin_compiler.model.onnx_files import ModelSource, read_model
from capmin_compiler.ops.errors import CapminWarning, require
from capmin_compiler.reports.study import rows_of, write_study
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.studies.cluster import connected, measure_on_cluster
from capmin_compiler.studies.grid import Grid
from capmin_compiler.studies.points import Job, Point, Study
from capmin_compiler.studies.recommendation import compile_command, recommended
from capmin_compiler.studies.store import Profile, Store

_FEWEST_TO_JUDGE = 2000


def _grid(settings: dict[str, Any]) -> Grid:
    """A list may come as any iterable, or as its one entry."""
    for name in (field.name for field in fields(Grid) if "tuple" in str(field.type)):
        if (value := settings.get(name)) is not None and not isinstance(value, bool):
            several = isinstance(value, Iterable) and not isinstance(value, str)
            settings[name] = list(value) if several else [value]
    return parse(Grid, settings)


def _pool_histograms(pool: Sequence[LoweredModel | PathLike], grid: Grid) -> list[Histogram]:
    models = list(map(LoweredModel.of, pool))
    for model in models:
        require(
            model.design.calibration_samples
            and {model.design.options.array_size} == set(grid.array_size),
            f"{model.name}: --pool needs histograms measured at the sweep's one array size."
            f" Compile it with --data and --array-size {grid.array_size[0]}.",
        )
    return [model.summed_histogram() for model in models]


def _profiled(model: LoweredModel, samples: Samples, store: Store, engine: Engine) -> LoweredModel:
    size = model.design.options.array_size
    if stored := store.profile(size):
        return model.with_design(layers=stored.layers, calibration_samples=stored.samples)
    model = profiled(model, samples, engine)
    store.save_profile(size, Profile(len(samples), model.design.layers))
    return model


def _circuit(source: Circuit | PathLike | None, store: Store) -> NeuronCircuit:
    """A built-in circuit may have been fitted again since the study began."""
    found, stored = circuit_of(source), store.identity.get("circuit")
    if not (isinstance(stored, dict) and is_earlier_fit(stored, source)):
        return found
    message = (
        f"This study began with an earlier fit of {source}, and resumes on the circuit that it"
        " stored. Use another --out for the present one."
    )
    warnings.warn(message, CapminWarning, stacklevel=3)
    return NeuronCircuit.from_json(stored)


def _judged_as_tuned(samples: Samples) -> str:
    return (
        f"With only {len(samples):,} training samples, co-designs are judged on the samples that"
        f" tuned them, which flatters them. Give {TUNING_SAMPLES + _FEWEST_TO_JUDGE:,} or more."
    )


def _named(flags: dict[str, Any]) -> dict[str, Any]:
    """What came from memory gets a name that the user must replace."""
    files = {name: flags[name] for name in ("data", "circuit") if flags[name] is not None}
    return flags | {k: v if isinstance(v, str | Path) else k.upper() for k, v in files.items()}


def sweep(
    model: ModelSource,
    data: DataSource,
    out: PathLike,
    *,
    calibration: DataSource | None = None,
    circuit: Circuit | PathLike | None = None,
    pool: Sequence[LoweredModel | PathLike] = (),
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
    that the folder already holds stay in the results.
    """
    require(0 <= budget <= 100, f"--budget must be from 0 to 100 points of accuracy, not {budget}.")
    flags: dict[str, Any] = {
        "data": data if calibration is None else calibration,
        "circuit": circuit,
    }
    flags |= {"mean": mean, "std": std} | {
        f.name: settings.get(f.name) for f in fields(DataOptions)
    }
    data_options = DataOptions.taken_from(settings)
    grid, store = _grid(settings), Store(Path(out))
    circuit_values = _circuit(circuit, store)
    wanted = grid.points(circuit_values, [_grid(settings | axes) for axes in store.axes])
    for condition in grid.conditions:
        circuit_values.check_condition(condition)
    require(figures in ("svg", "pdf"), f"--figures must be svg or pdf, not {figures!r}.")
    file, others = read_model(model), _pool_histograms(pool, grid)
    model_digest = hashlib.sha256(file.proto.SerializeToString(deterministic=True)).hexdigest()
    fronts = {
        size: FrontEnd(file, grid.exact(size, circuit_values), circuit_values, mean, std)
        for size in dict.fromkeys(point.array_size for point in wanted)
    }
    first = data_options.applied(fronts[grid.array_size[0]].model)
    require_layers(first)
    test = first.load_data(data, "test", progress)
    training = first.load_data(data if calibration is None else calibration, "train", progress)
    examples = first.feed(training)
    models = {size: data_options.applied(x.checked(examples)) for size, x in fronts.items()}
    require_layers(first := models[grid.array_size[0]])
    training = training.shuffled(grid.calibration_samples)
    if same_data := calibration is None and training.split == test.split:
        message = (
            f"{test.name} has one split, so designs are chosen on the samples that score them."
            " See --calibration."
        )
        warnings.warn(message, CapminWarning, stacklevel=2)
    test, training = test.limited(grid.limit).in_memory(), training.in_memory()
    # Bad data must not leave a folder that refuses the mended data.
    for feed in map(first.feed, (test, training)):
        for start in range(0, len(feed), 1024):
            feed(start, start + 1024)
    work = first.work(len(test) * len(wanted) * grid.repeats)
    engine = Engine(
        open_backend(backend, sub_macs=work), threads, batch_size, progress
    ).sharing_fronts()
    identity = to_json(grid) | {
        "model": model_digest,
        "data": [test.fingerprint(), training.fingerprint()],
        "circuit": to_json(circuit_values),
        "preprocessing": to_json(first.design.preprocessing),
        "pool": [histogram.tolist() for histogram in others],
    }
    identity |= {key: x for key in ("score", "measure") if (x := getattr(first.design, key))}
    store.check(identity)
    check_fit(first, test, engine, refuse=True)
    exam = Exam.of(test, engine, first.unclipped())
    certifiable(exam, first.unclipped())

    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler)) if scheduler else None
        store.begin(identity)
        models = {size: _profiled(found, training, store, engine) for size, found in models.items()}
        pooled = None
        if others:
            pooled = np.mean([*(m.summed_histogram() for m in models.values()), *others], axis=0)
        designers = {size: Designer(found, pooled) for size, found in models.items()}

        def designer_for(options: Method) -> Designer:
            size = options.array_size
            if options.tuned:
                designers[size] = designers[size].tuning_on(training, engine)
            return designers[size]

        job, done = Job(grid, designers, test, exam.key, __version__), dict[Method, Point]()
        for options in wanted:
            if isinstance(stored := store.point(options), Point):
                done[options] = stored
                continue
            designer = designer_for(options)
            if stored:  # costs need no simulation
                done[options] = job.point(designer.draft(options), stored)
        missing = [options for options in wanted if options not in done]
        measured: Iterable[Point] = (job.measure(options, engine) for options in missing)
        if client and missing:
            measured = measure_on_cluster(client, job, missing, backend, threads, batch_size)
        progress("Sweeping", len(done), len(wanted))
        for point in measured:
            store.save_point(point)
            done[point.options] = point
            progress("Sweeping", len(done), len(wanted))

    points = tuple(done[options] for options in wanted)
    apart = len(training) >= TUNING_SAMPLES + _FEWEST_TO_JUDGE
    unused = training.take(np.arange(TUNING_SAMPLES * apart, len(training)))
    if caveat := None if apart or not any(x.tuned for x in wanted) else _judged_as_tuned(training):
        warnings.warn(caveat, CapminWarning, stacklevel=2)
    check = BudgetCheck(first, [unused], False, budget, grid.seed, engine, grid.conditions)

    def verdict(options: Method) -> Verdict:
        return check.verdict(designer_for(options).design(options, engine))

    best = recommended(
        points,
        lambda options: store.verdict(options, budget, partial(verdict, options)),
        lambda options: None if others else compile_command(file.name, options, _named(flags)),
    )
    study = Study(
        grid,
        models,
        test.name,
        len(test),
        same_data,
        pooled,
        points,
        budget,
        best,
        caveat,
        exam.measure,
    )
    write_study(study, Path(out), figures)
    return rows_of(study)
