"""What a kind of neuron brings to be simulated as transistors, and the list of such rigs."""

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
"""A level beside a change of the reading is read with so many."""

FIT_SEED = 2**30
"""Mismatch is fitted from here on. No simulated chip has such a seed."""

HOT = Condition(85.0, 1.0)
COLD = Condition(-20.0, 1.0)
LOW = Condition(27.0, 0.9)
HIGH = Condition(27.0, 1.1)

CORNER_SIGMAS = 3.0
"""The widest corner counts as so many deviations of a chip."""

Purpose = Literal["trim", "table", "run"]
"""A tester's reads, to set a trim or to fit a table, take other patterns than the network's."""

_Circuit = TypeVar("_Circuit", bound=NeuronCircuit, default=Any)
_Setup = TypeVar("_Setup", bound=NeuronSetup, default=Any)
_Testbench = TypeVar("_Testbench", bound=type["Testbench"])
_Result = TypeVar("_Result")


def register_testbench(testbench: _Testbench) -> _Testbench:
    TESTBENCHES[testbench.kind] = testbench
    return testbench


@dataclass(frozen=True)
class SimulationPool:
    """Where neurons are simulated, each on a thread of its own."""

    process: Process
    folder: Path
    threads: int | None = None
    progress: Progress = silent

    def map(
        self, job: Callable[..., _Result], *items: Iterable[Any], task: str = ""
    ) -> list[_Result]:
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
        kinds: Iterable[tuple[str, int | None]],
        task: str = "",
    ) -> list[_Result]:
        """On a neuron of each corner and seed, which belongs to no chip."""

        def run(corner: str, seed: int | None) -> _Result:
            stem = self.folder / "bench" / f"{corner}-{'plain' if seed is None else seed}"
            with SimulatedNeuron(stem, self.process, corner, seed) as neuron:
                return job(neuron)

        return self.map(run, *zip(*kinds, strict=True), task=task)

    def at_corners(self, job: Callable[[SimulatedNeuron], _Result]) -> list[_Result]:
        return self.each(job, [(corner, None) for corner in self.process.corners], "Corners")

    def check_mismatch(self, stimulus: Stimulus) -> None:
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
    """One neuron's reads at the rows of its table that decide it, and the chances at all rows."""

    reads: dict[int, list[Read]] = field(default_factory=dict)
    probabilities: Numbers = field(default_factory=lambda: np.zeros(0))
    moved: int = 0
    """How many reads would have read otherwise from an empty membrane."""

    undecided: int = 0


def transfer_curve(
    read: Callable[[list[tuple[int, int]]], list[Read]],
    reading: Callable[[Read], int],
    first: Sequence[int],
    rows: int,
    readings: int,
) -> TransferCurve:
    """Read pairs of a row and a pattern's number, until every change of the reading is placed.

    A higher row never reads lower, so equal readings stand for all rows between. The rows beside
    a change get further patterns.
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
    """A circuit fitted to transistors, and a row of figures for each corner."""

    circuit: NeuronCircuit
    corners: list[dict[str, Any]]


def slope(values: Sequence[float], steps: Sequence[float]) -> float:
    """Of the logarithm, from two points."""
    return float(np.log(values[1] / values[0]) / (steps[1] - steps[0]))


def slopes(value_in: Callable[[Condition], float], name: str) -> dict[str, float]:
    """The keys that say how a value moves with temperature and supply."""
    return {
        f"{name}_per_celsius": slope(
            [value_in(COLD), value_in(HOT)], [COLD.temperature, HOT.temperature]
        ),
        f"{name}_per_supply": slope(
            [value_in(LOW), value_in(HIGH)], [math.log(x.supply) for x in (LOW, HIGH)]
        ),
    }


class Testbench(ABC, Generic[_Circuit, _Setup]):
    """A circuit with arrays of `size` cells, in a lab. A template must define the `parts`."""

    kind: ClassVar[str]
    template: ClassVar[Path]
    parts: ClassVar[tuple[str, ...]]
    by_sum: ClassVar[bool] = False

    def __init__(self, circuit: _Circuit, size: int, pool: SimulationPool) -> None:
        self.circuit = circuit
        self.size = size
        self.pool = pool

    @abstractmethod
    def prepare(self, setups: Sequence[_Setup]) -> float:
        """Check the models and settle the timing for these setups. It returns a cycle's length."""

    @abstractmethod
    def transfer_curve(
        self,
        neuron: SimulatedNeuron,
        setup: _Setup,
        condition: Condition,
        settings: NeuronSettings | None,
        purpose: Purpose,
    ) -> TransferCurve:
        """Its shares are those of `Chip.probabilities`, for this one neuron."""

    @abstractmethod
    def fit(self) -> CircuitFit:
        """The circuit's chosen keys stay, and the others are measured."""
