"""`Accelerator`: the whole chip around the neurons, with its arrays, memories and wires."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.keywords import names_of
from capmin_compiler.data.text import read_text
from capmin_compiler.hardware.keys import LARGEST, check_keys, count, number, warn_of_units
from capmin_compiler.hardware.tables.circuit_files import settings_in
from capmin_compiler.ops.errors import OptionError, require, suggestion

_BUILT_IN: dict[str, dict[str, Any]] = {"streaming": {}, "resident": {"resident": True}}


@dataclass(frozen=True)
class Accelerator:
    """Describes a whole chip. The fields are the keys of an accelerator file.

    The grid of all its cells is called the fabric. A streaming chip has one fabric, and loads each
    block of weights into it from SRAM. A resident chip has a fabric of full size for every layer,
    and never loads a weight. docs/accelerator.md gives the formulas and the source of each default.

    Attributes:
        columns: The columns of the fabric. Each computes one output channel, and all share the
            drivers of the input rows. A resident chip has one driver for so many columns.
        stack: The tiles in one column. Each tile has its own neuron.
        resident: Whether every weight has a cell of its own.
        batch: The samples that pass through a block of weights before the next is loaded.
        sram_read_pj: The energy of reading one bit from SRAM.
        sram_write_pj: The energy of writing one bit.
        sram_um2: The area of one bit of SRAM, and of the bit that a cell stores.
        leakage_pw: The leakage power of one such bit.
        wire_ff_per_um: The capacitance of a wire.
        row_driver_pj: The energy that one row's driver takes itself, beside its load.
        vdd_v: The supply to which the wires are charged.
    """

    columns: int = count(64, 2**14)
    stack: int = count(18, 2**10)
    resident: bool = False
    batch: int = count(1, 2**20)
    sram_read_pj: float = number(0.27, "picojoules for one bit", (1e-4, 20))
    sram_write_pj: float = number(0.48, "picojoules for one bit", (1e-4, 20))
    sram_um2: float = number(8.6, "square micrometres for one bit", (1e-3, 500))
    leakage_pw: float = number(28.0, "picowatts for one bit", (1e-3, LARGEST))
    wire_ff_per_um: float = number(0.17, "femtofarads per micrometre", (1e-3, 10))
    row_driver_pj: float = number(0.025, "picojoules", (1e-5, 10))
    vdd_v: float = number(1.8, "volts", (0.1, 20))

    def __post_init__(self) -> None:
        check_keys(self)
        require(
            isinstance(self.resident, bool), f"resident is {self.resident!r}. Give true or false."
        )

    @classmethod
    def load(cls, source: PathLike | Mapping[str, Any]) -> Self:
        """Return the built-in "streaming" or "resident", or read a TOML file or a dict of keys."""
        if isinstance(source, Mapping):
            return cls._from_keys(source, "The accelerator")
        require(
            isinstance(source, str | os.PathLike),
            f"The accelerator must be a name, a file or a dict of keys, not {source!r:.60}.",
        )
        name = os.fspath(source)
        if not os.path.exists(name):
            hint = suggestion(name, _BUILT_IN, "Give streaming, resident or a TOML file.")
            require(name in _BUILT_IN, f"--accelerator: there is no file {name!r}. {hint}")
        if name in _BUILT_IN and not os.path.isfile(name):
            return cls(**_BUILT_IN[name])
        text = read_text(Path(name))
        try:
            keys = settings_in(text, "columns = 64", "accelerator")
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error
        return cls._from_keys(keys, name)

    @classmethod
    def _from_keys(cls, keys: Mapping[str, Any], name: str) -> Self:
        known = names_of(cls)
        try:
            for key in keys.keys() - known:
                hint = suggestion(key, known, f"The settings are {', '.join(known)}.", str)
                raise OptionError(f"There is no setting {key!r}. {hint}")
            found = cls(**keys)
        except OptionError as error:
            raise OptionError(f"{name}: {error}") from error
        warn_of_units(found, keys, name)
        return found

    @property
    def summary(self) -> str:
        """Return the chip in a few words, for reports."""
        if self.resident:
            return "a resident chip, which has a cell for every weight"
        batch = f", with batches of {self.batch:,}" if self.batch > 1 else ""
        return f"a streaming chip of {self.columns:,} columns of {self.stack:,} arrays{batch}"

    def cell_um2(self, tile_um2: float, array_size: int) -> float:
        """Return a cell's area: its share of a tile of this area, and the bit that it stores."""
        return tile_um2 / array_size + self.sram_um2

    def wire_pj(self, length_um: float) -> float:
        """Return the energy that the supply gives to charge a wire of this length."""
        return self.wire_ff_per_um * length_um * self.vdd_v**2 / 1e3

    def hop_pj(self, block_um2: float) -> float:
        """Return the mean energy of a random bit that travels halfway across a square block."""
        return self.wire_pj(math.sqrt(block_um2) / 2) / 4

    def wire_ff_per_cell(self, tile_um2: float, array_size: int) -> float:
        """Return the capacitance of a wire across one cell, which is taken to be square."""
        return self.wire_ff_per_um * math.sqrt(self.cell_um2(tile_um2, array_size))


AcceleratorSource = Accelerator | PathLike | Mapping[str, Any]


def accelerator_of(source: AcceleratorSource | None) -> Accelerator | None:
    """Return the accelerator that a caller's argument names, if it names any."""
    if source is None or isinstance(source, Accelerator):
        return source
    return Accelerator.load(source)
