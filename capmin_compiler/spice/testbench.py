"""Defines the testbench interface, its registry, and the helpers that all testbenches share.

A testbench wires up one kind of neuron from transistors, drives it in ngspice and measures it. A
corner says how fast a chip's transistors came out, and mismatch is the random variation between the
transistors of one chip.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, Generic, Literal

import numpy as np
from typing_extensions import TypeVar

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSettings, NeuronSetup
from capmin_compiler.hardware.variation import Condition
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.runtime.executor import available_cores
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import Pattern, Read
from capmin_compiler.spice.simulated_neuron import SimulatedNeuron, Stimulus

TESTBENCHES: dict[str, type["Testbench"]] = {}

PATTERNS = 3
"""The number of cell patterns that are simulated for a level beside a change of the reading."""

FIT_SEED = 2**30
"""The first seed of the neurons that mismatch is fitted to. All chips' neurons have lower seeds."""

HOT = Condition(85.0, 1.0)
COLD = Condition(-20.0, 1.0)
LOW = Condition(27.0, 0.9)
HIGH = Condition(27.0, 1.1)

SLOWEST = (Condition(85.0, 0.9), Condition(-20.0, 0.9))
"""The conditions in which a reset takes longest."""

LONGEST_RESET_NS = 8.0

SIMULATED_NEURONS = 4
"""How many neurons of a chip are simulated, if the circuit does not say how many it has."""

CORNER_SIGMAS = 3.0
"""How many standard deviations of chip-to-chip variation the most extreme corner stands for."""

Purpose = Literal["trim", "table", "run"]
"""Why a neuron is read: to choose its trim, to fit its table of readings, or to run the network.

The first two are calibration steps, which use other patterns of cells than the network's run.
"""

_Circuit = TypeVar("_Circuit", bound=NeuronCircuit, default=Any)
_Setup = TypeVar("_Setup", bound=NeuronSetup, default=Any)
_Testbench = TypeVar("_Testbench", bound=type["Testbench"])
_Result = TypeVar("_Result")


def register_testbench(testbench: _Testbench) -> _Testbench:
    """Add a testbench class to TESTBENCHES under its `kind`. Use this as a class decorator."""
    TESTBENCHES[testbench.kind] = testbench
    return testbench


@dataclass(frozen=True)
class SimulationPool:
    """Runs neuron simulations in parallel, one on each thread.

    Attributes:
        process: The transistor models and subcircuits that the neurons are built from.
        folder: The folder for the netlists and the stored reads.
        threads: The number of threads. None means one for each available core.
        progress: The callback that is told how many jobs have finished.
    """

    process: Process
    folder: Path
    threads: int | None = None
    progress: Progress = silent

    def map(
        self, job: Callable[..., _Result], *items: Iterable[Any], task: str = ""
    ) -> list[_Result]:
        """Call `job` in parallel as the built-in `map` would, and return the results in order.

        If a `task` is named, progress is reported under that name.
        """
        executor = ThreadPoolExecutor(self.threads or available_cores())
        found = []
        try:
            futures = [executor.submit(job, *arguments) for arguments in zip(*items, strict=True)]
            for future in futures:
                found.append(future.result())
                if task:
                    self.progress(task, len(found), len(futures))
        finally:
            executor.shutdown(cancel_futures=True)
        return found

    def each(
        self,
        job: Callable[[SimulatedNeuron], _Result],
        neurons: Iterable[tuple[str, int | None]],
        task: str = "",
    ) -> list[_Result]:
        """Return the results of `job` on one neuron for each (corner, seed) pair in `neurons`.

        These neurons belong to no chip. A seed of None gives a neuron without mismatch.
        """

        def run(corner: str, seed: int | None) -> _Result:
            stem = self.folder / "bench" / f"{corner}-{'plain' if seed is None else seed}"
            with SimulatedNeuron(stem, self.process, corner, seed) as neuron:
                return job(neuron)

        return self.map(run, *zip(*neurons, strict=True), task=task)

    def at_corners(self, job: Callable[[SimulatedNeuron], _Result]) -> list[_Result]:
        """Return the results of `job` on a neuron without mismatch at each process corner."""
        return self.each(job, [(corner, None) for corner in self.process.corners], "Corners")

    def check_mismatch(self, stimulus: Stimulus) -> None:
        """Raise a BackendError if two seeds give identical reads, as models without mismatch do."""
        first, second = self.each(
            lambda x: x.reads(stimulus, Condition(), [Pattern(stimulus.size)]),
            [(self.process.corners[0], FIT_SEED + number) for number in (0, 1)],
        )
        require(
            first != second,
            f"The {self.process.name} models give the same neuron for two seeds, so they have no"
            f" mismatch that {self.process.mismatch_switch} turns on. Use models that have it: for"
            " SKY130, the wheel's or open_pdks', and not the foundry's own repository.",
            BackendError,
        )


@dataclass
class TransferCurve:
    """Holds one neuron's measured response: which readings it gives for each input.

    The inputs are called rows, as in the table of `Chip.probabilities`. A row is a level (the
    number of matching cells), or a signed sum plus the array size if the testbench is `by_sum`.

    Attributes:
        reads: The simulated reads, by row. Only the rows that determine the curve are simulated.
        probabilities: The probability of each reading, by [row, reading], for all rows.
        moved: The number of reads whose reading would differ had the membrane started empty.
        undecided: The number of reads in which the latch had not decided by the end.
        late: The number of reads whose rows were still on when the latch started.
    """

    reads: dict[int, list[Read]] = field(default_factory=dict)
    probabilities: Numbers = field(default_factory=lambda: np.zeros(0))
    moved: int = 0
    undecided: int = 0
    late: int = 0


