"""Defines the results of a sweep, and measures one point (one design) of it."""

import statistics
from dataclasses import dataclass, field

import numpy as np

from capmin_compiler.common.formats import newest_version
from capmin_compiler.common.version import __version__
from capmin_compiler.costs.summary import Costs
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.designer import Designer
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.variation import NOMINAL
from capmin_compiler.methods.exact import Exact
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.options import CompileOptions, Measure, Scenario
from capmin_compiler.simulation.engine import Engine
from capmin_compiler.simulation.evaluation import ConditionResult
from capmin_compiler.simulation.evaluator import Evaluator
from capmin_compiler.simulation.metrics import GroundTruth
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import reference_of
from capmin_compiler.simulation.yields import count_good, target_of
from capmin_compiler.sweeps.grid import Grid


@dataclass(frozen=True)
class Measurement:
    """Holds what a sweep measures of one design on the test split.

    Attributes:
        accuracies: One entry for each repeat, or a single one if the design has no variation.
        conditions: The same for each temperature and supply.
        one_class: Whether each repeat predicted the same class for every sample. Sweeps stored in
            an older format hold None.
    """

    accuracies: tuple[float, ...]
    conditions: tuple[ConditionResult, ...] = ()
    one_class: tuple[bool, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Point(Measurement):
    """Holds one design of a sweep: its options, its costs and its measured accuracies.

    Attributes:
        options: The options that `compile` would build the design from.
        costs: Its capacitance, energy, latency and area.
        clips: Each layer's lowest and highest kept level.
        format_version: The version of the format that the point is stored in.
    """

    options: CompileOptions
    costs: Costs
    clips: tuple[tuple[int, int], ...]
    format_version: int = field(default_factory=newest_version)

    @classmethod
    def of(cls, options: CompileOptions, model: LoweredModel, found: Measurement) -> "Point":
        """Return the point of a design that has been measured."""
        return cls(
            found.accuracies,
            found.conditions,
            found.one_class,
            options=options,
            costs=model.costs,
            clips=tuple(layer.readout.clip for layer in model.layers),
        )

    @property
    def accuracy(self) -> float:
        """Return the mean accuracy over the repeats."""
        return statistics.fmean(self.accuracies)

    @property
    def is_exact(self) -> bool:
        """Return whether this is the exact model, from which the other points' losses count."""
        return isinstance(self.options.method, Exact)


@dataclass(frozen=True)
class Recommendation:
    """Names the point of a sweep that is best to build.

    Attributes:
        point: The design.
        loss: The points of accuracy that it lost on training samples.
        command: The `compile` command that builds it.
    """

    point: Point
    loss: float
    command: str


@dataclass(frozen=True)
class Study:
    """Holds a finished sweep, with all that its report shows.

    Attributes:
        grid: The last grid that was asked for.
        models: The exactly lowered model for each array size, with its histograms.
        data_name: The name of the test data.
        samples: The number of test samples.
        same_data: Whether the designs were made on the samples that score them.
        pooled: The histogram that was pooled over several models, if any.
        points: The points of this grid and of all earlier ones. The first is the exact model.
        budget: The points of accuracy that a good chip may lose.
        recommendation: The best design, if any stays within the budget.
        caveat: A warning that belongs beside the recommendation.
        measure: Whether the accuracies are shares of correct predictions, or R².
    """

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

    @property
    def circuit(self) -> NeuronCircuit:
        """Return the circuit of the first array size. All sizes have the same kind of neuron."""
        return next(iter(self.models.values())).design.circuit

    def name_of(self, point: Point) -> str:
        """Return a design's method and size or, if its neuron times no spikes, that neuron."""
        if self.circuit.times_spikes or point.is_exact:
            return point.options.label(point.costs.charge_cycles)
        return self.circuit.label(point.options.method.chosen_drive, "")

    def with_drive(self, name: str, point: Point) -> str:
        """Return `name` with the design's drive and σ. A neuron without those is only named."""
        if not self.circuit.times_spikes:
            return self.name_of(point)
        method = point.options.method
        return f"{name}, {self.circuit.label(method.chosen_drive, f'σ = {method.sigma:g}')}"

    def full_name_of(self, point: Point) -> str:
        """Return a design's name with its drive and its variation."""
        name = self.name_of(point)
        if point.is_exact or not self.circuit.times_spikes:
            return name
        method = point.options.method
        return f"{name}, {self.circuit.label(method.chosen_drive, method.variation_label)}"

    @property
    def repeats_are_chips(self) -> bool:
        """Return whether each repeat of a point is another chip, and not only another run."""
        return any(ChipPopulation(x, self.grid.scenario).has_chips for x in self.models.values())

    def good_repeats(self, point: Point) -> int:
        """Return how many of a point's repeats stay within the budget of the exact model."""
        target = target_of(self.points[0].accuracy, self.budget)
        return count_good(point.accuracies, point.one_class or (), target)


@dataclass(frozen=True)
class PointMeasurer:
    """Builds one design of a sweep, which is called a point, and scores it on the test samples.

    A design with variation is scored several times, and each run or chip is called a repeat. The
    measurer holds all that it needs, so that a copy can be sent to a worker on another machine.

    Attributes:
        scenario: How every point is tested.
        designers: A designer for each array size.
        samples: The test samples.
        ground_truth: What the outputs for those samples are scored against.
        version: The version of capminc that started the sweep.
    """

    scenario: Scenario
    designers: dict[int, Designer]
    samples: Samples
    ground_truth: GroundTruth | None
    version: str = __version__

    def measure(self, options: CompileOptions, engine: Engine) -> Point:
        """Design one point and score it on the test samples."""
        require(
            self.version == __version__,
            f"A worker runs capminc {__version__}, and the sweep {self.version}. Install the same"
            " version on all.",
            BackendError,
        )
        model = self.designers[options.array_size].design(options.method, engine)
        evaluator = Evaluator(self.samples, engine.quiet(), self.ground_truth)
        if isinstance(options.method, Exact):  # the reference for losses gets no chip errors
            accuracy = reference_of(model, evaluator).accuracy
            nominal = ConditionResult(NOMINAL.temperature, NOMINAL.supply, (accuracy,))
            return Point.of(options, model, Measurement((accuracy,), (nominal,), (False,)))
        found = evaluator.evaluate(ChipPopulation(model, self.scenario))
        measured = Measurement(found.accuracies, found.conditions, found.one_class)
        return Point.of(options, model, measured)

    def may_hide_one_class(self, found: Measurement, target: float) -> bool:
        """Return whether a repeat may have reached `target` only by always predicting one class.

        Measurements stored in an older format do not record `one_class`. But such a repeat scores
        exactly that class's share of the samples, so this looks for that accuracy.
        """
        if (
            found.one_class is not None
            or self.ground_truth is None
            or self.ground_truth.metric.form != "class"
        ):
            return False
        _, counts = np.unique(self.ground_truth.truth, return_counts=True)
        shares = counts / counts.sum()
        accuracies = [*found.accuracies, *(x for one in found.conditions for x in one.accuracies)]
        return len(shares) > 1 and any(
            accuracy >= target and np.isclose(accuracy, shares, rtol=0, atol=1e-12).any()
            for accuracy in accuracies
        )
