"""This module builds designs from an exact model, for `compile`, a search and a sweep."""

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
    """Builds the design of one model for any method.

    A tuned method, such as co-design, is one that also fits the design to samples.

    Attributes:
        exact: The lowered model with exact readouts.
        pooled: A level histogram that replaces every layer's own. Tuned methods ignore it.
        tuner: What fits designs to samples. Tuned methods need it, and `tuning_on` adds it.
    """

    exact: LoweredModel
    pooled: Histogram | None = None
    tuner: Tuner | None = None

    def tuning_on(self, samples: Samples, engine: Engine) -> Self:
        """Return a designer that can also build tuned methods, which it fits to these samples."""
        if self.tuner:
            return self
        return replace(self, tuner=Tuner.prepare(self.exact, samples.limit(TUNING_SAMPLES), engine))

    def draft(self, method: Method) -> LoweredModel:
        """Return the design before tuning. It has its readouts and costs, and runs no samples."""
        if not method.tuned:
            return with_method(self.exact, method, self.pooled)
        assert self.tuner is not None
        return with_method(self.tuner.exact, method)

    def tune(self, draft: LoweredModel, engine: Engine) -> LoweredModel:
        """Return the draft fitted to the samples, or unchanged if its method is not tuned."""
        tuned = self.tuner and draft.design.options.method.tuned
        return self.tuner.tune(draft, engine) if self.tuner and tuned else draft

    def design(self, method: Method, engine: Engine) -> LoweredModel:
        """Return the finished design for a method: its draft, tuned if the method asks for it."""
        return self.tune(self.draft(method), engine)
