"""This module runs samples through a lowered model, batch by batch."""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.samples import Samples
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import naming
from capmin_compiler.ops.draws import Noise
from capmin_compiler.options import EngineOptions
from capmin_compiler.runtime.backend import Backend
from capmin_compiler.runtime.executor import Compute, Executor, Result, whole_plan
from capmin_compiler.runtime.graph import Graph
from capmin_compiler.runtime.prefix_cache import PrefixCache
from capmin_compiler.runtime.select import open_backend

_MOST_PLANS = 16
_planning = threading.Lock()


@dataclass(frozen=True)
class Engine:
    """Runs models on one back end. All the runs of a job share one engine.

    It plans how to execute each graph once, and reuses that plan for every chip and design with the
    same graph.

    Attributes:
        backend: The back end that computes the analog layers.
        threads: The number of threads. None uses all cores.
        batch_size: The number of samples in a batch. None chooses it by their size.
        progress: The function that receives progress reports.
        _prefix_cache: The cache that `with_prefix_cache` adds.
        _planned: The executors of the most recently used graphs, oldest first.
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
        """Return this engine with a cache for the results of a model's digital prefix.

        The prefix is the steps before the first analog or random one, so it is the same on every
        chip. Use the cache for a job that runs the same `Samples` many times, and does not change
        them meanwhile.
        """
        return replace(self, _prefix_cache=PrefixCache(self.backend))

    def _plan_of(self, model: LoweredModel, graph: Graph) -> Executor:
        """Return the cached executor for this graph, and plan one if there is none."""
        key = id(graph.model), graph.outputs  # the executor keeps that object alive
        with _planning, naming(model.name):
            planned = self._planned.pop(key, None)
            planned = planned or Executor(graph, self.backend, self.threads, self.batch_size)
            self._planned[key] = planned
            if len(self._planned) > _MOST_PLANS:
                del self._planned[next(iter(self._planned))]
        return planned

    def executor(self, model: LoweredModel, outputs: Sequence[str] = ()) -> Executor:
        """Return an executor that computes `outputs`, by default the model's own."""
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
        compute: Compute = whole_plan,
    ) -> Iterator[Result]:
        """Run the model on the samples, and yield the result of each batch.

        `outputs` names the values to compute, by default the model's outputs. `count_levels` adds
        each layer's level histogram to the results. Progress is reported only if `task` gives it a
        name. `compute` may run a batch in another way than from its input to its outputs.
        """
        executor = self.executor(model, outputs)
        if compute is whole_plan and self._prefix_cache:
            key = self._plan_of(model, executor.graph), model.design.preprocessing
            compute = partial(whole_plan, cache_lookup=self._prefix_cache.of(samples, key))
        with naming(model.name):
            feed = model.feed(samples)
            for result in executor.stream(feed, len(samples), noise, count_levels, compute):
                if task:
                    self.progress(task, result.samples.stop, len(samples))
                yield result
