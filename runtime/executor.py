"""Streams batches through an execution plan, so that memory does not grow with the data set."""

import copy
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import BackendError, ModelError, require
from capmin_compiler.ops.submac import Counts
from capmin_compiler.runtime.backend import Backend, Batch
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.plan import Plan, Values
from capmin_compiler.runtime.prefix_cache import CacheLookup

Fetch = Callable[[int, int], Sequence[NDArray[Any]]]
"""A function that returns the model's inputs for the samples from `start` to `stop`."""

Compute = Callable[[Plan, Batch, Callable[[], Sequence[NDArray[Any]]]], list[NDArray[Any]]]
"""A function that runs a plan on a batch, whose inputs its last argument returns."""


@dataclass(frozen=True)
class Result:
    """Holds the result of one batch.

    Attributes:
        samples: The indices of the batch's samples.
        outputs: The model's outputs, with the samples on the first axis.
        histograms: The count of each level, by layer index. It is empty if levels were not counted.
    """

    samples: slice
    outputs: list[NDArray[Any]]
    histograms: dict[int, Counts]


@dataclass(frozen=True)
class _Job:
    """Holds the arguments that all batches of one `Executor.stream` call share.

    Attributes:
        fetch: The source of the inputs.
        noise: The seed and the kind of the random draws.
        count_levels: Whether to collect level histograms.
        compute: How a batch is run.
    """

    fetch: Fetch
    noise: Noise
    count_levels: bool
    compute: Compute


def whole_plan(
    plan: Plan,
    batch: Batch,
    fetch: Callable[[], Sequence[NDArray[Any]]],
    cache_lookup: CacheLookup | None = None,
) -> list[NDArray[Any]]:
    """Run every step of a plan on a batch, and return the graph's outputs.

    `cache_lookup` looks up the cached output of the digital prefix: the steps before the first
    analog or random one, which give the same values on every chip.
    """

    def run_prefix() -> Values:
        return plan.run_prefix(fetch(), batch)

    if cache_lookup and plan.prefix_steps:
        return plan.finish(cache_lookup((batch.first, batch.size), run_prefix), batch)
    return plan.finish(run_prefix(), batch)


def available_cores() -> int:
    """Return the number of CPU cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Executor:
    """Runs a graph on a back end, batch by batch, in a pool of threads.

    Each thread takes whole batches, so the kernels and onnxruntime never compete for cores.
    """

    def __init__(
        self,
        graph: Graph,
        backend: Backend,
        threads: int | None = None,
        batch_size: int | None = None,
    ) -> None:
        require(threads is None or threads >= 1, f"--threads must be at least 1, not {threads}.")
        require(
            batch_size is None or batch_size >= 1,
            f"--batch-size must be at least 1, not {batch_size}.",
        )
        self.graph = graph
        self.backend = backend
        self._plan = Plan(graph, backend)
        self._threads = (threads or available_cores()) if backend.concurrent else 1
        # The compiler makes the batch size variable wherever it can. If it is still fixed, the
        # graph works at no other size, so it overrides the caller's.
        self._fixed_size = graph.fixed_batch_size
        self.batch_size = self._fixed_size or batch_size or self._plan.batch_size

    def with_layers(self, graph: Graph) -> "Executor":
        """Return an executor for the same graph with other analog layers, reusing the plan.

        The layers may be those of another chip or another design.
        """
        executor = copy.copy(self)
        executor.graph = graph
        executor._plan = self._plan.with_layers(graph.layers)
        return executor

    def stream(
        self,
        fetch: Fetch,
        samples: int,
        noise: Noise,
        count_levels: bool = False,
        compute: Compute = whole_plan,
    ) -> Iterator[Result]:
        """Run the first `samples` samples, and yield each batch's result in order."""
        job = _Job(fetch, noise, count_levels, compute)
        pending: deque[Future[list[Result]]] = deque()
        pool = ThreadPoolExecutor(self._threads)
        try:
            start = 0
            while start < samples or pending:
                while start < samples and len(pending) < 2 * self._threads:
                    stop = min(samples, start + self.batch_size)
                    pending.append(pool.submit(self._run, job, start, stop))
                    start = stop
                yield from pending.popleft().result()
        finally:
            pool.shutdown(cancel_futures=True)

    def _run(self, job: _Job, start: int, stop: int) -> list[Result]:
        """Run the samples from `start` to `stop`, halving the batch size if memory runs out."""
        results = []
        while start < stop:
            size = min(stop - start, self.batch_size)
            try:
                results.append(self._batch(job, start, size))
                start += size
            except self.backend.out_of_memory as error:
                if size == 1 or self._fixed_size:
                    raise BackendError(
                        "Out of memory even at the smallest batch. Free some memory, use fewer"
                        " --threads, or choose another --device or --backend."
                    ) from error
                self.batch_size = min(self.batch_size, size // 2)
            else:
                continue
            # Release memory after the except block: inside it, the traceback still holds tensors.
            self.backend.release_memory()
        return results

    def _batch(self, job: _Job, start: int, size: int) -> Result:
        """Run `size` samples. A graph with a fixed batch size gets copies of them as padding."""
        run_size = max(size, self._fixed_size)
        histograms = self._empty_histograms() if job.count_levels and run_size == size else {}
        batch = Batch(start, run_size, job.noise, histograms or None)

        def fetch() -> Sequence[NDArray[Any]]:
            inputs = job.fetch(start, start + size)
            if run_size > size:
                inputs = [np.resize(x, (run_size, *x.shape[1:])) for x in inputs]
            return inputs

        with self.backend.running():
            outputs = job.compute(self._plan, batch, fetch)
        for index, (name, y) in enumerate(zip(self.graph.outputs, outputs, strict=False)):
            if y.shape[:1] != (run_size,):
                require(
                    run_size == 1 or (y.ndim > 0 and len(y) % run_size == 0),
                    f"Output {name!r} has shape {list(y.shape)} for {run_size} samples. Export the"
                    " model with the batch as the first axis of every output.",
                    ModelError,
                )
                y = y[None] if run_size == 1 else y.reshape(run_size, -1, *y.shape[1:])
            outputs[index] = y[:size]
        if job.count_levels and run_size > size:
            histograms = self._levels_without_padding(job, start, size)
        return Result(slice(start, start + size), outputs, histograms)

    def _empty_histograms(self) -> dict[int, Counts]:
        layers = self.graph.layers.values()
        return {layer.index: np.zeros(layer.array_size + 1, np.int64) for layer in layers}

    def _levels_without_padding(self, job: _Job, start: int, size: int) -> dict[int, Counts]:
        """Count the levels of a batch that is smaller than the graph's fixed size.

        The batch is padded with its first sample. A second batch holds that sample alone, and
        shows how many of the counts came from the padding.
        """
        inputs = job.fetch(start, start + size)
        whole = self._fixed_size

        def count(rows: NDArray[np.int64]) -> dict[int, Counts]:
            histograms = self._empty_histograms()
            batch = Batch(start, whole, job.noise, histograms)
            with self.backend.running():
                whole_plan(self._plan, batch, lambda: [x[rows] for x in inputs])
            return histograms

        rows = np.arange(whole)
        padded = count(np.where(rows < size, rows, 0))
        first_only = count(np.zeros_like(rows))
        return {
            index: (counts - first_only[index] * (whole - size) // whole).clip(0)
            for index, counts in padded.items()
        }
