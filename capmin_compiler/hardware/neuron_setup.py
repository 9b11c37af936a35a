"""Defines set-ups, which hold a neuron's configuration for one layer.

Each kind of neuron names the set-up class that it uses.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from capmin_compiler.hardware.levels import Integers, Numbers
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class SpikeTiming:
    """Says when each level fires without variation, for reports.

    Attributes:
        offset: The current that is subtracted, in units of one cell's.
        currents: Each level's net current, in the same unit.
        spike_cycles: The clock cycle in which each level is latched, or None if it never fires.
        trim: The layer's trim setting.
        values: The value that each level is read as.
    """

    offset: float
    currents: list[float]
    spike_cycles: list[int | None]
    trim: int
    values: Numbers


@dataclass(frozen=True)
class NeuronSettings:
    """Holds what a tester can set on a chip's neurons for one layer.

    Attributes:
        trims: Each neuron's trim setting.
        edges: The clock cycles that separate the readings. A spike that is latched after
            `edges[j - 1]` and by `edges[j]` gives reading j.
    """

    trims: Integers
    edges: Integers


class NeuronSetup(ABC):
    """Holds a neuron's configuration for one layer. Its subclasses are frozen dataclasses.

    A reading is one of the outputs that the neuron can give. `values` has the number that each
    reading stands for, in levels (matching cells).
    """

    values: tuple[float, ...]

    @property
    @abstractmethod
    def array_size(self) -> int:
        """Return the number of cells in the neuron's array."""

    @property
    def counted_cycles(self) -> int:
        """Return the highest count of the counter that distinguishes the readings."""
        return len(self.values)

    def spike_timing(self) -> SpikeTiming | None:
        """Return when each level fires, or None if the neuron times no spikes."""
        return None

    def with_values(self, values: Iterable[float]) -> Self:
        """Return the set-up with other values for its readings."""
        return replace(self, values=tuple(map(float, values)))  # type: ignore[type-var]


@dataclass(frozen=True)
class FixedSetup(NeuronSetup):
    """Holds the set-up of a neuron whose circuit fixes its readings, so only values can be chosen.

    Attributes:
        cells: The number of cells in the array.
        values: The number that each reading stands for, in levels.
    """

    cells: int
    values: tuple[float, ...]

    def __post_init__(self) -> None:
        require(self.values, "A neuron has no readings.")

    @property
    def array_size(self) -> int:
        return self.cells

    # Format version 3 gave every neuron the keys of a threshold neuron, so files keep those keys.

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Self:
        """Read the set-up from a lowered file."""
        return cls(len(data["currents"]) - 1, tuple(map(float, data["values"])))

    def stored_form(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the set-up as a lowered file holds it."""
        return {
            "charge_cycles": 1.0,
            "currents": list(map(float, range(self.cells, -1, -1))),
            "offset": 0.0,
            "spike_cycles": list(range(1, len(self.values) + 1)),
            "values": values["values"],
            "steady": [],
            "delay_cycles": 0.0,
            "trim": 0,
            "stretch": 1.0,
            "read_cycles": None,
        }
