"""Simulates one tile of the digital reference design in SKY130's standard cells.

The digital reference design computes the same network in ordinary logic. Its tile consists of
XNORs, an adder tree and an accumulator. A small tile gives the constants of hardware/logic.py, and
a full-size tile tests them.
"""

import math
from collections import deque
from dataclasses import dataclass, fields, replace
from itertools import count, pairwise
from typing import Any

import numpy as np

from capmin_compiler.hardware.levels import Integers, Numbers
from capmin_compiler.hardware.logic import RANDOM_ACTIVITY, LogicKeys, count_bits, tree_adders
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.session import NgspiceSession, Waveform
from capmin_compiler.spice.testbench import SimulationPool

LOW_SUPPLY_V = 1.2

_CELLS = ("xnor2_1", "fa_1", "ha_1", "dfxtp_1")
_XNOR_UM2 = 3.22 * 2.72
_ADDER_UM2 = 7.36 * 2.72
"""The areas of an XNOR and a full adder, from the cell library's layout (LEF) files."""

_WIRE = "1f"
_EDGE_NS = 0.1
_SETTLING_CYCLES = 2
"""The number of initial cycles that are ignored, since the flip-flops start in an unknown state."""

_CHAIN = 4
_SUPPLIES = ("xnor", "tree", "sum", "state")


@dataclass(frozen=True)
class LogicTile:
    """Describes a digital tile and how it is driven.

    Attributes:
        size: The number of inputs, which must be a power of two.
        sum_bits: The width of the accumulator.
        activity: The fraction of the inputs that change in every cycle.
        vdd_v: The supply voltage.
        period_ns: The clock period.
        cycles: The number of clock cycles that are measured.
    """

    size: int
    sum_bits: int
    activity: float = RANDOM_ACTIVITY
    vdd_v: float = 1.8
    period_ns: float = 6.0
    cycles: int = 16


@dataclass(frozen=True)
class LogicMeasurement:
    """Holds the measurements of a simulated tile. Each array has one entry per clock cycle.

    Attributes:
        xnor: The energy of the XNORs and their input drivers, in pJ.
        tree: The energy of the adder tree, in pJ.
        sum: The energy of the accumulator's adders, in pJ.
        state: The energy of the accumulator's register and its clock, in pJ.
        toggles: The number of the register's bits that changed.
        adder_ns: The delay of one full adder.
    """

    xnor: Numbers
    tree: Numbers
    sum: Numbers
    state: Numbers
    toggles: Integers
    adder_ns: float

    @property
    def total_pj(self) -> Numbers:
        """Return the energy of the whole tile in each cycle."""
        return self.xnor + self.tree + self.sum + self.state


