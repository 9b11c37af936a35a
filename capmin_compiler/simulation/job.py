"""This module opens what every command starts with: a model, its data and an engine."""

from typing import Self

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.samples import Samples, Split
from capmin_compiler.data.sources import DataSource
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.options import DataOptions, EngineOptions
from capmin_compiler.runtime.select import is_small
from capmin_compiler.simulation.engine import Engine


class Job:
    """Holds the model that a command works on, and gives it samples and an engine.

    With the back end "auto", a job starts on the CPU. It moves to a GPU with the first piece of
    work that is large enough to pay for starting one.
    """

    def __init__(
        self, model: LoweredModel, options: EngineOptions, progress: Progress = silent
    ) -> None:
        self.model = model
        self.progress = progress
        self._options = options
        self._engine: Engine | None = None
        self._may_move_to_gpu = options.backend == "auto" and options.device is None

    @classmethod
    def open(
        cls,
        source: LoweredModel | ModelSource,
        data_options: DataOptions,
        engine_options: EngineOptions,
        progress: Progress = silent,
    ) -> Self:
        """Start a job on a lowered model or its file. The data options replace the model's own."""
        model = LoweredModel.of(source).with_data_options(data_options)
        return cls(model, engine_options, progress)

    def samples(self, data: DataSource, split: Split, limit: int | None = None) -> Samples:
        """Read one split of the data as the model takes it, with at most `limit` samples."""
        return self.model.load_data(data, split, self.progress).limit_with_warning(limit)

    def engine(self, inferences: float = 0) -> Engine:
        """Return the engine, on the back end that suits about this many inferences."""
        work = self.model.work(inferences) if inferences else 0
        large = not is_small(work)
        if self._engine is None or (large and self._may_move_to_gpu):
            opened = Engine.open(self._options, work, self.progress)
            # An engine that stays on its back end keeps the plans that it has made.
            if self._engine is None or opened.backend.name != self._engine.backend.name:
                self._engine = opened
            self._may_move_to_gpu &= not large
        return self._engine
