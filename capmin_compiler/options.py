"""What a user asks for: every option of the commands, each declared once.

The options are grouped by what they decide. A readout's own parameters are its `Method`, and the
`LoweringOptions` stand beside the passes that read them. docs/commands.md describes the flags.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal, Self, get_args

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.keywords import as_flags, flag, given_keywords, names_of, pick
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.variation import Condition, CurrentVariation, conditions_of
from capmin_compiler.methods.capmin import CapMin
from capmin_compiler.methods.method import DesignTarget, Method, method_keywords
from capmin_compiler.ops.draws import Noise, Variation
from capmin_compiler.ops.errors import OptionError, require
from capmin_compiler.passes.options import LoweringOptions

Measure = Literal["accuracy", "r2"]

DEFAULT_BUDGET = 1.0
DEFAULT_DESIGN_SAMPLES = 20_000

_STORED_ORDER = (
    *("array_size", "method", "levels", "ranges", "clip", "sigma", "offset_sigma", "monte_carlo"),
    *("merges", "drive", "budget", "charge_cycles", "calibration_samples", "exclude", "parity"),
    *("seed", "binary_input", "batch_axis", "target_yield", "minimise", "alternate"),
    *("temperature", "supply"),
)
"""The keys of `options` that every lowered file holds, whichever method it has, in their order."""

_STORED_SCENARIO = ("seed", "temperature", "supply")


def check_budget(budget: float | None) -> None:
    """Refuse a budget that is not a number of accuracy points."""
    require(
        budget is None or 0 <= budget <= 100,
        f"--budget must be from 0 to 100 points of accuracy, not {budget}.",
    )


@dataclass(frozen=True)
class Scenario:
    """Says how a design is tested: on which chips, and under which conditions.

    Every command that reports an accuracy takes one, so equal scenarios give equal numbers.

    Attributes:
        temperature: The temperatures in °C. None means 27.
        supply: The supply voltages, as shares of the nominal ones. None means 1.
        calibrate: Whether each chip is calibrated before it is scored.
        variation: Whether the design's σ is drawn for every "read", or once for each "chip".
        seed: The seed of the first repeat. Repeat i uses `seed + i`.
        repeats: The number of runs, or of chips if the circuit's chips differ.
    """

    temperature: tuple[float, ...] | None = None
    supply: tuple[float, ...] | None = None
    calibrate: bool = False
    variation: Variation = "read"
    seed: int = 0
    repeats: int = 1

    def __post_init__(self) -> None:
        require(self.repeats >= 1, f"--repeats must be at least 1, not {self.repeats}.")
        Noise(self.seed, self.variation)  # checks both
        conditions_of(self.temperature, self.supply)

    @property
    def conditions(self) -> tuple[Condition, ...]:
        """Return every combination of a temperature and a supply."""
        return conditions_of(self.temperature, self.supply)

    def in_condition(self, condition: Condition) -> Self:
        """Return this scenario with only one condition."""
        return replace(self, temperature=(condition.temperature,), supply=(condition.supply,))

    def as_flags(self) -> str:
        """Return the flags with which `capminc run` tests a design in this scenario."""
        defaults = asdict(Scenario())
        return " ".join(as_flags({k: x for k, x in asdict(self).items() if x != defaults[k]}))

    def with_keywords(self, **changes: Any) -> "Scenario":
        """Return this scenario with a caller's values. Those that are None change nothing."""
        given = {name: value for name, value in changes.items() if value is not None}
        Noise(given.get("seed", 0), given.get("variation", "read"))  # its errors name the flags
        return pick(Scenario, asdict(self) | given)


