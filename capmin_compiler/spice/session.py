"""Keeps one netlist loaded in a running ngspice process, and runs transient analyses on it.

A transient analysis (a "transient") computes a circuit's voltages and currents over time.
"""

import re
import subprocess
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from capmin_compiler.common.files import write_file
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.ops.errors import BackendError
from capmin_compiler.spice.ngspice import environment, find_ngspice
from capmin_compiler.spice.process import Process

SECONDS_PER_TRANSIENT = 300

Waveform = float | Sequence[tuple[float, float]]
"""A constant voltage, or the (nanoseconds, volts) points of a piecewise linear one."""

_FAILURE = re.compile(r"(?i)error(?!.*graphics)|too small")
_DONE = "capminc-done"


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
        last = np.flatnonzero(found > volts)[-1:] + 1
        return float(time[last.clip(0, len(time) - 1)].max(initial=start)) - start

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
    """Runs transients of one netlist in an ngspice process that stays alive between them.

    The netlist consists of the process's models at `corner`, its template of subcircuits, and
    `wiring`, which connects those subcircuits. `seed` selects the mismatch, the random variation
    between transistors. If it is None, there is no mismatch.

    The netlist is written to `path`. `close` adds the commands of every transient to that file, so
    that ngspice can run them again.
    """

    def __init__(
        self, path: Path, process: Process, corner: str, seed: int | None, wiring: str
    ) -> None:
        models = path.with_name(f"models-{corner}.spice")
        lines = [
            "* capminc: supplies, stored weights and the drivers of gates are ideal",
            f".options scale={process.scale!r} seed={(seed or 0) + 1} noinit nomod noacct",
            ".options method=gear bypass=1",  # the default method rings, which inflates energies
            f".include {models.name}",
            f".param {process.mismatch_switch}={int(seed is not None)}",
        ]
        self._path = path
        self._netlist = "\n".join([*lines, process.template, wiring, ""])
        self._waves = path.with_suffix(".waves")
        self._commands = list[str]()
        self._set = dict[str, str]()
        write_file(models, process.models(corner))
        write_file(path, f"{self._netlist}.end\n")
        self._spice = subprocess.Popen(
            [find_ngspice(), "--pipe", "--no-spiceinit"],
            cwd=path.parent,
            env=environment(path.parent),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self._opening = ["set num_threads=1", "set ngbehavior=hsa", f"source {path.name}"]

    def close(self) -> None:
        """Stop ngspice, and save the netlist with the commands of all transients that it ran."""
        with suppress(BrokenPipeError), self._spice:
            self._spice.kill()
        self._waves.unlink(missing_ok=True)
        lines = [self._netlist + ".control", *self._commands, ".endc", ".end", ""]
        write_file(self._path, "\n".join(lines))

    def _alterations(self, sources: Mapping[str, Waveform]) -> list[str]:
        """Return an `alter` command for each source whose waveform differs from its current one."""
        lines = []
        for name, shape in sources.items():
            if isinstance(shape, int | float):
                line = f"alter {name} = {shape!r}"
            else:
                line = f"alter @{name}[pwl] = [ {' '.join(f'{t:.9g}n {v:.6g}' for t, v in shape)} ]"
            lines += [line] if self._set.get(name) != line else []
            self._set[name] = line
        return lines

    def transient(
        self,
        sources: Mapping[str, Waveform],
        celsius: float,
        stop_ns: float,
        step_ns: float,
        vectors: Sequence[str],
    ) -> Waves:
        """Set the voltage `sources`, run one transient, and return the named `vectors`.

        Sources that are not named keep their waveforms. `step_ns` is the largest time step. A
        transient that fails, or runs for longer than SECONDS_PER_TRANSIENT, raises a BackendError.
        """
        assert self._spice.stdin is not None
        assert self._spice.stdout is not None
        commands = [*self._alterations(sources), f"option temp={celsius!r}"]
        commands.append(f"tran {step_ns:.6g}n {stop_ns:.9g}n 0 {step_ns:.6g}n")
        self._commands += commands
        saving = [
            "set wr_singlescale",
            "set numdgt=9",
            f"wrdata {self._waves.name} {' '.join(vectors)}",
        ]
        commands = [*self._opening, *commands, *saving, "destroy all", f"echo {_DONE}"]
        self._opening = []
        said = []
        self._waves.unlink(missing_ok=True)
        watchdog = threading.Timer(SECONDS_PER_TRANSIENT, self._spice.kill)
        watchdog.start()
        try:
            # Write from another thread: ngspice echoes the commands, and the echo would fill the
            # pipe if nothing read it meanwhile.
            threading.Thread(target=self._send, args=(commands,), daemon=True).start()
            while (line := self._spice.stdout.readline()) and line.strip() != _DONE:
                said += [line.strip()] if _FAILURE.search(line) else []
            time, *found = columns = np.loadtxt(self._waves, ndmin=2).T
            if not said and np.isfinite(columns).all() and time[-1] * 1e9 >= stop_ns * 0.999:
                return Waves(time * 1e9, dict(zip(vectors, found, strict=True)))
        except (IndexError, OSError, ValueError):
            pass
        finally:
            watchdog.cancel()
        cause = said[0][:200] if said else f"it stopped, or ran for over {SECONDS_PER_TRANSIENT} s"
        raise BackendError(
            f"ngspice did not finish a transient ({cause}). Its netlist is kept as {self._path};"
            " check the template and the circuit's values."
        )

    def _send(self, commands: list[str]) -> None:
        assert self._spice.stdin is not None
        with suppress(OSError, ValueError):  # ngspice has stopped, which `transient` reports
            self._spice.stdin.write("\n".join(commands) + "\n")
            self._spice.stdin.flush()
