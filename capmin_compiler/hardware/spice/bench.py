"""One physical neuron in a running ngspice, which reads patterns of known level on demand."""

import re
import subprocess
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from capmin_compiler.common.files import write_file
from capmin_compiler.data.text import read_text
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.spice.models import find_models, library
from capmin_compiler.hardware.spice.ngspice import find_ngspice
from capmin_compiler.ops.errors import BackendError, require

VDD_V = 1.8
WIRE_FF_PER_CELL = 1.0
"""The membrane's wire, about five micrometres for each cell."""

ROOM_CELSIUS = 27.0
SECONDS_PER_READ = 120

_EDGE_NS = 0.02
_RESET_NS = 0.3
_STEPS = 50
_FAILURE = re.compile(r"(?i)error(?!.*graphics)|too small")
_PARTS = ("cell", "reset", "trim_bit", "comparator", "offset")
_DONE = "capminc-done"


@dataclass(frozen=True)
class Process:
    """What a neuron is made of. Without a `seed` its transistors have no mismatch."""

    models: Path
    template: str
    corner: str = "tt"
    seed: int | None = None

    @classmethod
    def of(cls, root: Path | None = None, template: Path | None = None) -> Self:
        """A template may only define subcircuits: ngspice would run any commands in it."""
        path = template or Path(__file__).parents[1] / "neurons/threshold.spice"
        text, models = read_text(path), find_models(root)
        find_ngspice()
        cards = set(re.findall(r"(?m)^\s*(\.\w+|\*#)", text.lower())) - {
            ".subckt",
            ".ends",
            ".param",
            ".model",
        }
        require(
            not cards,
            f"{path} holds {', '.join(sorted(cards))}. Keep only subcircuits in a template.",
        )
        missing = [name for name in _PARTS if not re.search(rf"(?im)^\.subckt\s+{name}\s", text)]
        require(
            not missing,
            f"{path} lacks the subcircuits {missing}. Start from a copy of the default one.",
        )
        return cls(models, text)


@dataclass(frozen=True)
class Read:
    """Times count from the inputs' edge, and are infinite if nothing happened within the window.

    `crossing_ns` is the membrane's at Vth, and `spike_ns` the latch's. Energies are of the array's
    supply and of VDD, up to the latching edge and through the reset.
    """

    crossing_ns: float
    spike_ns: float
    array_pj: float
    comparator_pj: float


def _netlist(
    process: Process, circuit: ThresholdCircuit, size: int, capacitance_pf: float, offset: float
) -> str:
    bank = circuit.trim_bits if circuit.trim == "capacitor" and circuit.trim_bits else 0
    least = capacitance_pf * (float(circuit.trimmed(circuit.trim_settings[0])) if bank else 1)
    step = capacitance_pf * float(circuit.trimmed(1) - 1)
    lines = [
        "* capminc: one neuron, with ideal supplies, reference, weights and input drivers",
        f".options scale=1u seed={(process.seed or 0) + 1} noinit nomod noacct method=gear",
        f".param MC_MM_SWITCH={int(process.seed is not None)}",
        f".include models-{process.corner}.spice",
        process.template,
        f"Vsupply supply 0 {circuit.v0_v!r}",
        f"Vdd vdd 0 {VDD_V}",
        f"Vreference reference 0 {circuit.vth_v!r}",
        "Vread read 0 pulse(0 0 0 1p 1p 1 2)",
        "Ereset reset 0 vdd read 1",
        f"Cmem mem 0 {least:.9g}p",
        f"Cwire mem 0 {WIRE_FF_PER_CELL * size:g}f",
        f"Xreset mem reset reset pf={capacitance_pf:.9g}",
        "Xcomparator mem reference spike read vdd comparator",
    ]
    for cell in range(size):  # half of the inputs are +1 and half -1, so both stacks serve
        inputs, weights = (
            ("read 0", f"off{cell} on{cell}") if cell % 2 else ("0 read", f"on{cell} off{cell}")
        )
        lines += [
            f"Von{cell} on{cell} 0 0",
            f"Eoff{cell} off{cell} 0 vdd on{cell} 1",
            f"Xcell{cell} supply mem {inputs} {weights} cell",
        ]
    for bit in range(bank):
        lines += [
            f"Vtrim{bit} trim{bit} 0 0",
            f"Xtrim{bit} mem trim{bit} trim_bit pf={step * 2**bit:.9g}",
        ]
    if offset > 0:
        # The sink is constant, so it takes the mean of what the replica cells would.
        mean_ua = offset * circuit.i_on_ua * circuit.vth_v / circuit.v0_v / circuit.time_constants
        lines.append(f"Xoffset mem read vdd offset ua={mean_ua:.9g}")
    return "\n".join([*lines, ".save v(mem) v(spike) i(Vsupply) i(Vdd)", ""])


def _rise(time: np.ndarray, volts: np.ndarray, level: float) -> float:
    above = np.flatnonzero(volts >= level)
    if not len(above):
        return np.inf
    pair = slice(max(0, above[0] - 1), above[0] + 1)
    return float(np.interp(level, volts[pair], time[pair]))


