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
from typing import Any

from capmin_compiler.methods.method import Method
from capmin_compiler.model.engine import Engine
from capmin_compiler.ops.errors import BackendError, first_line, require
from capmin_compiler.runtime.select import open_backend
from capmin_compiler.studies.points import Job, Point

_CONNECT_SECONDS = 10


_of_thread = threading.local()


def _ranks(client: Any) -> dict[str, int]:
    """Each worker's number among those of its host, by its address."""
    workers, seen, ranks = client.scheduler_info(n_workers=-1)["workers"], Counter[str](), {}
    for address, worker in sorted(workers.items()):
        ranks[address] = seen[worker["host"]]
        seen[worker["host"]] += 1
    return ranks


def _measure(
    job: Job,
    options: Method,
    backend: str,
    threads: int,
    batch_size: int | None,
    ranks: dict[str, int],
) -> Point:
    """A worker's thread keeps its plans from one point of a job to the next."""
    from distributed import get_worker

    if getattr(_of_thread, "job", lambda: None)() is not job:
        rank = ranks.get(get_worker().address, os.getpid())  # a late worker takes any GPU
        engine = Engine(open_backend(backend, rank=rank), threads, batch_size)
        _of_thread.job, _of_thread.engine = weakref.ref(job), engine.sharing_fronts()
    return job.measure(options, _of_thread.engine)


@contextmanager
def connected(address: str) -> Iterator[Any]:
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
    job: Job,
    points: Sequence[Method],
    backend: str,
    threads: int | None,
    batch_size: int | None,
) -> Iterator[Point]:
    """Points as they finish. Dask fills each worker thread, so a point takes one by default."""
    from concurrent.futures import CancelledError

    from distributed import KilledWorker, as_completed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task and not scattered, so that the scheduler can send it again when workers die.
        shared = client.submit(pickle.loads, pickle.dumps(job), pure=False)
    ranks = _ranks(client)
    futures = [
        client.submit(_measure, shared, point, backend, threads or 1, batch_size, ranks, pure=False)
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
