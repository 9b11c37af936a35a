"""The neuron circuit's constants, and the paper's Eq. 5 between capacitance and time."""

import math
from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.data.circuit_files import settings_in
from capmin_compiler.data.text import read_text
from capmin_compiler.ops.errors import OptionError, require

_SMALLEST, _LARGEST = 1e-6, 1e6


@dataclass(frozen=True)
class Circuit:
    """Vth and the clock are the paper's. V0 and I_on are assumptions that give its latencies.

    `capacitance_pf` fixes the capacitor instead of computing the smallest. `currents_ua` gives
    the array's measured current at each level, level 0 first, instead of a linear one.
    """

    v0_v: float = 0.8
    vth_v: float = 0.225
    i_on_ua: float = 100.0
    clock_ghz: float = 2.0
    capacitance_pf: float | None = None
    currents_ua: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        for name in ("v0_v", "vth_v", "i_on_ua", "clock_ghz", "capacitance_pf"):
            value = getattr(self, name)
            require(
                (value is None and name == "capacitance_pf")
                or (_is_number(value) and _SMALLEST <= value <= _LARGEST),
                f"{name} is {value!r}. Give a plain number from {_SMALLEST:g} to {_LARGEST:g}, in"
                " the unit that ends its name.",
            )
        require(
            self.vth_v < self.v0_v,
            f"vth_v ({self.vth_v}) is never reached. Set it below v0_v ({self.v0_v}).",
        )
        if (currents := self.currents_ua) is not None:
            require(
                isinstance(currents, list | tuple | np.ndarray)
                and all(_is_number(current) and 0 <= current <= _LARGEST for current in currents)
                and all(higher - lower >= _SMALLEST for higher, lower in pairwise(currents)),
                "currents_ua must be a list of currents that fall from level 0 to the highest"
                " level, since cells conduct on a mismatch. Reverse the list if it rises.",
            )
            object.__setattr__(self, "currents_ua", tuple(map(float, currents)))

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a TOML file whose keys are this class's fields."""
        text = read_text(Path(path))
        try:
            return cls(**settings_in(text, [field.name for field in fields(cls)]))
        except OptionError as error:
            raise OptionError(f"{path}: {error}") from error

    @property
    def _cycles_per_pf(self) -> float:
        seconds = 1e-12 * self.v0_v * -math.log1p(-self.vth_v / self.v0_v) / (self.i_on_ua * 1e-6)
        return seconds * self.clock_ghz * 1e9

    def charge_cycles(self, capacitance_pf: float) -> float:
        """T: the clock cycles that one cell's current takes to fire (Eq. 5)."""
        return capacitance_pf * self._cycles_per_pf

    @property
    def fixed_charge_cycles(self) -> float | None:
        return None if self.capacitance_pf is None else self.charge_cycles(self.capacitance_pf)

    def capacitance_for(self, charge_cycles: float) -> float:
        return charge_cycles / self._cycles_per_pf

    def energy_pj(self, capacitance_pf: float) -> float:
        """½·C·Vth² for one sub-MAC."""
        return 0.5 * capacitance_pf * self.vth_v**2

    def currents(self, array_size: int) -> NDArray[np.float64]:
        """The array's current at each level, in units of I_on."""
        if self.currents_ua is None:
            return np.arange(array_size, -1, -1, dtype=np.float64)
        require(
            len(self.currents_ua) == array_size + 1,
            f"The circuit's currents_ua has {len(self.currents_ua)} entries. An array of"
            f" {array_size} needs {array_size + 1}, one for each level; mend the list or"
            " --array-size.",
        )
        return np.array([current / self.i_on_ua for current in self.currents_ua])


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
