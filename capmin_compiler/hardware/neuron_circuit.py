"""What every kind of neuron has, and the list of kinds. docs/chips.md explains the keys.

A kind is a frozen dataclass whose fields are its keys, and an instance describes one circuit.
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
    KINDS[kind.kind] = kind
    return kind


def kind_of(keys: dict[str, Any]) -> type["NeuronCircuit"]:
    """The kind that these keys describe. Its name is removed from them."""
    name = keys.pop("kind", "threshold")
    require(name in list(KINDS), f"kind is {name!r}. Give one of {', '.join(KINDS)}.")
    if name in ("threshold", "table"):
        name = "threshold" if keys.get("spike_times_ns") is None else "table"
    return KINDS[name]


@dataclass(frozen=True)
class SetupRequest:
    """Holds what co-design has fixed when it asks a neuron for the set-ups that a layer could have.

    `charge_cycles` and `read_cycles` are None unless the user or a search has chosen them.
    """

    array_size: int
    drive: Drive
    current_variation: CurrentVariation
    charge_cycles: float | None = None
    read_cycles: int | None = None


@dataclass(frozen=True)
class Sizing:
    """What a design's neurons have in common. A figure is None where it cannot be known."""

    capacitance_pf: float | None
    latency_ns: float | None
    stored_pj: float | None = None
    charge_cycles: float | None = None


@dataclass(frozen=True)
class NeuronCircuit(LogicKeys, ConditionCoefficients, CellFaults, ABC, Generic[_Setup]):
    """With `neurons`, channel c of every layer runs on neuron c mod N."""

    kind: ClassVar[str]
    setup_class: ClassVar[type[NeuronSetup]] = FixedSetup
    """What holds this kind's configuration for one layer."""
    describes_its_parts: ClassVar[bool] = True
    """Whether the keys say enough of the circuit to build a netlist from them."""
    times_spikes: ClassVar[bool] = False
    """Whether a reading is a spike time. Only then do σ, T and the drive apply."""
    can_be_calibrated: ClassVar[bool] = False
    adds_parity: ClassVar[bool] = True

    neurons: int | None = count(None, 2**20)
    alternate: bool = False
    reset_ns: float = number(0.0, "nanoseconds", (0.05, 1e3))
    reset_pj: float = number(0.0, "picojoules", (1e-5, 100))
    row_pj: float = number(0.0, "picojoules", (1e-6, 1))
    clock_pj: float = number(0.0, "picojoules", (1e-6, 100))
    digital_pj: float = number(0.0, "picojoules", (1e-5, 100))
    capacitor_ff_per_um2: float = number(
        2.0, "femtofarads per square micrometre", (0.01, 1e3), SMALLEST
    )
    neuron_um2: float = number(0.0, "square micrometres", (0.01, LARGEST))

    def __post_init__(self) -> None:
        check_keys(self)
        self.check_faults()
        self.check_logic()
        require(
            isinstance(self.alternate, bool),
            f"alternate is {self.alternate!r}. Give true or false.",
        )

    @staticmethod
    def from_json(data: dict[str, Any]) -> "NeuronCircuit":
        keys = dict(data)
        return parse_fields(kind_of(keys), keys)

    def stored_form(self, values: dict[str, Any]) -> dict[str, Any]:
        return (
            {"kind": self.kind}
            | {key: values[key] for key in CIRCUIT_KEYS if key in values}
            | values
        )

    def has_errors(self, *drawn: str) -> bool:
        return any(key.drawn in drawn and getattr(self, x) for x, key in keys_of(self).items())

    @property
    def has_chips(self) -> bool:
        """Whether one chip of this circuit differs from the next."""
        return self.has_errors("chip", "neuron", "cell")

    def varies(self, current_variation: CurrentVariation) -> bool:
        """Whether a design's reads or neurons differ from each other."""
        return self.has_errors("neuron", "read")

    def is_its_p_maps(self, frozen: bool) -> bool:
        """Whether a design's P_maps say all there is to say, so that no chip need be drawn."""
        return False

    @property
    def trim_settings(self) -> range:
        """Setting 0 is the middle, where a chip stands until it is calibrated."""
        return range(1)

    def retarget(self, setup: _Setup, designed: Self) -> _Setup:
        """A setup that was made for another circuit of this kind, on this one."""
        return setup

    def gates_pj(self, array_size: int) -> dict[str, Numbers | float]:
        """The parts of a read that no level changes."""
        return {"reset": self.reset_pj, "rows": self.row_pj * array_size, "clocks": self.clock_pj}

    def calibrator(
        self, setup: _Setup, expected: Numbers, histogram: Histogram, latency_ns: float
    ) -> Calibrator:
        """Return what calibrates a layer's neurons. A kind that `can_be_calibrated` provides it.

        `expected` is the mean value that the design reads at each level.
        """
        raise NotImplementedError

    def label(self, drive: Drive, variation: str) -> str:
        """Return how a report names this circuit, after a design's method."""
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
        self.refuse("--budget")

    def assumptions(self) -> list[str]:
        """Return sentences that say what a report's hardware figures rest on."""
        return []

    def idle_keys(self, drive: Drive) -> list[str]:
        """Return a warning for each key that has no effect on a design with this drive."""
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

    # What every kind must provide

    @abstractmethod
    def setups(self, request: SetupRequest, weights: Histogram) -> list[_Setup]:
        """Return the set-ups among which co-design chooses for a layer. It fits their values.

        `weights` says how often each level occurs in the layer.
        """

    @abstractmethod
    def p_map(self, setup: _Setup, current_variation: CurrentVariation) -> Numbers:
        """[level, reading], over all neurons of a chip that has no shared error."""

    @abstractmethod
    def chip(self, order: ChipSpec) -> Chip[_Setup]: ...

    @abstractmethod
    def sizing(self, setups: Sequence[_Setup], array_size: int) -> Sizing: ...

    @abstractmethod
    def energies_pj(self, setup: _Setup, latency_ns: float) -> dict[str, Numbers | float]:
        """What the supplies deliver for one read: by part, and by level where that matters."""
