"""Runs transient analyses of one netlist in ngspice, and measures their waveforms.

A transient analysis (a "transient") computes a circuit's voltages and currents over time.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from capmin_compiler.common.files import write_file
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.ops.errors import BackendError
from capmin_compiler.spice.ngspice import run_ngspice
from capmin_compiler.spice.process import Process

SECONDS_PER_TRANSIENT = 300

Waveform = float | Sequence[tuple[float, float]]
"""A constant voltage, or the (nanoseconds, volts) points of a piecewise linear one."""

_INTEGRATION = "method=gear bypass=1 chgtol=1e-15"
"""The default method rings, which inflates energies. The default tolerance of charge exceeds all
that a small node holds, so ngspice would take long steps right through a short pulse."""


@dataclass(frozen=True)
class Waves:
    """Holds the voltages and currents of one transient, and takes measurements from them.

    The methods take and return times in nanoseconds.

    Attributes:
        time: The time of each simulated point, in nanoseconds.
        vectors: The values at those times, by ngspice's names, such as v(mem) and i(Vdd).
    """

    time: Numbers
    vectors: dict[str, Numbers]

    def at(self, node: str, time: float) -> float:
        """Return a node's voltage at `time`, interpolated between the simulated points."""
        return float(np.interp(time, self.time, self.vectors[f"v({node})"]))

    def _between(self, name: str, start: float, stop: float) -> tuple[Numbers, Numbers]:
        """Return a vector's times and values from `start` to `stop`, with interpolated ends."""
        time = np.r_[start, self.time[(self.time > start) & (self.time < stop)], stop]
        return time, np.asarray(np.interp(time, self.time, self.vectors[name]))

    def reaches(self, node: str, volts: float, start: float, stop: float) -> float | None:
        """Return how long after `start` the node first reaches `volts`, or None if it does not."""
        time, found = self._between(f"v({node})", start, stop)
        if not len(above := np.flatnonzero(found >= volts)):
            return None
        pair = slice(max(0, above[0] - 1), above[0] + 1)
        return float(np.interp(volts, found[pair], time[pair])) - start

    def stays_above(self, node: str, volts: float, start: float, stop: float) -> float:
        """Return how long after `start` the node is last above `volts`, or 0 if it never is."""
        time, found = self._between(f"v({node})", start, stop)
        if not len(above := np.flatnonzero(found > volts)):
            return 0.0
        pair = slice(above[-1], above[-1] + 2)
        return float(np.interp(-volts, -found[pair], time[pair])) - start

    def drawn_pj(self, source: str, volts: float, start: float, stop: float) -> float:
        """Return the net energy that a supply of `volts` delivers between `start` and `stop`."""
        time, current = self._between(f"i({source})", start, stop)
        return float(-np.trapezoid(current, time) * volts * 1e3)

    def driven_pj(self, source: str, volts: float, start: float, stop: float) -> float:
        """Return the energy that a gate driver uses between `start` and `stop`.

        A driver takes charge from the supply and never gives any back, so only the current that
        flows out of `source` counts.
        """
        time, current = self._between(f"i({source})", start, stop)
        return float(-np.trapezoid(current.clip(None, 0), time) * volts * 1e3)


class NgspiceSession:
    """Runs any number of transients of one netlist, and keeps that netlist for the user.

    The netlist consists of the process's models at `corner`, its template of subcircuits, and
    `wiring`, which connects those subcircuits. `seed` selects the mismatch, the random variation
    between transistors. If it is None, there is no mismatch.

    `close` writes the netlist to `path` with the commands of every transient, so that ngspice can
    run them again.
    """

    def __init__(
        self, path: Path, process: Process, corner: str, seed: int | None, wiring: str
    ) -> None:
        self._path = path
        self._models = {f"models-{corner}.spice": process.models(corner)}
        scale = "" if process.scale is None else f" scale={process.scale!r}"
        lines = [
            "* capminc: the supplies, the stored weights and the clocks are ideal",
            f".options{scale} seed={(seed or 0) + 1} noinit nomod noacct",
            f".options {_INTEGRATION}",
            *(f".include {name}" for name in self._models),
            f".param {process.mismatch_switch}={int(seed is not None)}",
        ]
        self._netlist = "\n".join([*lines, process.template, wiring])
        self._commands = list[str]()

    def _with_commands(self, commands: Sequence[str]) -> str:
        return "\n".join([self._netlist, ".control", *commands, ".endc", ".end", ""])

    def close(self) -> None:
        """Save the netlist and its models, with the commands of all transients that were run."""
        for name, text in self._models.items():
            write_file(self._path.with_name(name), text)
        write_file(self._path, self._with_commands(self._commands))

    def transient(
        self,
        sources: Mapping[str, Waveform],
        celsius: float,
        stop_ns: float,
        step_ns: float,
        vectors: Sequence[str],
    ) -> Waves:
        """Set the voltage `sources`, run one transient, and return the named `vectors`.

        `step_ns` is the largest time step, and ngspice takes shorter ones at every edge. A
        transient that fails, or runs for longer than SECONDS_PER_TRANSIENT, raises a BackendError.
        """
        commands = [_alteration(name, shape) for name, shape in sources.items()]
        commands.append(f"option temp={celsius!r}")
        commands.append(f"tran {step_ns:.6g}n {stop_ns:.9g}n 0 {step_ns:.6g}n")
        self._commands += commands
        saving = ["set wr_singlescale", "set numdgt=9", f"wrdata waves {' '.join(vectors)}", "quit"]
        # Keeping only these vectors, and not every node, makes a transient much faster.
        opening = ["set num_threads=1", f"save {' '.join(vectors)}"]
        netlist = self._with_commands([*opening, *commands, *saving])
        run = run_ngspice(netlist, SECONDS_PER_TRANSIENT, self._models, "waves")
        if run.result and not any("error" in line.lower() for line in run.errors):
            with suppress(ValueError):  # a file that is cut short
                time, *found = columns = np.loadtxt(run.result.splitlines(), ndmin=2).T
                if np.isfinite(columns).all() and time[-1] * 1e9 >= stop_ns * 0.999:
                    return Waves(time * 1e9, dict(zip(vectors, found, strict=True)))
        raise BackendError(
            f"ngspice did not finish a transient: {run.explanation}. Its netlist is kept as"
            f" {self._path}. Mend what ngspice names in the models, the template or the circuit."
        )


def _alteration(source: str, shape: Waveform) -> str:
    """Return the command that gives a voltage source this waveform."""
    if isinstance(shape, int | float):
        return f"alter {source} = {shape!r}"
    return f"alter @{source}[pwl] = [ {' '.join(f'{t:.9g}n {v:.6g}' for t, v in shape)} ]"
