"""Defines the base class of readout methods, and the registry of methods.

A tile is the part of a dot product that one array computes, and its level is the number of cells
that match. A method designs the readout, which says what each level is read as. A method is a
frozen dataclass whose fields are the readout's own parameters, so an instance describes one
readout, such as CapMin with k = 14 kept levels.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Generic, Literal, Self

from typing_extensions import TypeVar

from capmin_compiler.common.keywords import flag, names_of, pick
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import Drive, NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.methods.axes import SweepAxes
from capmin_compiler.ops.errors import require

METHODS: dict[str, type["Method"]] = {}

_Circuit = TypeVar("_Circuit", bound=NeuronCircuit, default=Any)
_Kind = TypeVar("_Kind", bound=type["Method"])


def register(kind: _Kind) -> _Kind:
    """Make a method available under its name, for `--method` and for sweeps."""
    METHODS[kind.name] = kind
    return kind


def tuned_method() -> str:
    """Return the name of the method that suits a circuit whose capacitor is already fixed."""
    return next(name for name in METHODS if METHODS[name].tuned)


def method_keywords() -> list[str]:
    """Return "method" and the names of all methods' parameters."""
    return ["method", *names_of(*METHODS.values())]


@dataclass(frozen=True)
class DesignTarget(Generic[_Circuit]):
    """Holds what a readout is designed for.

    Attributes:
        circuit: The neuron's circuit.
        array_size: The number of cells in an array.
        seed: The seed for a Monte Carlo P_map, the probability of each reading at each level.
    """

    circuit: _Circuit
    array_size: int
    seed: int = 0


@dataclass(frozen=True)
class Method(ABC, Generic[_Circuit]):
    """Designs each layer's readout from the layer's histogram of levels.

    A subclass adds its own parameters as fields, and implements `setups`.

    Attributes:
        drive: How the kept levels are turned into currents. None takes the method's default.
        ranges: Whether each layer keeps its own levels, or all layers keep the same.
        sigma: The relative standard deviation of the array's current.
        offset_sigma: The same for the offset current.
        monte_carlo: The samples per level from which P_map is counted. None uses the formula.
    """

    name: ClassVar[str]
    """The word for `--method`."""
    title: ClassVar[str]
    """The name in reports."""
    neuron: ClassVar[type[NeuronCircuit]] = NeuronCircuit  # type: ignore[type-abstract]
    """The kind of neuron that the method can design for."""
    default_drive: ClassVar[Drive] = "paper"
    tuned: ClassVar[bool] = False
    """Whether the row order and each channel's scale and bias are fitted to samples."""
    searched_fields: ClassVar[tuple[str, ...]] = ()
    """The parameters that a search chooses, and that a user may then not give."""

    drive: Drive | None = None
    ranges: Literal["per-layer", "global"] = "per-layer"
    sigma: float = 0.0
    offset_sigma: float = 0.0
    monte_carlo: int | None = None

    def __post_init__(self) -> None:
        require(
            not self.current_variation().offset_sigma or self.chosen_drive == "offset",
            "--offset-sigma needs an offset source. Add --drive offset.",
        )

    @staticmethod
    def from_keywords(given: Mapping[str, Any]) -> "Method":
        """Build the method that "method" names, and refuse the parameters of any other."""
        name = given.get("method", "capmin")
        require(name in list(METHODS), f"method must be one of {', '.join(METHODS)}, not {name!r}.")
        own = names_of(METHODS[name])
        for other in METHODS.values():
            for key in names_of(other):
                require(
                    key in own or key not in given,
                    f"{flag(key)} does not apply to --method {name}. Leave it out, or use"
                    f" --method {other.name}.",
                )
        return pick(METHODS[name], given)

    @classmethod
    def applies_to(cls, circuit: NeuronCircuit) -> bool:
        """Return whether the method can design readouts for this kind of neuron."""
        return isinstance(circuit, cls.neuron)

    def check_size(self, array_size: int) -> None:
        """Refuse parameters that do not fit an array of this size."""

    def check(self, target: DesignTarget[_Circuit]) -> None:
        """Refuse parameters that would have no effect on the circuit, or that it cannot meet."""
        circuit = target.circuit
        refused = []
        if not circuit.times_spikes:
            parameters = (one.name for one in fields(self) if one.name not in ("drive", "ranges"))
            refused += [flag(name) for name in parameters if getattr(self, name)]
        if not self.applies_to(circuit):
            refused.append(f"--method {self.name}")
        if refused:
            circuit.refuse(refused[0])
        circuit.check_drive(self.chosen_drive)

    def current_variation(self, seed: int = 0) -> CurrentVariation:
        """Return the variation of the currents that this readout is designed for."""
        return CurrentVariation(self.sigma, self.offset_sigma, self.monte_carlo, seed)

    @property
    def chosen_drive(self) -> Drive:
        """Return the drive that was given, or else the method's default."""
        return self.drive or self.default_drive

    def levels_kept(self, array_size: int) -> int | None:
        """Return k, or None if the method does not keep a set of levels."""
        return None

    @property
    def chosen_merges(self) -> int:
        """Return how many of the kept levels' spike times are merged into their neighbours."""
        return 0

    @abstractmethod
    def setups(
        self, histograms: Sequence[Histogram], target: DesignTarget[_Circuit]
    ) -> Sequence[NeuronSetup]:
        """Return a neuron's set-up for each layer's histogram. All share one capacitor."""

    def alternatives(
        self, setup: NeuronSetup, histogram: Histogram, target: DesignTarget[_Circuit]
    ) -> list[NeuronSetup]:
        """Return other set-ups for the same layer, between which only samples can decide."""
        return []

    def label(self, array_size: int, charge_cycles: float | None) -> str:
        """Return the method and its size in a few words."""
        return self.title

    @property
    def variation_label(self) -> str:
        """Return the variation that the readout is designed for, in a few words."""
        offset = f", offset σ = {self.offset_sigma:g}" * bool(self.offset_sigma)
        return f"σ = {self.sigma:g}{offset}"

    def json_label(self, array_size: int, charge_cycles: float | None) -> str:
        """Return the label for JSON, which keeps its wording from release to release."""
        return self.label(array_size, charge_cycles)

    def extra_hardware(self) -> str | None:
        """Return a sentence that names the hardware which the method adds to the paper's."""
        return None

    def needs_search(self, circuit: _Circuit) -> bool:
        """Return whether a search must choose a parameter, even without `--budget`."""
        return False

    def candidates(self, target: DesignTarget[_Circuit]) -> list[Self]:
        """Return the readouts that a search tries, with the smallest capacitor first."""
        return []

    def shorter_reads(self, target: DesignTarget[_Circuit]) -> list[Self]:
        """Return this readout with reads that end sooner, with the shortest first."""
        return []

    @classmethod
    def sweep_points(cls, axes: SweepAxes, target: DesignTarget[_Circuit]) -> Iterator[Self]:
        """Yield the readouts of this method that a sweep measures."""
        for sigma in axes.sigma:
            yield cls(sigma=sigma)

    def distance_from_typical(self, axes: SweepAxes, array_size: int) -> tuple[float, ...]:
        """Return a sort key. A sweep's cost chart shows the method's point that sorts first."""
        return (self.sigma,)
