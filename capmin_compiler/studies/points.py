"""Measures one point of a sweep. A job holds all that takes, so it can travel to a worker."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from capmin_compiler.common.formats import newest_version
from capmin_compiler.common.progress import silent
from capmin_compiler.common.version import __version__
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.designer import Designer
from capmin_compiler.hardware.costs import Costs
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import Method
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.evaluation import Exam, InCondition, target_of
from capmin_compiler.model.lot import Lot
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.marking import Key
from capmin_compiler.model.scoring import Measure
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.studies.grid import Grid


@dataclass(frozen=True)
class Point:
    """`accuracies` has one entry per repeat, or a single one without variation."""

    options: Method
    accuracies: tuple[float, ...]
    costs: Costs
    clips: tuple[tuple[int, int], ...]
    conditions: tuple[InCondition, ...] = ()
    format_version: int = field(default_factory=newest_version)

    @property
    def accuracy(self) -> float:
        return float(np.mean(self.accuracies))


@dataclass(frozen=True)
class Recommendation:
    """`loss` is in points, on training samples. No `command` can rebuild a pooled design."""

    point: Point
    loss: float
    command: str | None


@dataclass(frozen=True)
class Study:
    """`grid` is the last one that was asked for, and `points` are those of all."""

    grid: Grid
    models: dict[int, LoweredModel]
    data_name: str
    samples: int
    same_data: bool
    pooled: Histogram | None
    points: tuple[Point, ...]
    budget: float
    recommendation: Recommendation | None
    caveat: str | None = None
    measure: Measure = "accuracy"

    def good_repeats(self, point: Point) -> int:
        """How many stay within the budget of the exact model, which is the first point."""
        target = target_of(self.points[0].accuracy, self.budget)
        return sum(accuracy >= target for accuracy in point.accuracies)


@dataclass(frozen=True)
class Job:
    """A designer for each array size, and the test samples with their right answers."""

    grid: Grid
    designers: dict[int, Designer]
    samples: Samples
    key: Key | None
    version: str

    def point(self, model: LoweredModel, accuracies: Sequence[float]) -> Point:
        clips = tuple(layer.readout.clip for layer in model.layers)
        return Point(model.design.options, tuple(accuracies), model.costs, clips)

    def measure(self, options: Method, engine: Engine) -> Point:
        require(
            self.version == __version__,
            f"A worker runs capminc {__version__}, and the sweep {self.version}. Install the same"
            " version on all.",
            BackendError,
        )
        model = self.designers[options.array_size].design(options, engine)
        if isinstance(options, Exact):  # losses count from it, so no chip may touch it
            lot = Lot(model.unclipped().with_design(circuit=ThresholdCircuit()))
        else:
            lot = Lot(
                model, self.grid.variation, self.grid.calibrate, conditions=self.grid.conditions
            )
        exam = Exam(self.samples, replace(engine, progress=silent), self.key)
        found = exam.evaluate(lot, options.seed, self.grid.repeats)
        return replace(self.point(model, found.accuracies), conditions=found.conditions)