class Bench:
    """`path` gets the netlist, with every read that was made, so that ngspice can run it again."""

    def __init__(
        self,
        path: Path,
        process: Process,
        circuit: ThresholdCircuit,
        size: int,
        capacitance_pf: float,
        offset: float = 0,
    ) -> None:
        self._path, self._circuit, self._size, self._seed = path, circuit, size, process.seed or 0
        self._netlist, self._commands = (
            _netlist(process, circuit, size, capacitance_pf, offset),
            list[str](),
        )
        self._waves, self._supply, self._set = path.with_suffix(".waves"), 1.0, dict[str, str]()
        models = path.with_name(f"models-{process.corner}.spice")
        write_file(models, library(process.models, process.corner, process.template))
        write_file(path, f"{self._netlist}.end\n")
        self._spice = subprocess.Popen(
            [find_ngspice(), "--pipe", "--no-spiceinit"],
            cwd=path.parent,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
        )
        self._pending = [
            "set num_threads=1",
            "set ngbehavior=hsa",
            f"source {path.name}",
            "set wr_singlescale",
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._spice:
            self._spice.kill()
        self._waves.unlink(missing_ok=True)
        write_file(
            self._path,
            "\n".join([self._netlist + ".control", *self._commands, ".endc", ".end", ""]),
        )

    def set_conditions(self, celsius: float, supply: float) -> None:
        """`supply` multiplies V0 and VDD. The reference stays."""
        self._supply = supply
        self._alter({"Vsupply": self._circuit.v0_v * supply, "Vdd": VDD_V * supply})
        self._pending.append(f"option temp={celsius!r}")

    def _alter(self, values: dict[str, float | str]) -> None:
        for name, value in values.items():
            if self._set.get(name) != (text := str(value)):
                self._set[name] = text
                self._pending.append(f"alter {name} = {text}")

    def _transient(self, stop_ns: float, step_ns: float) -> np.ndarray:
        """[time, mem, spike, supply current, VDD current]."""
        assert self._spice.stdin is not None
        assert self._spice.stdout is not None
        commands = [*self._pending, f"tran {step_ns:.6g}n {stop_ns:.6g}n 0 {step_ns:.6g}n"]
        self._commands += [line for line in commands if not line.startswith("source")]
        commands += [
            f"wrdata {self._waves.name} v(mem) v(spike) i(Vsupply) i(Vdd)",
            "destroy all",
            f"echo {_DONE}",
        ]
        self._pending, said = [], []
        self._waves.unlink(missing_ok=True)
        watchdog = threading.Timer(SECONDS_PER_READ, self._spice.kill)
        watchdog.start()
        try:
            self._spice.stdin.write("\n".join(commands) + "\n")
            self._spice.stdin.flush()
            while (line := self._spice.stdout.readline()) and line.strip() != _DONE:
                said += [line.strip()] if _FAILURE.search(line) else []
            waves = np.loadtxt(self._waves, ndmin=2).T * np.array([[1e9], [1], [1], [1], [1]])
            if not said and np.isfinite(waves).all() and waves[0, -1] >= stop_ns * 0.999:
                return np.asarray(waves)
        except (IndexError, OSError, ValueError):
            pass
        finally:
            watchdog.cancel()
        cause = said[0][:200] if said else f"it stopped early, or ran for over {SECONDS_PER_READ} s"
        raise BackendError(
            f"ngspice did not finish a transient ({cause}). Its netlist is kept as {self._path};"
            " check the template and the circuit's values."
        )

    def read(self, level: int, trim: int, window_ns: float, last_edge_ns: float = np.inf) -> Read:
        """The cells conduct for `window_ns`. Energy counts no further than `last_edge_ns`."""
        circuit, vdd = self._circuit, VDD_V * self._supply
        conducting = np.random.default_rng([self._seed, level]).permutation(self._size) >= level
        self._alter({f"Von{cell}": vdd * on for cell, on in enumerate(conducting.tolist())})
        if circuit.trim == "capacitor":
            code = trim - circuit.trim_settings.start
            self._alter(
                {f"Vtrim{bit}": vdd * (code >> bit & 1) for bit in range(circuit.trim_bits or 0)}
            )
        else:
            self._alter({"Vreference": circuit.vth_v * float(circuit.trimmed(trim))})
        self._alter({"@Vread[pulse]": f"[ 0 {vdd} 0 {_EDGE_NS}n {_EDGE_NS}n {window_ns:.6g}n 1 ]"})
        end = window_ns + _EDGE_NS
        counts_energy = np.isfinite(last_edge_ns)
        time, mem, spike, *currents = self._transient(
            end + _RESET_NS * counts_energy, window_ns / _STEPS
        )
        time, during = time - _EDGE_NS / 2, time <= end * 1.0001
        crossing = _rise(time[during], mem[during], circuit.vth_v)
        fired = _rise(time[during], spike[during], vdd / 2)
        edge = min(
            (np.floor(fired * circuit.clock_ghz) + 1) / circuit.clock_ghz, last_edge_ns, window_ns
        )

        def drawn_pj(current: np.ndarray, volts: float) -> float:
            charges = np.append(0, np.cumsum(np.diff(time) * (current[1:] + current[:-1]) / 2))
            until, from_ = np.interp([edge, window_ns + _EDGE_NS * 1.5], time, charges)
            return float(-(until + charges[-1] - from_) * volts * 1e3)

        energies = map(drawn_pj, currents, (circuit.v0_v * self._supply, vdd))
        return Read(crossing, fired, *energies)
