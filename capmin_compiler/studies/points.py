"""Measures one point of a sweep. A job holds all that takes, so it can travel to a worker."""

from dataclasses import dataclass, replace

import numpy as np

from capmin_compiler.common.records import later
from capmin_compiler.common.version import __version__
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.readouts import with_method
from capmin_compiler.design.tuning import Tuner
from capmin_compiler.hardware.costs import Costs
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.supply import SupplyCosts
from capmin_compiler.methods.method import Method
from capmin_compiler.model.chips import Chips
from capmin_compiler.model.engine import Engine, correct_in
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.studies.grid import Grid


@dataclass(frozen=True)
class Point:
    """`accuracies` has one entry per repeat, or a single one without variation."""

    options: Method
    accuracies: tuple[float, ...]
    costs: Costs
    clips: tuple[tuple[int, int], ...]
    supply: SupplyCosts | None = later(None)

    @property
    def accuracy(self) -> float:
        return float(np.mean(self.accuracies))


@dataclass(frozen=True)
class Recommendation:
    """`loss` is in points, on calibration samples. No `command` can rebuild a pooled design."""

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

    def good_repeats(self, point: Point) -> int:
        """How many stay within the budget of the unclipped model, which is the first point."""
        target = self.points[0].accuracy - self.budget / 100 - 1e-12
        return sum(accuracy >= target for accuracy in point.accuracies)


@dataclass(frozen=True)
class Job:
    """The calibrated models and their tuners by array size, and the test samples."""

    grid: Grid
    models: dict[int, LoweredModel]
    tuners: dict[int, Tuner]
    pooled: Histogram | None
    samples: Samples
    version: str

    def design(self, options: Method, engine: Engine) -> LoweredModel:
        if options.tuned:
            return self.tuners[options.array_size].design(options, engine)
        return with_method(self.models[options.array_size], options, self.pooled)

    def measure(self, options: Method, engine: Engine) -> Point:
        require(
            self.version == __version__,
            f"A worker runs capminc {__version__}, and the sweep {self.version}. Install the same"
            " version on all.",
            BackendError,
        )
        model, samples, accuracies = self.design(options, engine), self.samples, []
        chips = Chips(model, self.grid.variation, self.grid.calibrate)
        for repeat in range(self.grid.repeats if chips.differ else 1):
            results = engine.on_chip(chips, options.seed + repeat, samples)
            accuracies.append(sum(correct_in(r, samples, model) for r in results) / len(samples))
        clips = tuple(layer.readout.clip for layer in model.layers)
        supply = model.design.supply_costs(model.layers)
        return Point(options, tuple(accuracies), model.design.costs, clips, supply)

    def completed(self, point: Point) -> Point:
        """A point of version 1 lacks the supply's costs, which need no simulation."""
        if point.supply is not None:
            return point
        size, tuned = point.options.array_size, point.options.tuned
        exact = self.tuners[size].exact if tuned else self.models[size]
        model = with_method(exact, point.options, None if tuned else self.pooled)
        return replace(point, supply=model.design.supply_costs(model.layers))
