"""The energy of one race read on a chip, in the cost model and in ngspice.

    python -m benchmarks.reads

ngspice's figure has the real row drivers and their wires, and their share for one column.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import print_table
from capmin_compiler import Accelerator, Readout
from capmin_compiler.common.text import quantity
from capmin_compiler.costs.energy import LayerWork
from capmin_compiler.costs.tiles import analog_tile
from capmin_compiler.hardware.circuit import built_in
from capmin_compiler.hardware.neuron_circuit import ActiveShares
from capmin_compiler.hardware.neuron_setup import FixedSetup
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.hardware.variation import NOMINAL
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import Pattern
from capmin_compiler.spice.testbench import SimulationPool
from capmin_compiler.spice.testbenches.race import RaceTestbench

SIZE = 32
COLUMNS = (8, 64)
ACTIVE_CELLS = (32, 16, 2)
_PATTERNS = 3


def in_the_model(columns: int, active: int) -> float:
    """Half of the active cells match, in a layer that fills all columns."""
    circuit = built_in("sky130-race")
    ones = np.ones(columns, np.float32)
    weights = np.ones((columns, SIZE), np.int8)
    layer = SubMacLayer("layer", 0, weights, ones, ones, Readout.clipping(SIZE, 0, SIZE))
    setup = FixedSetup(SIZE, (0.0, 1.0))
    shares = ActiveShares(active / SIZE, active / SIZE)
    work = LayerWork(setup, np.eye(SIZE + 1)[SIZE // 2], columns, 1, 1, active=shares)
    placement = Placement(Accelerator(columns=columns), layer)
    tile = analog_tile(work, placement, circuit, circuit.sizing([setup], SIZE))
    return tile.neurons_pj + tile.rows_pj


def in_ngspice(columns: int, actives: tuple[int, ...], folder: Path) -> list[float]:
    """The mean of a few patterns for each number of active cells, at the typical corner."""
    process = Process.open("sky130", None, None, RaceTestbench.template, RaceTestbench.parts)
    pool = SimulationPool(process, folder, 1)
    bench = RaceTestbench(built_in("sky130-race"), SIZE, pool, Accelerator(columns=columns))
    patterns = [Pattern(n // 2, SIZE - n, number) for n in actives for number in range(_PATTERNS)]
    (reads,) = pool.each(lambda x: x.reads(bench.stimulus(), NOMINAL, patterns), [("tt", None)])
    energies = np.reshape([read.on_chip_pj or 0 for read in reads], (len(actives), -1))
    return list(energies.mean(axis=1))


def main() -> None:
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for columns in COLUMNS:
            simulated = in_ngspice(columns, ACTIVE_CELLS, Path(folder))
            for active, pj in zip(ACTIVE_CELLS, simulated, strict=True):
                model = in_the_model(columns, active)
                energies = [quantity(x, "pJ") for x in (model, pj)]
                rows.append([str(columns), str(active), *energies, f"{model / pj - 1:+.0%}"])
    print_table(["columns", "active cells", "model", "ngspice", "difference"], rows)


if __name__ == "__main__":
    main()