def transfer_curve(
    read: Callable[[list[tuple[int, int]]], list[Read]],
    reading: Callable[[Read], int],
    first: Sequence[int],
    rows: int,
    readings: int,
) -> TransferCurve:
    """Measure a transfer curve by searching for the rows at which the reading changes.

    The search assumes that a higher row never gives a lower reading. If two rows give the same
    reading, the rows between them therefore need no simulation. Each row beside a change is read
    with PATTERNS different patterns of cells.

    Args:
        read: Simulates a list of (row, pattern number) pairs and returns their reads.
        reading: Returns the index of the reading that a read gives.
        first: The rows to simulate first.
        rows: The number of rows.
        readings: The number of possible readings.
    """
    found = TransferCurve()
    wanted = [(row, 0) for row in first]
    ends = {-1: 0, rows: readings - 1}
    while wanted:
        for (row, _), result in zip(wanted, read(wanted), strict=True):
            found.reads.setdefault(row, []).append(result)
        seen = {row: {x} for row, x in ends.items()}
        seen |= {row: set(map(reading, reads)) for row, reads in found.reads.items()}
        changes = [(a, b) for a, b in pairwise(sorted(seen)) if len(seen[a] | seen[b]) > 1]
        wanted = []
        for low, high in changes:
            step = max(1, min((high - low) // 2, 2 if ends.keys() & {low, high} else high))
            wanted += [(high - step if low in ends else low + step, 0)] * (high - low > 1)
        beside = {row for pair in changes for row in pair if row in found.reads}
        wanted = wanted or [
            (x, n) for x in sorted(beside) for n in range(len(found.reads[x]), PATTERNS)
        ]
    known = sorted(found.reads)
    probabilities = [
        np.eye(readings)[list(map(reading, found.reads[row]))].mean(axis=0) for row in known
    ]
    found.probabilities = np.array(probabilities)[
        np.searchsorted(known, np.arange(rows)).clip(0, len(known) - 1)
    ]
    return found


@dataclass(frozen=True)
class CircuitFit:
    """Holds the result of fitting a circuit's parameters to simulated transistors.

    Attributes:
        circuit: The circuit with its fitted parameters.
        corners: A dict of measured figures for each process corner.
    """

    circuit: NeuronCircuit
    corners: list[dict[str, Any]]


def slope(values: Sequence[float], steps: Sequence[float]) -> float:
    """Return the slope of log(value) over `steps`, from two points."""
    return float(np.log(values[1] / values[0]) / (steps[1] - steps[0]))


def slopes(value_in: Callable[[Condition], float], name: str) -> dict[str, float]:
    """Return a value's temperature and supply coefficients, as circuit keys that start with `name`.

    `value_in` measures the value in one condition. The coefficients are the slopes of its logarithm
    over the temperature and over the logarithm of the supply.
    """
    return {
        f"{name}_per_celsius": slope(
            [value_in(COLD), value_in(HOT)], [COLD.temperature, HOT.temperature]
        ),
        f"{name}_per_supply": slope(
            [value_in(LOW), value_in(HIGH)], [math.log(x.supply) for x in (LOW, HIGH)]
        ),
    }


class Testbench(ABC, Generic[_Circuit, _Setup]):
    """Simulates one kind of neuron as transistors. Each kind has its own subclass.

    An instance simulates `circuit` with arrays of `size` cells, in the simulation pool `pool`.
    The `accelerator` says how many columns share a row. Without one, the circuit's neurons do.

    Attributes:
        kind: The `kind` of the circuits that the class simulates.
        template: The default file of subcircuits, written for SKY130.
        parts: The subcircuits that any template must define.
        by_sum: Whether a transfer curve has a row for each signed sum instead of each level.
    """

    kind: ClassVar[str]
    template: ClassVar[Path]
    parts: ClassVar[tuple[str, ...]]
    by_sum: ClassVar[bool] = False

    def __init__(
        self,
        circuit: _Circuit,
        size: int,
        pool: SimulationPool,
        accelerator: Accelerator | None = None,
    ) -> None:
        self.circuit = circuit
        self.accelerator = accelerator or Accelerator(columns=circuit.neurons or SIMULATED_NEURONS)
        self.size = size
        self.pool = pool

    @abstractmethod
    def prepare(self, setups: Sequence[_Setup]) -> float:
        """Check the transistor models, and choose the timing of a read for these layer setups.

        Return the time from one read to the next, in nanoseconds.
        """

    @abstractmethod
    def transfer_curve(
        self,
        neuron: SimulatedNeuron,
        setup: _Setup,
        condition: Condition,
        settings: NeuronSettings | None,
        purpose: Purpose,
    ) -> TransferCurve:
        """Measure the transfer curve of one neuron, for one layer's setup and one condition.

        A transfer curve says which reading each input gives. `purpose` says whether the reads serve
        a calibration or the network's run, since those must use different patterns of cells.

        Its `probabilities` are this neuron's part of `Chip.probabilities`. `settings` are what a
        calibration found for this neuron, or None if it is used as designed.
        """

    @abstractmethod
    def fit(self) -> CircuitFit:
        """Fit the circuit to the transistors: return it with the keys that can be measured.

        Those are its currents, delays, energies and errors. The keys that a designer chooses, such
        as voltages and capacitors, stay as they are.
        """
