"""Models a threshold neuron from the spike times of a user's SPICE runs, with no formula."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from capmin_compiler.hardware.clock import spike_cycles
from capmin_compiler.hardware.keys import within
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_circuit import Drive, Sizing, register_kind
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit, require_levels
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.ops.errors import require

_IN_THE_TABLE = ("currents_ua", "parasitic_pf", "delay_ps", "cell_sigma", "comparator_sigma_mv")


@register_kind
@dataclass(frozen=True)
class TableCircuit(ThresholdCircuit):
    """Describes a threshold neuron whose spike times come from a table.

    The table is `spike_times_ns[sample][level]`, where a sample is one Monte Carlo run. An entry of
    None means that the level does not fire.
    """

    kind: ClassVar[str] = "table"
    describes_its_parts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        table = self.spike_times_ns or ()
        require(
            len({len(row) for row in table}) == 1
            and all(time is None or within(time, 1e-9, 1e12) for row in table for time in row)
            and self._rates.any(),
            "spike_times_ns needs a time above 0, or None, for every sample and level.",
        )
        for name in _IN_THE_TABLE:
            require(
                not getattr(self, name),
                f"The spike times already hold what {name} describes, so it would have no effect."
                " Leave it out of the circuit.",
            )

    def stored_form(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the keys under the kind "threshold", the name that files and users see."""
        return super().stored_form(values) | {"kind": ThresholdCircuit.kind}

    @cached_property
    def _rates(self) -> Numbers:
        """Return 1 / (spike time in cycles) by [sample, level], with 0 for no spike."""
        times = np.array(self.spike_times_ns, np.float64)
        return np.asarray(np.nan_to_num(1 / (times * self.clock_ghz)))

    @property
    def has_chips(self) -> bool:
        return (self.neurons is not None and len(self._rates) > 1) or super().has_chips

    def needs_no_chips(self, frozen: bool) -> bool:
        return not self.has_chips and super().needs_no_chips(frozen)

    def varies(self, current_variation: CurrentVariation) -> bool:
        return len(self._rates) > 1 or super().varies(current_variation)

    @property
    def fixed_charge_cycles(self) -> float:
        """Return T, the cycles that one cell's current takes to reach the threshold.

        If the circuit gives no capacitance, T is chosen so that the currents which the table
        implies add up to the numbers of conducting cells.
        """
        rates = np.median(self._rates, axis=0)
        cells = np.arange(len(rates))[::-1]
        return super().fixed_charge_cycles or float(cells[rates > 0].sum() / rates.sum())

    def sampled_currents(self, setup: ThresholdSetup | None = None) -> Numbers:
        """Return the currents for which the paper's Eq. 5 gives the table's spike times."""
        return self._rates * self.fixed_charge_cycles

    def currents(self, array_size: int) -> Numbers:
        require_levels("spike_times_ns", self._rates.shape[1], array_size)
        return np.asarray(np.median(self.sampled_currents(), axis=0))

    def full_read_cycles(self, charge_cycles: float, array_size: int) -> int:
        """Return the cycle of the slowest level that fires."""
        currents = self.currents(array_size)
        return int(spike_cycles(charge_cycles, currents[currents > 0].min()))

    def _last_cycle(self, setup: ThresholdSetup) -> int:
        return self.full_read_cycles(setup.charge_cycles * setup.stretch, setup.array_size)

    def label(self, drive: Drive, variation: str) -> str:
        return f"on your spike times, {variation}"

    def check_drive(self, drive: Drive) -> None:
        require(
            drive == "direct",
            "--spike-times already says when each level fires, so --drive would have no effect."
            " Leave it out.",
        )

    def retarget(self, setup: ThresholdSetup, designed: Self) -> ThresholdSetup:
        """Return the set-up adapted to this circuit, which must have the same table.

        The set-up keeps its currents, because they are defined relative to the table's own T.
        """
        require(
            designed.spike_times_ns == self.spike_times_ns
            and (designed.capacitance_pf or not self.capacitance_pf),
            "It was designed on spike times that do not say how they change with this circuit."
            " Replace single keys, and compile with the table's own capacitance_pf before you"
            " replace that.",
        )
        change = super().retarget(setup, designed).charge_cycles / setup.charge_cycles
        change *= self.fixed_charge_cycles * designed.clock_ghz / self.clock_ghz
        return replace(setup, charge_cycles=change)

    def sizing(self, setups: Sequence[ThresholdSetup], array_size: int) -> Sizing:
        found = super().sizing(setups, array_size)
        return found if self.capacitance_pf else replace(found, capacitance_pf=None, stored_pj=None)
