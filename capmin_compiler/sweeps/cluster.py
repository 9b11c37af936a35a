"""Measures a sweep's points on Dask `distributed`. The workers need no shared file system."""

import importlib.util
import os
import pickle
import threading
import warnings
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from capmin_compiler.ops.errors import BackendError, first_line, require
from capmin_compiler.options import CompileOptions, EngineOptions
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.sweeps.points import Point, PointMeasurer

_CONNECT_SECONDS = 10


_of_thread = threading.local()


def _ranks(client: Any) -> dict[str, int]:
    """Return each worker's index among the workers of its host, by address. It selects a GPU."""
    workers = client.scheduler_info(n_workers=-1)["workers"]
    seen = Counter[str]()
    ranks = {}
    for address, worker in sorted(workers.items()):
        ranks[address] = seen[worker["host"]]
        seen[worker["host"]] += 1
    return ranks


def _measure(
    measurer: PointMeasurer,
    options: CompileOptions,
    engine_options: EngineOptions,
    ranks: dict[str, int],
) -> Point:
    """Measure one point on a worker.

    Each worker thread keeps its engine, and so its execution plans, between the points of a sweep.
    """
    from distributed import get_worker

    if getattr(_of_thread, "measurer", lambda: None)() is not measurer:
        rank = ranks.get(get_worker().address, os.getpid())  # a late joiner takes any GPU
        engine = Engine.open(engine_options, rank=rank)
        _of_thread.measurer = weakref.ref(measurer)
        _of_thread.engine = engine.with_prefix_cache()
    return measurer.measure(options, _of_thread.engine)


@contextmanager
def connected(address: str) -> Iterator[Any]:
    """Connect to the Dask scheduler at `address`, and yield the client."""
    require(
        importlib.util.find_spec("distributed"),
        "--scheduler needs Dask. Install the [cluster] extra: pip install '.[cluster]' in the"
        " checkout.",
        BackendError,
    )
    from distributed import Client

    try:
        client: Any = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise BackendError(
            f"No Dask scheduler answers at {address} ({first_line(error, 100)}). Start one with"
            " `dask scheduler`."
        ) from error
    with client:
        yield client


def measure_on_cluster(
    client: Any,
    measurer: PointMeasurer,
    points: Sequence[CompileOptions],
    engine_options: EngineOptions,
) -> Iterator[Point]:
    """Measure the points on the cluster, and yield each as it finishes.

    Dask gives every worker thread its own point, so by default a point uses one thread.
    """
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # Submit the measurer as a task instead of scattering it, so that the scheduler can send it
        # again when workers die.
        shared = client.submit(pickle.loads, pickle.dumps(measurer), pure=False)
    ranks = _ranks(client)
    engine_options = replace(engine_options, threads=engine_options.threads or 1)
    futures = [
        client.submit(_measure, shared, point, engine_options, ranks, pure=False)
        for point in points
    ]
    try:
        for future in as_completed(futures, loop=client.loop):  # type: ignore[no-untyped-call]
            yield future.result()
    except (CancelledError, ImportError, KilledWorker, OSError) as error:
        raise BackendError(
            f"The cluster failed ({first_line(error)}). Check that every worker has capminc and"
            " enough memory, then run the same command to resume."
        ) from error
