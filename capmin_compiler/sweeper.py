"""`sweep`: the paper's study for any model, resumable, on one machine or a cluster."""

import hashlib
import warnings
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import parse, to_json
from capmin_compiler.common.version import __version__
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.exact import (
    Normalisation,
    lower_exactly,
    require_layers,
    with_histograms,
)
from capmin_compiler.design.judging import Judge, Verdict
from capmin_compiler.design.search import DEFAULT_BUDGET, DEFAULT_YIELD
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.hardware.circuit import Circuit
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.methods.method import Method
from capmin_compiler.model.data_options import DataOptions
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.misfits import check_fit
from capmin_compiler.model.onnx_files import ModelSource, read_model
from capmin_compiler.ops.errors import CapminWarning, DataError, require
from capmin_compiler.pipeline import as_circuit
from capmin_compiler.reports.study import rows_of, write_study
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.studies.cluster import connected, measure_on_cluster
from capmin_compiler.studies.grid import Grid
from capmin_compiler.studies.points import Job, Point, Study
from capmin_compiler.studies.recommendation import compile_command, recommended
from capmin_compiler.studies.store import Calibration, Store, check_resumable, earlier_axes


def _grid(settings: dict[str, Any]) -> Grid:
    """A list may come as any iterable, or as its one entry."""
    for name in (field.name for field in fields(Grid) if "tuple" in str(field.type)):
        if (value := settings.get(name)) is not None:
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


def _counted(model: LoweredModel, samples: Samples, store: Store, engine: Engine) -> LoweredModel:
    size = model.design.options.array_size
    if stored := store.calibration(size):
        return model.with_design(layers=stored.layers, calibration_samples=stored.samples)
    model = with_histograms(model, samples, engine)
    store.save_calibration(size, Calibration(len(samples), model.design.layers))
    return model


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
    grid, circuit_values = _grid(settings), as_circuit(circuit)
    wanted = grid.points([_grid(settings | axes) for axes in earlier_axes(Path(out))])
    if circuit_values.drive == "direct":  # such a circuit has no offset for a tuned method to use
        kept = (point for point in wanted if not (point.tuned and point.offset_sigma))
        wanted = [replace(point, drive="direct") if point.tuned else point for point in kept]
        wanted = list(dict.fromkeys(wanted))
    require(figures in ("svg", "pdf"), f"--figures must be svg or pdf, not {figures!r}.")
    for method in wanted:
        method.check(circuit_values)
    file, others = read_model(model), _pool_histograms(pool, grid)
    model_digest = hashlib.sha256(file.proto.SerializeToString(deterministic=True)).hexdigest()
    models = {
        size: data_options.applied(lower_exactly(file, grid.exact(size), circuit_values, mean, std))
        for size in dict.fromkeys(point.array_size for point in wanted)
    }
    first = models[grid.array_size[0]]
    require_layers(first)
    test = first.load_data(data, "test", progress)
    if test.labels is None:
        raise DataError(f"{test.name}: a sweep measures accuracy. Give data with labels.")
    training = first.load_data(data if calibration is None else calibration, "train", progress)
    training = training.shuffled(grid.calibration_samples)
    if same_data := calibration is None and training.split == test.split:
        message = (
            f"{test.name} has one split, so designs are calibrated on the samples that score them."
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
    if first.design.score:
        identity["score"] = first.design.score
    check_resumable(Path(out), identity)
    check_fit(first, test, engine, refuse=True)

    with ExitStack() as stack:
        client = stack.enter_context(connected(scheduler)) if scheduler else None
        store = Store(Path(out), identity)
        models = {size: _counted(found, training, store, engine) for size, found in models.items()}
        pooled = None
        if others:
            pooled = np.mean([*(m.summed_histogram() for m in models.values()), *others], axis=0)
        done = {options: point for options in wanted if (point := store.point(options))}
        missing = [options for options in wanted if options not in done]
        unfinished = missing + [options for options, point in done.items() if not point.supply]
        tuned = {options.array_size for options in unfinished if options.tuned}
        tuning = training.limit(TUNING_SAMPLES)
        tuner = cache(lambda size: Tuner.prepare(models[size], tuning, engine))
        job = Job(grid, models, {size: tuner(size) for size in tuned}, pooled, test, __version__)
        measured: Iterable[Point] = (job.measure(options, engine) for options in missing)
        if client and missing:
            measured = measure_on_cluster(client, job, missing, backend, threads, batch_size)
        progress("Sweeping", len(done), len(wanted))
        for point in measured:
            store.save_point(point)
            done[point.options] = point
            progress("Sweeping", len(done), len(wanted))

    points = tuple(job.completed(done[options]) for options in wanted)
    unused = training.take(np.arange(min(TUNING_SAMPLES, len(training) // 4), len(training)))
    judge = Judge(first, [unused], False, budget, grid.seed, engine)

    def verdict(options: Method) -> Verdict:
        tuners = {options.array_size: tuner(options.array_size)} if options.tuned else {}
        designed = replace(job, tuners=tuners).design(options, engine)
        if circuit_values.has_chips:
            return judge.chip_yield(designed, DEFAULT_YIELD)
        return judge.mean_loss(designed)

    best = recommended(
        points,
        lambda options: store.verdict(options, budget, partial(verdict, options)),
        lambda options: None if others else compile_command(file.name, options, _named(flags)),
    )
    study = Study(grid, models, test.name, len(test), same_data, pooled, points, budget, best)
    write_study(study, Path(out), figures)
    return rows_of(study)
