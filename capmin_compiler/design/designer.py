"""From an exactly lowered model to any of its designs, for `compile`, a search and a sweep."""

from dataclasses import dataclass, replace
from typing import Self

from capmin_compiler.data.samples import Samples
from capmin_compiler.design.readouts import with_method
from capmin_compiler.design.tuning import TUNING_SAMPLES, Tuner
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.methods.method import Method
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.simulation.engine import Engine


@dataclass(frozen=True)
class Designer:
    """A tuned method needs the `tuner`. Any other takes the `pooled` histogram, if there is one."""

    exact: LoweredModel
    pooled: Histogram | None = None
    tuner: Tuner | None = None

    def tuning_on(self, samples: Samples, engine: Engine) -> Self:
        """Ready for tuned methods too."""
        if self.tuner:
            return self
        return replace(self, tuner=Tuner.prepare(self.exact, samples.limit(TUNING_SAMPLES), engine))

    def draft(self, method: Method) -> LoweredModel:
        """With its readouts and costs, which need no samples."""
        if not method.tuned:
            return with_method(self.exact, method, self.pooled)
        assert self.tuner is not None
        return with_method(self.tuner.exact, method)

    def tune(self, draft: LoweredModel, engine: Engine) -> LoweredModel:
        tuned = self.tuner and draft.design.options.method.tuned
        return self.tuner.tune(draft, engine) if self.tuner and tuned else draft

    def design(self, method: Method, engine: Engine) -> LoweredModel:
        return self.tune(self.draft(method), engine)
