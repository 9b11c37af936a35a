"""The neuron circuit's constants, and the paper's Eq. 5 between capacitance and time."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.records import later
from capmin_compiler.data.circuit_files import settings_in
from capmin_compiler.data.text import read_text
from capmin_compiler.ops.errors import CapminWarning, OptionError, require, suggestion

Numbers = NDArray[np.float64]

_SMALLEST, _LARGEST = 1e-6, 1e6
_SMALLEST_CAPACITOR_PF = 0.001
_POSITIVE = ("v0_v", "vth_v", "i_on_ua", "clock_ghz", "capacitance_pf", "capacitor_ff_per_um2")
_SHARES = ("chip_current_sigma", "chip_capacitance_sigma", "chip_offset_sigma", "cell_sigma")
_LARGEST_SIGMA = 0.25
# Key: its unit, and the range outside which a number was probably meant in another one.
_USUAL = {
    "v0_v": ("volts", 0.05, 20),
    "i_on_ua": ("microamperes", 1e-3, 1e4),
    "clock_ghz": ("gigahertz", 1e-4, 50),
    "capacitance_pf": ("picofarads", 1e-4, 1e5),
    "parasitic_pf": ("picofarads", 1e-5, 20),
    "delay_ps": ("picoseconds", 1, 1e5),
    "jitter_ps": ("picoseconds", 0.01, 1e4),
    "comparator_sigma_mv": ("millivolts", 0.1, _LARGEST),
    "comparator_uw": ("microwatts", 0.01, 1e5),
    "reset_pj": ("picojoules", 1e-5, 100),
    "digital_pj": ("picojoules", 1e-5, 100),
    "capacitor_ff_per_um2": ("femtofarads per square micrometre", 0.01, 1e3),
    "neuron_um2": ("square micrometres", 0.01, _LARGEST),
}


@dataclass(frozen=True)
class Circuit:
    """Vth and the clock are the paper's. V0 and I_on are assumptions that give its latencies.

    docs/hardware.md explains the keys. `spike_times_ns[sample][level]` holds a user's table, with
    None for no spike; it takes the place of the currents and of Eq. 5.
    """

    v0_v: float = 0.8
    vth_v: float = 0.225
    i_on_ua: float = 100.0
    clock_ghz: float = 2.0
    capacitance_pf: float | None = None
    currents_ua: tuple[float, ...] | None = None
    parasitic_pf: float = later(0.0)
    delay_ps: float = later(0.0)
    chip_current_sigma: float = later(0.0)
    chip_capacitance_sigma: float = later(0.0)
    chip_offset_sigma: float = later(0.0)
    cell_sigma: float = later(0.0)
    comparator_sigma_mv: float = later(0.0)
    jitter_ps: float = later(0.0)
    neurons: int | None = later(None)
    trim: Literal["capacitor", "reference"] | None = later(None)
    trim_range: float | None = later(None)
    trim_bits: int | None = later(None)
    comparator_uw: float = later(0.0)
    reset_pj: float = later(0.0)
    digital_pj: float = later(0.0)
    capacitor_ff_per_um2: float = later(2.0)
    neuron_um2: float = later(0.0)
    drive: Literal["offset", "direct"] | None = later(None)
    spike_times_ns: tuple[tuple[float | None, ...], ...] | None = later(None)

    def __post_init__(self) -> None:
        for name in dict.fromkeys((*_POSITIVE, *_USUAL)):
            value, least = getattr(self, name), _SMALLEST if name in _POSITIVE else 0
            require(
                (value is None and name == "capacitance_pf") or _within(value, least, _LARGEST),
                f"{name} is {value!r}. Give a plain number from {least:g} to {_LARGEST:g}, in the"
                " unit that ends its name.",
            )
        for name in _SHARES:
            require(
                _within(getattr(self, name), 0, _LARGEST_SIGMA),
                f"{name} is {getattr(self, name)!r}. Give a share from 0 to {_LARGEST_SIGMA}, where"
                " 0.05 means 5%.",
            )
        require(
            self.vth_v < self.v0_v,
            f"vth_v ({self.vth_v}) is never reached. Set it below v0_v ({self.v0_v}).",
        )
        room_mv = 1e3 * min(self.vth_v, self.v0_v - self.vth_v) * _LARGEST_SIGMA
        require(
            self.comparator_sigma_mv <= room_mv,
            f"comparator_sigma_mv is {self.comparator_sigma_mv:g}, so some thresholds would lie"
            f" outside 0 to v0_v. Give at most {room_mv:g} millivolts.",
        )
        require(
            self.neurons is None or _within(self.neurons, 1, 2**20, whole=True),
            f"neurons is {self.neurons!r}. Give a whole number from 1 to {2**20:,}.",
        )
        require(
            self.drive in (None, "offset", "direct"),
            f'drive is {self.drive!r}. Give "offset" or "direct", as the default of co-designs.',
        )
        self._check_trim()
        if (currents := self.currents_ua) is not None:
            require(
                isinstance(currents, list | tuple | np.ndarray)
                and all(_within(current, 0, _LARGEST) for current in currents)
                and all(higher - lower >= _SMALLEST for higher, lower in pairwise(currents)),
                "currents_ua must be a list of currents that fall from level 0 to the highest"
                " level, since cells conduct on a mismatch. Reverse the list if it rises.",
            )
            object.__setattr__(self, "currents_ua", tuple(map(float, currents)))
        if self.spike_times_ns is not None:
            self._check_table(self.spike_times_ns)

    def _check_trim(self) -> None:
        if (self.trim, self.trim_range, self.trim_bits) == (None, None, None):
            return
        require(
            self.trim in ("capacitor", "reference")
            and _within(self.trim_range, _SMALLEST, 0.95)
            and _within(self.trim_bits, 1, 12, whole=True),
            'A trim needs three keys: trim = "capacitor" or "reference", a trim_range of up to 0.95'
            " (0.3 means ±30%), and trim_bits from 1 to 12. Mend or add them.",
        )
        require(
            self.trim == "capacitor" or self.vth_v * self.largest_trim < self.v0_v,
            "At the top of trim_range the reference lies above v0_v. Narrow the range.",
        )

    def _check_table(self, table: tuple[tuple[float | None, ...], ...]) -> None:
        require(
            len({len(row) for row in table}) == 1
            and all(time is None or _within(time, 1e-9, 1e12) for row in table for time in row)
            and self._table_rates.any(),
            "spike_times_ns needs a time above 0, or None, for every sample and level.",
        )
        for name in (
            "currents_ua",
            "parasitic_pf",
            "delay_ps",
            "cell_sigma",
            "comparator_sigma_mv",
        ):
            require(
                not getattr(self, name),
                f"The spike times already hold what {name} describes, so it would have no effect."
                " Leave it out of the circuit.",
            )

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a TOML file whose keys are this class's fields, or the built-in `sky130`."""
        return cls().with_keys(path)

    def with_keys(self, source: PathLike | Mapping[str, Any]) -> Self:
        """This circuit, with the keys of a file or a dict replaced."""
        known = [field.name for field in fields(self) if field.name != "spike_times_ns"]
        name = "The circuit" if isinstance(source, Mapping) else source
        text = "" if isinstance(source, Mapping) else read_text(_located(source))
        try:
            keys = dict(source) if isinstance(source, Mapping) else settings_in(text, known)
            for key in keys.keys() - known:
                hint = suggestion(key, known, f"The settings are {', '.join(known)}.")
                raise OptionError(f"There is no setting {key!r}. {hint}")
            changed = replace(self, **keys)
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error
        for key, (unit, least, most) in _USUAL.items():
            if keys.get(key) and not least <= keys[key] <= most:
                message = f"{name}: the unit of {key} = {keys[key]:g} looks wrong. It is in {unit}."
                warnings.warn(message, CapminWarning, stacklevel=2)
        return changed

    @property
    def has_chips(self) -> bool:
        """Whether one chip of this circuit differs from the next."""
        mismatched = self.neurons is not None and len(self.spike_times_ns or ()) > 1
        return mismatched or any(getattr(self, name) for name in (*_SHARES, "comparator_sigma_mv"))

    def cycles(self, picoseconds: float) -> float:
        return picoseconds * self.clock_ghz / 1e3

    @property
    def delay_cycles(self) -> float:
        return self.cycles(self.delay_ps)

    @property
    def time_constants(self) -> float:
        """How many of them the capacitor takes to reach Vth."""
        return -math.log1p(-self.vth_v / self.v0_v)

    @property
    def cycles_per_pf(self) -> float:
        seconds = 1e-12 * self.v0_v * self.time_constants / (self.i_on_ua * 1e-6)
        return seconds * self.clock_ghz * 1e9

    def charge_cycles(self, capacitance_pf: float) -> float:
        """T: the clock cycles that one cell's current takes to reach Vth (Eq. 5)."""
        return (capacitance_pf + self.parasitic_pf) * self.cycles_per_pf

    @property
    def least_charge_cycles(self) -> float:
        """T with next to nothing beside the parasitic capacitance."""
        return self.charge_cycles(_SMALLEST_CAPACITOR_PF) if self.parasitic_pf else 0.0

    @property
    def fixed_charge_cycles(self) -> float | None:
        """A table without a capacitance gets the T at which its currents count its cells."""
        if self.capacitance_pf is not None:
            return self.charge_cycles(self.capacitance_pf)
        if self.spike_times_ns is None:
            return None
        rates = np.median(self._table_rates, axis=0)
        cells = np.arange(len(rates))[::-1]
        return float(cells[rates > 0].sum() / rates.sum())

    def capacitance_for(self, charge_cycles: float) -> float:
        """The capacitor that gives this T. A bank gives it at its middle setting."""
        return charge_cycles / self.cycles_per_pf - self.parasitic_pf

    def energy_pj(self, capacitance_pf: float) -> float:
        """½·C·Vth² for one sub-MAC."""
        return 0.5 * capacitance_pf * self.vth_v**2

    @property
    def trim_settings(self) -> range:
        """Setting 0 is the middle, where a chip stands until it is calibrated."""
        half = 2 ** (self.trim_bits - 1) if self.trim_bits else 0
        return range(-half, max(half, 1))

    def trimmed(self, settings: ArrayLike) -> Numbers:
        """What a setting multiplies the capacitor or the reference by."""
        step = (self.trim_range or 0) / max(1, -self.trim_settings.start)
        return np.asarray(1 + step * np.asarray(settings, np.float64))

    @property
    def largest_trim(self) -> float:
        return float(self.trimmed(self.trim_settings[-1]))

    def stretch(
        self,
        charge_cycles: float,
        settings: ArrayLike = 0,
        capacitance_error: float = 0.0,
        comparator_v: ArrayLike = 0.0,
    ) -> Numbers:
        """What these trim settings and errors multiply T by."""
        trimmed = self.trimmed(settings)
        capacitor = (1 + capacitance_error) * (trimmed if self.trim == "capacitor" else 1)
        reference = self.vth_v * (trimmed if self.trim == "reference" else np.ones_like(trimmed))
        share = np.clip((reference + np.asarray(comparator_v)) / self.v0_v, 1e-9, 1 - 1e-9)
        own = 1 - self.parasitic_pf * self.cycles_per_pf / charge_cycles
        charging = np.log1p(-share) / np.log1p(-self.vth_v / self.v0_v)
        return np.asarray((1 + own * (capacitor - 1)) * charging)

    @property
    def threshold_sigma(self) -> float:
        """The comparator's offset as a share of the spike time, to first order."""
        return self.comparator_sigma_mv / 1e3 / (self.v0_v - self.vth_v) / self.time_constants

    @cached_property
    def _table_rates(self) -> Numbers:
        """[sample, level]: one over the spike time in cycles, and 0 for no spike."""
        times = np.array(self.spike_times_ns, np.float64)
        return np.asarray(np.nan_to_num(1 / (times * self.clock_ghz)))

    @property
    def sampled_currents(self) -> Numbers | None:
        """[sample, level]: the currents for which Eq. 5 gives the table's spike times."""
        if self.spike_times_ns is None:
            return None
        return self._table_rates * (self.fixed_charge_cycles or 0)

    def currents(self, array_size: int) -> Numbers:
        """The array's current at each level, in units of I_on."""
        if (sampled := self.sampled_currents) is not None:
            currents = np.asarray(np.median(sampled, axis=0))
        elif self.currents_ua is not None:
            currents = np.array([current / self.i_on_ua for current in self.currents_ua])
        else:
            return np.arange(array_size, -1, -1, dtype=np.float64)
        require(
            len(currents) == array_size + 1,
            f"The circuit's {'currents_ua' if sampled is None else 'spike_times_ns'} has"
            f" {len(currents)} entries. An array of {array_size} needs {array_size + 1}, one for"
            " each level; mend the list or --array-size.",
        )
        return currents


def _located(source: PathLike) -> Path:
    """A file of that name comes before the built-in circuit."""
    if os.fspath(source) == "sky130" and not os.path.isfile(source):
        return Path(__file__).with_name("sky130.toml")
    return Path(source)


def _within(value: Any, least: float, most: float, whole: bool = False) -> bool:
    kinds = (int, np.integer) if whole else (int, float, np.integer, np.floating)
    return isinstance(value, kinds) and not isinstance(value, bool) and bool(least <= value <= most)
