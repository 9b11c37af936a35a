"""Models a user's own readout, such as an ADC, from its table and the cost of one read.

Nothing is known of its circuit. Its errors are those of its table, on every chip and in every
condition.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from capmin_compiler.hardware.chip import Chip, ChipSpec
from capmin_compiler.hardware.keys import LARGEST, number
from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neuron_circuit import (
    ActiveShares,
    Drive,
    NeuronCircuit,
    SetupRequest,
    Sizing,
    register_kind,
)
from capmin_compiler.hardware.neuron_setup import FixedSetup, NeuronSettings
from capmin_compiler.hardware.variation import NOMINAL, Condition, CurrentVariation
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.readout import Readout


@register_kind
@dataclass(frozen=True)
class ReadoutCircuit(NeuronCircuit[FixedSetup]):
    """Describes a user's own readout. The fields are the keys of its circuit file.

    Attributes:
        probabilities: The probability of each reading, by [level, reading]. A circuit file gives it
            and `values` as the key `table`, which names a file.
        values: The value of each reading.
        energy_pj: The energy of one read, in the tile's cells and in the converter together.
        latency_ns: The duration of one read.
        area_um2: The area of one tile with its converter, without the cells' stored bits.
    """

    kind: ClassVar[str] = "readout"
    describes_its_parts: ClassVar[bool] = False
    is_own_readout: ClassVar[bool] = True

    probabilities: tuple[tuple[float, ...], ...] = ()
    values: tuple[float, ...] = ()
    energy_pj: float | None = number(None, "picojoules", (1e-4, 1e3), 1e-9)
    latency_ns: float | None = number(None, "nanoseconds", (0.01, 1e4), 1e-6)
    area_um2: float | None = number(None, "square micrometres", (0.1, LARGEST))

    def __post_init__(self) -> None:
        super().__post_init__()
        missing = [key for key in Readout.COSTS if getattr(self, key) is None]
        require(
            not missing,
            f"A readout of your own needs {', '.join(Readout.COSTS)}. Add {', '.join(missing)}.",
        )
        if self.values:
            Readout(self.probabilities, self.values)  # checks both

    def check_request(self, request: SetupRequest) -> None:
        require(self.values, 'The circuit has no table. Add table = "FILE", or give --mapping.')
        require(
            len(self.probabilities) == request.array_size + 1,
            f"The readout's table is for an array of {len(self.probabilities) - 1}, not"
            f" {request.array_size}. Set --array-size to that.",
        )

    def check_condition(self, condition: Condition) -> None:
        require(
            condition == NOMINAL,
            "A readout's table says nothing of temperature and supply. Leave out --temperature and"
            " --supply, and give a table for each condition in turn.",
        )

    def varies(self, current_variation: CurrentVariation) -> bool:
        return not Readout(self.probabilities, self.values).is_deterministic

    def needs_no_chips(self, frozen: bool) -> bool:
        return True

    def label(self, drive: Drive, variation: str) -> str:
        return "your own readout"

    def setups(self, request: SetupRequest, weights: Histogram) -> list[FixedSetup]:
        return [FixedSetup(request.array_size, self.values)]

    def retarget(self, setup: FixedSetup, designed: "ReadoutCircuit") -> FixedSetup:
        self.check_request(SetupRequest(setup.array_size, "direct", CurrentVariation()))
        return setup.with_values(self.values)

    def p_map(self, setup: FixedSetup, current_variation: CurrentVariation) -> Numbers:
        return np.array(self.probabilities)

    def chip(self, spec: ChipSpec) -> Chip:
        return _TableChip(np.array(self.probabilities))

    def sizing(self, setups: Sequence[FixedSetup], array_size: int) -> Sizing:
        return Sizing(None, self.latency_ns)

    def tile_um2(self, sizing: Sizing) -> float | None:
        return (self.area_um2 or 0) + self.neuron_um2

    def energies_pj(
        self, setup: FixedSetup, latency_ns: float, active: ActiveShares
    ) -> dict[str, Numbers | float]:
        return {"array": self.energy_pj or 0, **self.gates_pj(setup.array_size)}


class _TableChip(Chip[FixedSetup]):
    """Stands for any chip of a user's own readout, since they all follow the same table."""

    size = 1
    by_neuron = False

    def __init__(self, p_map: Numbers) -> None:
        self._p_map = p_map

    def probabilities(
        self, setup: FixedSetup, condition: Condition, settings: NeuronSettings | None = None
    ) -> Numbers:
        return self._p_map[None]