def _wiring(tile: LogicTile) -> str:
    """Return the tile's netlist, with a separate supply for each part to measure its energy.

    An extra chain of full adders beside the tile serves to measure the delay of one adder.
    """
    lines = [f"V{name} {name} 0 0" for name in (*_SUPPLIES, "chain")]
    lines += [f"V{x} {x} 0 pwl(0 0 1 0)" for x in ("clock", *(f"x{i}" for i in range(tile.size)))]
    numbers = count()

    def cell(name: str, supply: str, inputs: list[str], *outputs: str) -> list[str]:
        nets = [net or f"n{next(numbers)}" for net in outputs]
        pins = [*inputs, "0", "0", supply, supply, *nets]
        lines.append(f"X{next(numbers)} {' '.join(pins)} sky130_fd_sc_hd__{name}")
        lines.extend(f"C{net} {net} 0 {_WIRE}" for net in nets)
        return nets

    weights = ["0", "chain"] * (tile.size // 2)
    column = deque(cell("xnor2_1", "xnor", [f"x{i}", w], "")[0] for i, w in enumerate(weights))
    carry = column.pop()
    for bit in range(tile.sum_bits):
        carries: deque[str] = deque()
        while len(column) > 1:
            high, low = cell("fa_1", "tree", [column.popleft() for _ in range(3)], "", "")
            carries.append(high)
            column.append(low)
        carry, low = cell("fa_1" if column else "ha_1", "sum", [f"q{bit}", *column, carry], "", "")
        cell("dfxtp_1", "state", ["clock", low], f"q{bit}")
        column = carries
    for stage in range(_CHAIN):
        cell("fa_1", "chain", ["chain", "0", f"c{stage}"], "", f"c{stage + 1}")
    return "\n".join([*lines, "Ec0 c0 0 clock 0 1"])


def _steps(values: Integers, times: Numbers, volts: float) -> Waveform:
    """Return a logic waveform that starts at `values[0]` and is `values[n + 1]` from `times[n]`."""
    corners = [(0.0, volts * values[0])]
    for time, before, after in zip(times, values, values[1:], strict=False):
        corners += [(time, volts * before), (time + _EDGE_NS, volts * after)] * int(before != after)
    return [*corners, (times[-1] + 1, corners[-1][1])]


def standard_cells(process: Process) -> Process | None:
    """Return the process with the standard cells as its template, or None if it has none.

    Only SKY130 comes with standard cells.
    """
    if process.sky130 is None:
        return None
    cells = [process.sky130.standard_cell(name) or "" for name in _CELLS]
    return Process.of_sky130(process.sky130, "".join(cells)) if all(cells) else None


def simulate(tile: LogicTile, pool: SimulationPool) -> LogicMeasurement:
    """Simulate a tile at the typical corner, check every sum, and return the measurements.

    Runs that differ only in length start with the same inputs, so their cycles can be compared.
    """
    rng = np.random.default_rng(tile.size)
    cycles = tile.cycles + _SETTLING_CYCLES
    vdd = tile.vdd_v
    flips = np.tile(np.arange(tile.size) < tile.activity * tile.size, (cycles + 1, 1))
    inputs = np.cumsum([rng.integers(2, size=tile.size), *rng.permuted(flips, axis=1)], axis=0) % 2
    edges = 0.5 + tile.period_ns * np.arange(cycles + 1)
    halves = 0.5 + tile.period_ns * np.arange(2 * cycles + 1) / 2
    sources: dict[str, Waveform] = {f"V{name}": vdd for name in (*_SUPPLIES, "chain")}
    sources["Vclock"] = _steps(np.arange(len(halves) + 1) % 2, halves, vdd)
    # Inputs come from registers too, so they change as long after the clock edge as the sum does.
    changes = edges + tile.period_ns / 20
    sources |= {f"Vx{i}": _steps(values, changes, vdd) for i, values in enumerate(inputs.T)}
    nodes = [*(f"q{bit}" for bit in range(tile.sum_bits)), "c2", f"c{_CHAIN}"]
    path = pool.folder / "bench" / f"tile-{tile.size}-{tile.activity:g}-{vdd:g}.cir"
    session = NgspiceSession(path, pool.process, pool.process.corners[0], None, _wiring(tile))
    try:
        vectors = [*(f"v({x})" for x in nodes), *(f"i({x})" for x in sources)]
        waves = session.transient(sources, 27.0, float(edges[-1]), tile.period_ns / 40, vectors)
    finally:
        session.close()
    ends = edges[_SETTLING_CYCLES:] - 0.02
    bits = np.array([[waves.at(node, end) > vdd / 2 for node in nodes[:-2]] for end in ends])
    added = np.diff(bits @ 2 ** np.arange(tile.sum_bits)) % 2**tile.sum_bits
    matches = (inputs == np.arange(tile.size) % 2).sum(axis=1)[_SETTLING_CYCLES:cycles]
    require(
        np.array_equal(added, matches),
        f"The standard cells add wrongly at {vdd:g} V. Their netlist is kept as {path}; check the"
        " models.",
        BackendError,
    )

    def energies(supply: str, *drivers: str) -> Numbers:
        return np.array(
            [
                waves.drawn_pj(f"V{supply}", vdd, *span)
                + sum(waves.driven_pj(f"V{name}", vdd, *span) for name in drivers)
                for span in pairwise(ends)
            ]
        )

    first, last = (waves.reaches(node, vdd / 2, ends[0], ends[1]) or 0 for node in nodes[-2:])
    return LogicMeasurement(
        xnor=energies("xnor", *(f"x{i}" for i in range(tile.size))),
        tree=energies("tree"),
        sum=energies("sum"),
        state=energies("state", "clock"),
        toggles=(bits[1:] != bits[:-1]).sum(axis=1),
        adder_ns=float(last - first) / (_CHAIN - 2),
    )


def logic_keys(pool: SimulationPool) -> dict[str, Any]:
    """Return the circuit keys of digital logic: its measured energies and delay, and its areas.

    If the process has no standard cells, the keys keep the defaults of `LogicKeys`, so that no
    other process inherits SKY130's values.
    """
    keys = {x.name: x.default for x in fields(LogicKeys) if not x.name.endswith("_bits")}
    if (process := standard_cells(pool.process)) is None:
        return keys
    pool = replace(pool, process=process)
    tile = LogicTile(16, 7)
    quiet = replace(tile, activity=tile.activity / 4, cycles=12)
    slow = replace(tile, vdd_v=LOW_SUPPLY_V, period_ns=8 * tile.period_ns, cycles=6)
    usual, calm, low = pool.map(simulate, [tile, quiet, slow], [pool] * 3, task="Logic")
    toggle, clock = np.polyfit(
        np.r_[usual.toggles, calm.toggles], np.r_[usual.state, calm.state], 1
    )
    adders = tree_adders(tile.size) + count_bits(tile.size) + 1
    return keys | {
        "xnor_pj": float(usual.xnor.mean()) / (tile.size * tile.activity),
        "adder_pj": float(np.mean(usual.tree + usual.sum)) / adders,
        "flip_flop_pj": float(clock) / tile.sum_bits,
        "toggle_pj": float(toggle),
        "activity_exponent": math.log(usual.tree.mean() / calm.tree.mean(), 4),
        "low_supply_v": LOW_SUPPLY_V,
        "low_supply_share": float(low.total_pj.sum() / usual.total_pj[: slow.cycles].sum()),
        "adder_ps": 1e3 * usual.adder_ns,
        "low_supply_adder_ps": 1e3 * low.adder_ns,
        "xnor_um2": _XNOR_UM2,
        "adder_um2": _ADDER_UM2,
    }
