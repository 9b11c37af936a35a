"""What every readout method has, and the list of methods. docs/commands.md explains the options.

A method is a frozen dataclass whose fields are its options, and an instance describes one design.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self, TypeVar

from capmin_compiler.common.records import parse_fields
from capmin_compiler.hardware.errors import Condition, Spread, conditions_of
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.table import TableCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.methods.axes import PROFILE_SAMPLES, Axes, Drive
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE, MIN_ARRAY_SIZE

METHODS: dict[str, type["Method"]] = {}

# The keys that every lowered file holds, in their order, whichever method it has.
_STORED = (
    *("array_size", "method", "levels", "ranges", "clip", "sigma", "offset_sigma", "monte_carlo"),
    *("merges", "drive", "budget", "charge_cycles"),
)
OF_ANY_METHOD = (
    *("calibration_samples", "exclude", "parity", "seed"),
    *("binary_input", "batch_axis", "alternate"),
)
"""The options that hold whatever the readout is."""

_OF_A_SEARCH = ("target_yield", "minimise", "temperature", "supply")
_OF_SPIKE_TIMES = (
    *("levels", "clip", "merges", "sigma", "offset_sigma", "monte_carlo", "budget"),
    *("charge_cycles", "read_cycles"),
)
_Kind = TypeVar("_Kind", bound=type["Method"])


def register(kind: _Kind) -> _Kind:
    METHODS[kind.method] = kind
    return kind


def tuned_method() -> str:
    """The one for a circuit that leaves no capacitor to choose."""
    return next(name for name in METHODS if METHODS[name].tuned)


def sizes_capacitor(circuit: NeuronCircuit) -> bool:
    return isinstance(circuit, ThresholdCircuit) and circuit.fixed_charge_cycles is None


def flag(name: str) -> str:
    return f"--{name.removeprefix('target_').replace('_', '-')}"


@dataclass(frozen=True)
class Method(ABC):
    """None stands for a default that depends on the other options."""

    method: ClassVar[str]
    title: ClassVar[str]
    marker: ClassVar[str] = "D"
    default_drive: ClassVar[Drive] = "paper"
    tuned: ClassVar[bool] = False
    """Whether the row order and each channel's scale and bias are fitted to samples."""

    array_size: int = 32
    ranges: Literal["per-layer", "global"] = "per-layer"
    sigma: float = 0.0
    offset_sigma: float = 0.0
    monte_carlo: int | None = None
    drive: Drive | None = None
    budget: float | None = None
    calibration_samples: int = PROFILE_SAMPLES
    exclude: tuple[str, ...] = ()
    parity: bool = True
    seed: int = 0
    binary_input: bool | tuple[str, ...] = False
    batch_axis: int | None = None
    target_yield: float | None = None
    minimise: Literal["capacitance", "energy"] | None = None
    alternate: bool | None = None
    temperature: tuple[float, ...] | None = None
    supply: tuple[float, ...] | None = None

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Method":
        """From a file, or from a caller's keywords, where a list may be its one entry."""
        name = data.get("method", "capmin")
        require(name in list(METHODS), f"method must be one of {', '.join(METHODS)}, not {name!r}.")
        given = {key: value for key, value in data.items() if key != "method"}
        for key in ("exclude", "temperature", "supply"):
            if isinstance(given.get(key), str | int | float):
                given[key] = [given[key]]
        if isinstance(given.get("binary_input"), str):
            given["binary_input"] = [given["binary_input"]]
        own = {field.name for field in fields(METHODS[name])}
        for other in METHODS.values():
            for key in sorted({field.name for field in fields(other)} - own):
                require(
                    given.pop(key, None) is None,
                    f"{flag(key)} does not apply to --method {name}. Leave it out, or use"
                    f" --method {other.method}.",
                )
        return parse_fields(METHODS[name], given)

    def arranged(self, values: dict[str, Any]) -> dict[str, Any]:
        return dict.fromkeys(_STORED) | {"method": self.method} | values

    def __post_init__(self) -> None:
        require(
            MIN_ARRAY_SIZE <= self.array_size <= MAX_ARRAY_SIZE,
            f"--array-size must be from {MIN_ARRAY_SIZE} to {MAX_ARRAY_SIZE}, not"
            f" {self.array_size}.",
        )
        require(
            self.budget is None or 0 <= self.budget <= 100,
            f"--budget must be from 0 to 100 points of accuracy, not {self.budget}.",
        )
        require(
            self.target_yield is None or 0.01 <= self.target_yield <= 0.99,
            f"--yield must be from 0.01 to 0.99 (0.9 means 90% of chips), not {self.target_yield}.",
        )
        require(
            (self.batch_axis or 0) >= 0, f"--batch-axis counts from 0, and is {self.batch_axis}."
        )
        require(
            self.calibration_samples >= 1,
            f"--calibration-samples must be at least 1, not {self.calibration_samples}.",
        )
        require(
            not self.spread.offset_sigma or self.chosen_drive == "offset",
            "--offset-sigma needs an offset source. Add --drive offset.",
        )

    def on(self, circuit: NeuronCircuit) -> Self:
        """With the circuit's own defaults."""
        drive = circuit.drive if isinstance(circuit, ThresholdCircuit) else "direct"
        found = replace(self, drive=drive) if self.tuned and self.drive is None else self
        if self.searches(circuit) and not circuit.alternate:
            return found  # None leaves the choice to the search
        return found.alternating(
            circuit.alternate if self.alternate is None else self.alternate, circuit
        )

    def alternating(self, on: bool, circuit: NeuronCircuit) -> Self:
        """False is recorded only against the circuit's default, since it needs version 3."""
        return replace(self, alternate=on if on or circuit.alternate else None)

    def check(self, circuit: NeuronCircuit) -> None:
        """Refuse options that would have no effect on this circuit, and the other way round."""
        if not isinstance(circuit, ThresholdCircuit):
            self._check_untimed(circuit)
        require(
            sizes_capacitor(circuit) or self.budget is None,
            "The circuit's capacitance_pf or --spike-times fixes the capacitor, so --budget has"
            " nothing to choose. Leave one out.",
        )
        for condition in self.conditions:
            circuit.check_condition(condition)
        for name in _OF_A_SEARCH:
            require(
                getattr(self, name) is None or self.searches(circuit),
                f"{flag(name)} steers a search, so it would have no effect. Add --budget.",
            )
        require(
            self.target_yield is None or circuit.has_chips or circuit.varies(self.spread),
            "--yield would have no effect, since all chips are alike. Add --sigma, or a --circuit"
            " with errors such as chip_current_sigma.",
        )
        require(
            not isinstance(circuit, TableCircuit) or self.chosen_drive == "direct",
            "--spike-times already says when each level fires, so --drive would have no effect."
            " Leave it out.",
        )

    def _check_untimed(self, circuit: NeuronCircuit) -> None:
        """Other kinds of neuron bring their own readings, and only the values are left to fit."""
        tuned = tuned_method()
        given = [flag(name) for name in _OF_SPIKE_TIMES if getattr(self, name, None)]
        given += [] if self.tuned else [f"--method {self.method}"]
        given += ["--drive"] if self.drive not in (None, "direct") else []
        require(
            not given,
            f"{next(iter(given), '')} does not apply to the {circuit.kind} neuron, whose circuit"
            f" fixes its readings and their errors. Use --method {tuned} and --data alone, and"
            " change the neuron in a --circuit file.",
        )

    def _exclusive(self, *pairs: tuple[str, str]) -> None:
        for first, second in pairs:
            require(
                getattr(self, first) is None or getattr(self, second) is None,
                f"{flag(first)} already decides what {flag(second)} sets. Give one of them.",
            )

    @property
    def spread(self) -> Spread:
        return Spread(self.sigma, self.offset_sigma, self.monte_carlo, self.seed)

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return conditions_of(self.temperature, self.supply)

    @property
    def chosen_drive(self) -> Drive:
        return self.drive or self.default_drive

    @property
    def lacks_a_circuit(self) -> bool:
        """Only the direct drive can be built. The baseline, k = a, needs no other."""
        return self.chosen_drive != "direct" and (self.chosen_levels or 0) < self.array_size

    @property
    def chosen_levels(self) -> int | None:
        """k, for a method that keeps levels."""
        return None

    @property
    def chosen_merges(self) -> int:
        return 0

    @abstractmethod
    def neurons(self, histograms: Sequence[Histogram], circuit: NeuronCircuit) -> list[NeuronSetup]:
        """One neuron for each layer's histogram, all on one capacitor."""

    def rivals(
        self, neuron: NeuronSetup, histogram: Histogram, circuit: NeuronCircuit
    ) -> list[NeuronSetup]:
        """Others for the same layer and capacitor, between which only samples can decide."""
        return []

    def label(self, charge_cycles: float | None) -> str:
        """The design in a few words."""
        return self.title

    def needs(self) -> str | None:
        """The hardware that it adds to the paper's circuit."""
        return None

    def searches(self, circuit: NeuronCircuit) -> bool:
        return self.budget is not None

    def chosen(self) -> Self:
        """Without the options that ask for a search."""
        unset: dict[str, Any] = dict.fromkeys(_OF_A_SEARCH)
        return replace(self, budget=None, **unset)

    def candidates(self, circuit: NeuronCircuit) -> list[Self]:
        """What a search tries, smallest capacitor first."""
        return []

    def shorter_reads(self, circuit: NeuronCircuit) -> list[Self]:
        """The same candidate with reads that end sooner, shortest first."""
        return []

    @classmethod
    def points(cls, axes: Axes, shared: dict[str, Any], circuit: NeuronCircuit) -> Iterator[Self]:
        """Its points in a sweep. `shared` holds the options that all methods' points share."""
        for sigma in axes.sigma:
            yield cls(**shared, sigma=sigma)

    def distance(self, axes: Axes) -> tuple[float, ...]:
        """Of its points, a sweep's cost chart shows the one for which this is least."""
        return (self.sigma,)