@dataclass(frozen=True)
class SearchOptions:
    """Says how a design is chosen from training samples.

    Attributes:
        budget: The points of accuracy that the design may lose. Giving it starts a search.
        target_yield: The share of chips that must stay within the budget.
        minimise: What the search makes as small as it can. None means the capacitance.
        calibration_samples: The most samples that profiling, tuning and the search may use.
            With None they use 20,000, and a search takes more while it is undecided.
    """

    budget: float | None = None
    target_yield: float | None = None
    minimise: Literal["capacitance", "energy"] | None = None
    calibration_samples: int | None = None

    def __post_init__(self) -> None:
        check_budget(self.budget)
        require(
            self.target_yield is None or 0.01 <= self.target_yield <= 0.99,
            f"--yield must be from 0.01 to 0.99 (0.9 means 90% of chips), not {self.target_yield}.",
        )
        require(
            self.calibration_samples is None or self.calibration_samples >= 1,
            f"--design-samples must be at least 1, not {self.calibration_samples}.",
        )

    @property
    def budget_or_default(self) -> float:
        return DEFAULT_BUDGET if self.budget is None else self.budget

    @property
    def design_samples(self) -> int:
        """Return the number of samples that profiling, and one round of a search, take."""
        return self.calibration_samples or DEFAULT_DESIGN_SAMPLES


@dataclass(frozen=True)
class DataOptions:
    """Says how data is fed to a model, and how its outputs are scored.

    `compile` stores these options in the model, and any later command may replace them. None
    leaves an option as the model has it.

    Attributes:
        input_range: What black and white become, as two numbers or as text such as "0:255".
        bgr: Whether the three colours are reversed.
        classes: The class names in the order of the model's outputs, or a file that lists them.
        score: The name of the output that is scored.
        label: The column or array that holds the labels.
        measure: "accuracy" for classes, or "r2" for quantities.
    """

    input_range: str | Sequence[float] | None = None
    bgr: bool | None = None
    classes: PathLike | Sequence[object] | None = None
    score: str | None = None
    label: str | None = None
    measure: Measure | None = None

    def __post_init__(self) -> None:
        require(
            self.measure in (None, *get_args(Measure)),
            f"--measure must be accuracy or r2, not {self.measure!r}.",
        )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        """Build the options from those keywords that name them."""
        return cls(**{name: keywords.get(name) for name in names_of(cls)})

    @property
    def range_as_numbers(self) -> Sequence[float] | None:
        """Return `input_range` as two numbers, also if it was given as text."""
        if not isinstance(self.input_range, str):
            return self.input_range
        try:
            low, high = map(float, self.input_range.split(":"))
        except ValueError:
            raise OptionError(
                "--input-range must be two numbers such as 0:255 or -1:1, not"
                f" {self.input_range!r}."
            ) from None
        return low, high


@dataclass(frozen=True)
class EngineOptions:
    """Says where and how a simulation runs. These options change its speed, never its result.

    Attributes:
        backend: "auto", "cpu", "triton" or "reference".
        threads: The number of threads. None uses all cores.
        batch_size: The number of samples in a batch. None chooses it by their size.
        device: The number of the GPU to use.
        fuse: Whether activations stay packed signs between analog layers.
    """

    backend: str = "auto"
    threads: int | None = None
    batch_size: int | None = None
    device: int | None = None
    fuse: bool = True


