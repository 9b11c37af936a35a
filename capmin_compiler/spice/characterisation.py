"""Implements `characterise`, which fits a circuit's parameters to simulated transistors."""

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import PathLike, check_output, paths_in, write_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import to_json
from capmin_compiler.common.text import printable
from capmin_compiler.hardware.circuit import Circuit, circuit_of
from capmin_compiler.hardware.tables.circuit_files import to_toml
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE
from capmin_compiler.spice.logic_tile import logic_keys
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.testbench import COLD, HIGH, HOT, LOW, SimulationPool
from capmin_compiler.spice.testbenches import testbench_for


@dataclass(frozen=True)
class Characterisation:
    """Holds the `circuit` that `characterise` fitted, and a dict of figures for each corner."""

    circuit: Circuit
    corners: list[dict[str, Any]]

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc characterise --json` prints."""
        return {"circuit": to_json(self.circuit.parts), "corners": self.corners}


def characterise(
    circuit: Circuit | PathLike = "sky130",
    output: PathLike | None = None,
    *,
    pdk: PathLike = "sky130",
    array_size: int = 32,
    pdk_root: PathLike | None = None,
    template: PathLike | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> Characterisation:
    """Fit a circuit to the transistors of a process, and save it as the TOML file `output`.

    `circuit` gives the kind of neuron and the keys that a designer chooses. The others are
    measured. The options are the flags of `capminc characterise`.
    """
    require(8 <= array_size <= MAX_ARRAY_SIZE, f"--array-size must be from 8 to {MAX_ARRAY_SIZE}.")
    chosen = circuit_of(circuit)
    kind = testbench_for(chosen)
    process = Process.open(pdk, pdk_root, template, kind.template, kind.parts)
    if output is not None:
        check_output(output, [*paths_in(template, circuit), *process.files])
    folder = Path(tempfile.mkdtemp(prefix="capminc-"))
    pool = SimulationPool(process, folder, threads, progress)
    fit = kind(chosen, array_size, pool).fit()
    fitted = Circuit(
        parts=fit.circuit,
        fitted_cells=array_size,
        fitted_celsius=(COLD.temperature, HOT.temperature),
        fitted_supply=(LOW.supply, HIGH.supply),
        **logic_keys(pool),
    )
    shutil.rmtree(folder)  # a failure skips this, so that its netlist can be inspected
    if output is not None:
        keys = to_json(fitted.parts)
        defaults = to_json(type(fit.circuit)())
        changed = {key: x for key, x in keys.items() if x != defaults[key] or key == "kind"}
        heading = f"Fitted to simulated {process.name} transistors by `capminc characterise`."
        write_file(output, to_toml(changed, printable(heading)))
    return Characterisation(fitted, fit.corners)
