"""Defines the base class of all kinds of neuron, and the registry of kinds.

A kind is a frozen dataclass whose fields are the keys of a circuit file, and an instance describes
one circuit. docs/hardware.md and docs/chips.md explain the keys. docs/glossary.md explains the
terms level, drive, T and P_map.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Literal, NoReturn, Self

import numpy as np
from typing_extensions import TypeVar

from capmin_compiler.common.formats import CIRCUIT_KEYS
from capmin_compiler.common.records import parse_fields
from capmin_compiler.hardware.calibration import Calibrator
from capmin_compiler.hardware.chip import Chip, ChipSpec
from capmin_compiler.hardware.faults import CellFaults
from capmin_compiler.hardware.fit_range import FitRange
from capmin_compiler.hardware.keys import LARGEST, SMALLEST, check_keys, count, keys_of, number
from capmin_compiler.hardware.levels import Histogram, Integers, Numbers
from capmin_compiler.hardware.logic import LogicKeys
from capmin_compiler.hardware.neuron_setup import FixedSetup, NeuronSetup
from capmin_compiler.hardware.variation import ConditionCoefficients, CurrentVariation
from capmin_compiler.ops.errors import OptionError, require

Drive = Literal["paper", "offset", "direct"]

KINDS: dict[str, type["NeuronCircuit"]] = {}

_Setup = TypeVar("_Setup", bound=NeuronSetup, default=Any)
_Kind = TypeVar("_Kind", bound=type["NeuronCircuit"])


def register_kind(kind: _Kind) -> _Kind:
    """Make a neuron class available under its `kind` name. Use it as a class decorator."""
    KINDS[kind.kind] = kind
    return kind


def kind_of(keys: dict[str, Any]) -> type["NeuronCircuit"]:
    """Return the neuron class that these keys describe, and remove "kind" from `keys`.

    A threshold neuron with `spike_times_ns` gets the class of the "table" kind.
    """
    name = keys.pop("kind", "threshold")
    require(name in list(KINDS), f"kind is {name!r}. Give one of {', '.join(KINDS)}.")
    if name in ("threshold", "table"):
        name = "threshold" if keys.get("spike_times_ns") is None else "table"
    return KINDS[name]


@dataclass(frozen=True)
class SetupRequest:
    """Holds what co-design has fixed when it asks a neuron for a layer's possible set-ups.

    Attributes:
        array_size: The number of cells in an array.
        drive: How levels are turned into currents.
        current_variation: The variation of the currents that the design must tolerate.
        charge_cycles: T, or None unless the user or a search has chosen it.
        read_cycles: The cycle after which a read ends, or None likewise.
    """

    array_size: int
    drive: Drive
    current_variation: CurrentVariation
    charge_cycles: float | None = None
    read_cycles: int | None = None


@dataclass(frozen=True)
class Sizing:
    """Holds the figures that all neurons of a design share. Unknown figures are None.

    Attributes:
        capacitance_pf: The membrane capacitance.
        latency_ns: The duration of one read, without the reset.
        stored_pj: The energy that the capacitor stores at the threshold, ½·C·Vth².
        charge_cycles: T, the clock cycles that one cell's current takes to reach the threshold.
        parasitic_pf: The part of `capacitance_pf` that belongs to transistors and wires. It is not
            drawn as a capacitor, and takes no area of its own.
    """

    capacitance_pf: float | None
    latency_ns: float | None
    stored_pj: float | None = None
    charge_cycles: float | None = None
    parasitic_pf: float = 0.0


@dataclass(frozen=True)
class ActiveShares:
    """Says how much of an array takes part in a read. Zeros and padding leave the rest idle.

    Attributes:
        rows: The share of the rows whose input is not zero.
        cells: The share of the cells whose input and weight are both not zero.
    """

    rows: float = 1.0
    cells: float = 1.0


@dataclass(frozen=True)
class NeuronCircuit(FitRange, LogicKeys, ConditionCoefficients, CellFaults, ABC, Generic[_Setup]):
    """Describes the circuit that reads an array of cells. Each kind of neuron is a subclass.

    The fields are the keys of a circuit file. The base classes add further groups of keys: the
    range of a fit, the prices of logic gates, the effects of temperature and supply, and the shares
    of faulty cells. Each `number` gives a default, a unit, and the range outside which a value
    other than 0 gets a warning that it may be in the wrong unit.

    Attributes:
        neurons: The number N of neurons on a chip. Channel c of every layer runs on neuron c mod N.
            With None, every tile has its own.
        alternate: Whether, by default, every second tile is negated and its result subtracted, so
            that shared errors cancel.
        reset_ns: The time to reset the neuron after a read.
        reset_pj: The energy of that reset.
        row_pj: The energy of driving one cell's input row for a read.
        clock_pj: The energy of the clocks for a read.
        pulse_pj: The part of `clock_pj` that times the rows' pulse. A chip's columns share it.
        digital_pj: The energy of adding a read to its sum. Unless 0, it replaces the estimate from
            the standard cells.
        capacitor_ff_per_um2: The capacitance per area.
        neuron_um2: The area of a neuron without its capacitor.
    """

    kind: ClassVar[str]
    setup_class: ClassVar[type[NeuronSetup]] = FixedSetup
    """The class that holds this kind's configuration for one layer."""
    describes_its_parts: ClassVar[bool] = True
    """Whether the keys say enough of the circuit to build a netlist from them."""
    times_spikes: ClassVar[bool] = False
    """Whether a reading is a spike time. Only then do flags such as --sigma and --drive apply."""
    can_be_calibrated: ClassVar[bool] = False
    is_own_readout: ClassVar[bool] = False
    """Whether it is a user's table with a cost. Its values are then kept, and never fitted."""
    idle_rows_rest: ClassVar[bool] = False
    """Whether a row whose input is zero gets no pulse, and so takes less energy."""
    adds_parity: ClassVar[bool] = True
    """Whether logic adds back the 1 that is lost when idle cells make a tile's sum s odd. The level
    is (s + a) // 2, so it cannot tell that sum from the one below it."""

    neurons: int | None = count(None, 2**20)
    alternate: bool = False
    reset_ns: float = number(0.0, "nanoseconds", (0.05, 1e3))
    reset_pj: float = number(0.0, "picojoules", (1e-5, 100))
    row_pj: float = number(0.0, "picojoules", (1e-6, 1))
    clock_pj: float = number(0.0, "picojoules", (1e-6, 100))
    pulse_pj: float = number(0.0, "picojoules", (1e-6, 100))
    digital_pj: float = number(0.0, "picojoules", (1e-5, 100))
    capacitor_ff_per_um2: float = number(
        2.0, "femtofarads per square micrometre", (0.01, 1e3), SMALLEST
    )
    neuron_um2: float = number(0.0, "square micrometres", (0.01, LARGEST))

    def __post_init__(self) -> None:
        check_keys(self)
        self.check_faults()
        self.check_logic()
        self.check_fit_range()
        require(
            self.pulse_pj <= self.clock_pj,
            "pulse_pj is a part of clock_pj, and exceeds it. Lower it.",
        )
        require(
            isinstance(self.alternate, bool),
            f"alternate is {self.alternate!r}. Give true or false.",
        )

    @staticmethod
    def from_json(data: dict[str, Any]) -> "NeuronCircuit":
        """Read a circuit of any kind from the keys that a lowered file stores."""
        keys = dict(data)
        return parse_fields(kind_of(keys), keys)

    def stored_form(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the field values as a file stores them: `kind` first, then in a fixed order."""
        return (
            {"kind": self.kind}
            | {key: values[key] for key in CIRCUIT_KEYS if key in values}
            | values
        )

    def has_errors(self, *drawn: str) -> bool:
        """Return whether any nonzero error is drawn at one of these times, such as "chip"."""
        return any(key.drawn in drawn and getattr(self, x) for x, key in keys_of(self).items())

    @property
    def has_chips(self) -> bool:
        """Return whether one chip of this circuit differs from the next."""
        return self.has_errors("chip", "neuron", "cell")

    def varies(self, current_variation: CurrentVariation) -> bool:
        """Return whether a design's reads or neurons differ from each other."""
        return self.has_errors("neuron", "read")

    def needs_no_chips(self, frozen: bool) -> bool:
        """Return whether a design's P_maps describe it fully, so that no chip need be drawn.

        `frozen` says that the design's variation is drawn once per chip, and not for every read.
        """
        return False

    @property
    def trim_settings(self) -> range:
        """Return the possible trim settings. An untrimmed neuron has the middle one, 0."""
        return range(1)

    def retarget(self, setup: _Setup, designed: Self) -> _Setup:
        """Return a set-up that was made for the circuit `designed`, adapted to this circuit.

        Both circuits are of the same kind.
        """
        return setup

    def tile_um2(self, sizing: Sizing) -> float | None:
        """Return the area of one tile with its neuron, or None if its capacitor is not known."""
        if sizing.capacitance_pf is None:
            return None
        drawn_pf = sizing.capacitance_pf - sizing.parasitic_pf
        return 1e3 * drawn_pf / self.capacitor_ff_per_um2 + self.neuron_um2

    def gates_pj(self, rows: float) -> dict[str, Numbers | float]:
        """Return the energies of one read that do not depend on the level, by part.

        `rows` is the number of rows that are driven.
        """
        return {"reset": self.reset_pj, "rows": self.row_pj * rows, "clocks": self.clock_pj}

    def calibrator(
        self, setup: _Setup, expected: Numbers, histogram: Histogram, latency_ns: float
    ) -> Calibrator:
        """Return what calibrates a layer's neurons. A kind that `can_be_calibrated` provides it.

        `expected` is the mean value that the design reads at each level.
        """
        raise NotImplementedError

    def label(self, drive: Drive, variation: str) -> str:
        """Return how a report names this circuit."""
        return f"{self.kind} neuron"

    # What a user or a search may choose

    @property
    def default_drive(self) -> Drive | None:
        """Return the drive of co-designs on this circuit, or None to leave it to the method."""
        return "direct"

    @property
    def has_free_capacitor(self) -> bool:
        """Return whether the design, and not the circuit, decides the size of the capacitor."""
        return False

    @property
    def takes_a_mapping(self) -> bool:
        """Return whether a user's table can be the readout without any key being ignored."""
        return False

    def refuse(self, option: str) -> NoReturn:
        """Raise the error for an option that this kind of neuron does not have."""
        raise OptionError(
            f"{option} does not apply to the {self.kind} neuron, whose circuit fixes its readings"
            " and their errors. Use --method codesign and --data alone, and change the neuron in"
            " a --circuit file."
        )

    def check_drive(self, drive: Drive) -> None:
        """Refuse a drive that this circuit does not have."""
        if drive != "direct":
            self.refuse("--drive")

    def check_budget(self) -> None:
        """Refuse `--budget` if this circuit leaves a search nothing to choose."""

    def assumptions(self) -> list[str]:
        """Return sentences that say what a report's hardware figures rest on."""
        return []

    def idle_keys(self, drive: Drive) -> list[str]:
        """Return a warning for each key that has no effect on a design with this drive."""
        return []

    def missing_keys(self) -> list[str]:
        """Return a warning if keys are unset without which a design's costs are far too low."""
        return []

    def check_request(self, request: SetupRequest) -> None:
        """Refuse a request that this circuit cannot meet."""

    def charge_cycles_to_try(self, request: SetupRequest) -> list[float]:
        """Return the values of T that a search tries, ascending."""
        return []

    def read_cycles_to_try(self, request: SetupRequest) -> list[int]:
        """Return shorter lengths of a read that a search tries, ascending."""
        return []

    def nominal_readings(self, setup: _Setup) -> Integers:
        """Return the index of the reading that each level gives without variation."""
        return np.asarray(self.p_map(setup, CurrentVariation()).argmax(axis=1))

    def odd_p_map(self, setup: _Setup) -> Numbers | None:
        """Return the P_map of sums that lie one above their level's, if those read differently."""
        return None

    # What every kind must provide

    @abstractmethod
    def setups(self, request: SetupRequest, weights: Histogram) -> list[_Setup]:
        """Return the set-ups among which co-design chooses for a layer. It fits their values.

        `weights` says how often each level occurs in the layer.
        """

    @abstractmethod
    def p_map(self, setup: _Setup, current_variation: CurrentVariation) -> Numbers:
        """Return the P_map: the probability of each reading, by [level, reading].

        It is the average over all neurons of a chip that has no chip-wide error.
        """

    @abstractmethod
    def chip(self, spec: ChipSpec) -> Chip[_Setup]:
        """Draw the chip that the specification describes."""

    @abstractmethod
    def sizing(self, setups: Sequence[_Setup], array_size: int) -> Sizing:
        """Return the capacitance and latency of a neuron that serves all of these set-ups."""

    @abstractmethod
    def energies_pj(
        self, setup: _Setup, latency_ns: float, active: ActiveShares
    ) -> dict[str, Numbers | float]:
        """Return the energy that the supplies deliver for one read, by part.

        A part that depends on the level is an array with an entry for each level. A kind whose
        idle cells draw nothing scales its parts by `active`.
        """
