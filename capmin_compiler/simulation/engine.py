"""Streams samples through a lowered model."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import naming
from capmin_compiler.ops.draws import Noise
from capmin_compiler.options import EngineOptions
from capmin_compiler.runtime.backend import Backend
from capmin_compiler.runtime.executor import Executor, Result
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.prefix_cache import PrefixCache
from capmin_compiler.runtime.select import open_backend

_MOST_PLANS = 16
_planning = threading.Lock()


@dataclass(frozen=True)
class Engine:
    """A back end and how to drive it, shared by all the runs of one job.

    It plans each graph once, whatever chips and designs then run on it.
    """

    backend: Backend
    threads: int | None = None
    batch_size: int | None = None
    progress: Progress = silent
    _prefix_cache: PrefixCache | None = None
    _planned: dict[tuple[int, tuple[str, ...]], Executor] = field(default_factory=dict)

    @classmethod
    def open(
        cls,
        options: EngineOptions,
        sub_macs: float = math.inf,
        progress: Progress = silent,
        rank: int = 0,
    ) -> "Engine":
        """Open the back end for about so many sub-MACs of work.

        `rank` numbers this process among those of its host, so that they take different GPUs.
        """
        backend = open_backend(
            options.backend, options.device, options.fuse, sub_macs=sub_macs, rank=rank
        )
        return cls(backend, options.threads, options.batch_size, progress)

    def quiet(self) -> "Engine":
        """Return this engine without progress reports, for work inside a larger task."""
        return replace(self, progress=silent)

    def with_prefix_cache(self) -> "Engine":
        """For a job that runs the same Samples many times, and changes none of them meanwhile."""
        return replace(self, _prefix_cache=PrefixCache(self.backend))

    def _plan_of(self, model: LoweredModel, graph: Graph) -> Executor:
        key = id(graph.model), graph.outputs  # the executor keeps that object alive
        with _planning, naming(model.name):
            planned = self._planned.pop(key, None)
            planned = planned or Executor(graph, self.backend, self.threads, self.batch_size)
            self._planned[key] = planned
            if len(self._planned) > _MOST_PLANS:
                del self._planned[next(iter(self._planned))]
        return planned

    def executor(self, model: LoweredModel, outputs: Sequence[str] = ()) -> Executor:
        graph = model.graph(outputs)
        planned = self._plan_of(model, graph)
        return planned if planned.graph.layers == graph.layers else planned.with_layers(graph)

    def stream(
        self,
        model: LoweredModel,
        samples: Samples,
        noise: Noise = Noise(),
        *,
        outputs: Sequence[str] = (),
        count_levels: bool = False,
        task: str | None = None,
    ) -> Iterator[Result]:
        executor = self.executor(model, outputs)
        recall = None
        if self._prefix_cache:
            key = self._plan_of(model, executor.graph), model.design.preprocessing
            recall = self._prefix_cache.of(samples, key)
        with naming(model.name):
            feed = model.feed(samples)
            for result in executor.stream(feed, len(samples), noise, count_levels, recall):
                if task:
                    self.progress(task, result.samples.stop, len(samples))
                yield result