@dataclass(frozen=True)
class CompileOptions:
    """Holds all options of one compilation. Files and `compile`'s keywords list them flat."""

    method: Method = field(default_factory=CapMin)
    lowering: LoweringOptions = field(default_factory=LoweringOptions)
    search: SearchOptions = field(default_factory=SearchOptions)
    scenario: Scenario = field(default_factory=Scenario)

    def __post_init__(self) -> None:
        self.method.check_size(self.array_size)
        for name in self.method.searched_fields:
            require(
                self.search.budget is None or getattr(self.method, name) is None,
                f"--budget already decides what {flag(name)} sets. Give one of them.",
            )

    @staticmethod
    def keywords() -> list[str]:
        """Return the names of all options, as `compile` takes them and a file stores them."""
        return [*method_keywords(), *names_of(LoweringOptions, SearchOptions), *_STORED_SCENARIO]

    @classmethod
    def from_json(cls, keys: Mapping[str, Any]) -> Self:
        """Build the options from a flat dict, as a file holds it or a caller gives it."""
        given = given_keywords(keys, lambda: None, cls.keywords())
        lowering = pick(LoweringOptions, given)
        method = Method.from_keywords(given)
        return cls(method, lowering, pick(SearchOptions, given), pick(Scenario, given))

    def stored_form(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the flat dict that `from_json` reads, from each group's plain values."""
        flat: dict[str, Any] = dict.fromkeys(_STORED_ORDER)
        flat |= values["method"] | values["lowering"] | values["search"]
        flat |= {name: values["scenario"][name] for name in _STORED_SCENARIO}
        return flat | {
            "method": self.method.name,
            "calibration_samples": self.search.design_samples,
        }

    @property
    def array_size(self) -> int:
        return self.lowering.array_size

    @property
    def current_variation(self) -> CurrentVariation:
        """Return the variation of the currents that the readout is designed for."""
        return self.method.current_variation(self.scenario.seed)

    @property
    def levels_kept(self) -> int | None:
        """Return k, or None for a method that does not keep a set of levels."""
        return self.method.levels_kept(self.array_size)

    @property
    def lacks_a_circuit(self) -> bool:
        """Return whether the design needs a drive for which no circuit is known.

        Only the direct drive can be built. A design that keeps every level needs no other.
        """
        return self.method.chosen_drive != "direct" and (self.levels_kept or 0) < self.array_size

    def label(self, charge_cycles: float | None) -> str:
        """Return the method and its size in a few words."""
        return self.method.label(self.array_size, charge_cycles)

    def target(self, circuit: NeuronCircuit) -> DesignTarget:
        """Return what the method designs its readouts for."""
        return DesignTarget(circuit, self.array_size, self.scenario.seed)

    def searches(self, circuit: NeuronCircuit) -> bool:
        """Return whether these options leave the design's size to a search."""
        return self.search.budget is not None or self.method.needs_search(circuit)

    def with_defaults(self, circuit: NeuronCircuit) -> Self:
        """Return these options with the circuit's default drive and alternation filled in."""
        method = self.method
        if method.tuned and method.drive is None:
            method = replace(method, drive=circuit.default_drive)
        lowering = self.lowering
        search_chooses = self.searches(circuit) and circuit.times_spikes and not circuit.alternate
        if lowering.alternate is None and not search_chooses:
            lowering = replace(lowering, alternate=circuit.alternate)
        return replace(self, method=method, lowering=lowering)

    def without_alternation(self) -> Self:
        """Return the options without `alternate`, which a design's layers record themselves."""
        return replace(self, lowering=replace(self.lowering, alternate=None))

    def as_recorded(self) -> Self:
        """Return the options that a design keeps. The result of its search records the budget."""
        search = SearchOptions(calibration_samples=self.search.calibration_samples)
        return replace(self.without_alternation(), search=search)

    def check(self, circuit: NeuronCircuit) -> None:
        """Refuse options that would have no effect on this circuit, or that it cannot meet."""
        self.method.check(self.target(circuit))
        if self.search.budget is not None:
            circuit.check_budget()
        for condition in self.scenario.conditions:
            circuit.check_condition(condition)
        steering = {
            "target_yield": self.search.target_yield,
            "minimise": self.search.minimise,
            "temperature": self.scenario.temperature,
            "supply": self.scenario.supply,
        }
        for name, value in steering.items():
            require(
                value is None or self.searches(circuit),
                f"{flag(name)} steers a search, so it would have no effect. Add --budget.",
            )
        require(
            circuit.times_spikes or self.search.minimise != "capacitance",
            f"The circuit fixes the {circuit.kind} neuron's capacitor, so --budget seeks the least"
            " energy. Leave out --minimise.",
        )
        require(
            self.search.target_yield is None
            or circuit.has_chips
            or circuit.varies(self.current_variation),
            "--yield would have no effect, since all chips are alike. Add --sigma, or a --circuit"
            " with errors such as chip_current_sigma.",
        )


def stored_alternation(alternates: bool | None, circuit: NeuronCircuit) -> bool | None:
    """Return `options.alternate` as files hold it.

    False needs format version 3, so it is written only where the circuit's default is true.
    """
    return bool(alternates) if alternates or circuit.alternate else None
