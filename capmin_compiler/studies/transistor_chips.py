"""A design on chips of transistors: calibrate each as a tester would, and score what it latches."""

import hashlib
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from capmin_compiler.common.files import write_file
from capmin_compiler.common.records import parse, to_json
from capmin_compiler.data.samples import Samples
from capmin_compiler.hardware.calibration import Calibrator
from capmin_compiler.hardware.clock import latch
from capmin_compiler.hardware.levels import Integers, Numbers
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.spice.bench import ROOM_CELSIUS, Bench, Process
from capmin_compiler.hardware.spice.models import CORNERS
from capmin_compiler.model.engine import Engine
from capmin_compiler.model.lot import calibrator_of
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.errors import ModelError, OptionError, OutputError, first_line, require
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.executor import available_cores

NEURON_VERSION = 1
POOLED_NEURONS = 4
"""Where the circuit sets no `neurons`, so many are simulated, and every tile takes one of them."""

_RARE = 1e-3
_LOOKS_PAST_NS = 0.3


@dataclass(frozen=True)
class Conditions:
    """Of the run. Calibration is always at room temperature and the full supply."""

    celsius: float = ROOM_CELSIUS
    supply: float = 1.0

    def __post_init__(self) -> None:
        require(
            -55 <= self.celsius <= 150,
            f"--temperature must be from -55 to 150 °C, not {self.celsius}.",
        )
        require(
            0.5 <= self.supply <= 1.5,
            f"--supply must be from 0.5 to 1.5 (0.95 is 5% low), not {self.supply}.",
        )


@dataclass(frozen=True)
class Measured:
    """One neuron in one layer. None is no spike."""

    trim: int
    levels: tuple[int, ...]
    calibrated_ns: tuple[float | None, ...]
    spike_ns: tuple[float | None, ...]
    energies_pj: tuple[float, ...]

    def by_level(self, values: tuple[float | None, ...], size: int) -> Numbers:
        """A level too rare to be simulated counts as the nearest that was."""
        nearest = np.abs(np.arange(size + 1)[:, None] - self.levels).argmin(axis=1)
        return np.array([np.inf if values[i] is None else values[i] for i in nearest])


@dataclass(frozen=True)
class _Stored:
    version: int
    identity: str
    layers: tuple[Measured, ...]


@dataclass(frozen=True)
class ChipResult:
    corner: str
    accuracy: float
    supply_energy_pj: float


class _Probing:
    """The tester's probe of one neuron, from as few transients as will do.

    Neither a higher level nor a larger trim ever fires sooner, so earlier reads answer most.
    """

    def __init__(self, bench: Bench, size: int, clock_ghz: float, read_cycles: int) -> None:
        self._bench, self._size, self._clock, self._cycles = bench, size, clock_ghz, read_cycles
        self._reads: list[tuple[int, int, float]] = []

    def _interval(self, level: int, trim: int, edges: Integers) -> int:
        earliest = max((c for a, b, c in self._reads if a <= level and b <= trim), default=0)
        latest = min((c for a, b, c in self._reads if a >= level and b >= trim), default=np.inf)
        if np.searchsorted(edges, earliest) < np.searchsorted(edges, latest):
            spike_ns = self._bench.read(level, trim, self._cycles / self._clock).spike_ns
            latest = float(latch(spike_ns * self._clock))
            self._reads.append((level, trim, latest))
        return int(np.searchsorted(edges, latest))

    def __call__(self, trims: Integers, edges: Integers) -> Numbers:
        edges, trim = np.minimum(edges, self._cycles), int(trims[0])
        # No cell conducts at the top level. The spare entry, at -1, stands for one below level 0.
        found, spans = np.zeros(self._size + 2, np.int64), [(-1, self._size)]
        found[self._size] = len(edges)
        while spans:
            low, high = spans.pop()
            if found[low] == found[high]:
                found[low + 1 : high] = found[low]
            elif high - low > 1:
                middle = (low + high) // 2
                found[middle] = self._interval(middle, trim, edges)
                spans += [(low, middle), (middle, high)]
        return np.eye(len(edges) + 1)[found[:-1]][None]


def _finite(time: float) -> float | None:
    return time if np.isfinite(time) else None


@dataclass(frozen=True)
class _Study:
    model: LoweredModel
    process: Process
    conditions: Conditions
    folder: Path
    seed: int

    @property
    def circuit(self) -> ThresholdCircuit:
        assert isinstance(self.model.design.circuit, ThresholdCircuit)
        return self.model.design.circuit

    def _measure(self, bench: Bench, testers: list[Calibrator]) -> list[Measured]:
        """The layers that this bench's offset serves."""
        design = self.model.design
        clock, settings = self.circuit.clock_ghz, self.circuit.trim_settings
        probe = _Probing(bench, design.options.array_size, clock, self.model.read_cycles)
        trims = [int(tester.trims(probe, 1, settings)[0]) for tester in testers]
        window = self.model.read_cycles / clock

        def read_all() -> list[Measured]:
            read, found = cache(bench.read), []
            for tester, trim in zip(testers, trims, strict=True):
                levels = np.flatnonzero(
                    tester.histogram >= min(_RARE, tester.histogram.max())
                ).tolist()
                last = float(self.circuit.read_lengths(tester.neuron, window).max()) / clock
                reads = [read(level, trim, window + _LOOKS_PAST_NS, last) for level in levels]
                times = tuple(_finite(one.spike_ns) for one in reads)
                energies = tuple(one.array_pj + one.comparator_pj for one in reads)
                found.append(Measured(trim, tuple(levels), times, times, energies))
            return found

        calibrated = read_all()
        if self.conditions == Conditions():
            return calibrated
        bench.set_conditions(self.conditions.celsius, self.conditions.supply)
        pairs = zip(read_all(), calibrated, strict=True)
        return [replace(now, calibrated_ns=before.spike_ns) for now, before in pairs]

    def neuron(self, chip: int, number: int) -> tuple[Measured, ...]:
        """By layer, from its file if an earlier run has left one."""
        design, stem = self.model.design, self.folder / f"chip-{chip}" / f"neuron-{number}"
        seed = int(np.random.default_rng([self.seed, chip, number]).integers(2**30))
        process = replace(self.process, corner=CORNERS[chip % len(CORNERS)], seed=seed)
        settings = to_json([design, self.conditions, seed, process.template])
        identity = hashlib.sha256(json.dumps(settings).encode()).hexdigest()
        if (path := stem.with_suffix(".json")).exists():
            return _load(path, identity)
        testers = [calibrator_of(self.model, layer) for layer in self.model.layers]
        found: dict[int, Measured] = {}
        for part, offset in enumerate(dict.fromkeys(tester.neuron.offset for tester in testers)):
            served = [index for index, t in enumerate(testers) if t.neuron.offset == offset]
            capacitance = self.circuit.capacitance_for(testers[0].neuron.charge_cycles)
            netlist, size = stem.with_name(f"{stem.name}-{part}.cir"), design.options.array_size
            with Bench(netlist, process, self.circuit, size, capacitance, offset) as bench:
                found |= zip(
                    served, self._measure(bench, [testers[i] for i in served]), strict=True
                )
        stored = _Stored(NEURON_VERSION, identity, tuple(found[index] for index in sorted(found)))
        write_file(path, json.dumps(to_json(stored)))
        return stored.layers

    def _layer(self, chip: int, layer: SubMacLayer, neurons: list[Measured]) -> SubMacLayer:
        circuit, size = self.circuit, layer.array_size

        def shares(times: list[tuple[float | None, ...]], edges: Integers) -> Numbers:
            by_level = np.array([m.by_level(t, size) for m, t in zip(neurons, times, strict=True)])
            return np.eye(len(edges) + 1)[
                np.searchsorted(edges, latch(by_level * circuit.clock_ghz))
            ]

        settings = calibrator_of(self.model, layer).refitted(
            lambda _, edges: shares([one.calibrated_ns for one in neurons], edges),
            np.array([one.trim for one in neurons]),
            own_tables=circuit.neurons is not None,
        )
        rng = np.random.default_rng([self.seed, chip, layer.array])
        p_maps = shares([one.spike_ns for one in neurons], settings.edges)
        assignment = (
            np.arange(layer.channels)[:, None] % len(neurons)
            if circuit.neurons
            else rng.integers(len(neurons), size=(layer.channels, layer.tiles))
        )
        return replace(layer, neurons=ChipReadouts.of(p_maps, settings.values, assignment))

    def chip(
        self, chip: int, neurons: list[tuple[Measured, ...]], samples: Samples, engine: Engine
    ) -> ChipResult:
        model, layers, energies = self.model, [], []
        for layer, record in zip(model.layers, model.design.layers, strict=True):
            measured = [by_layer[layer.index] for by_layer in neurons]
            layers.append(self._layer(chip, layer, measured))
            by_level = [one.by_level(one.energies_pj, layer.array_size) for one in measured]
            energies.append(np.mean(by_level, axis=0) @ record.histogram)
            write_file(
                self.folder / f"chip-{chip}" / f"spike-times-{layer.index}.csv", _csv(measured)
            )
        weights = [count or 1 for count in model.design.sub_macs(model.layers)]
        predicted = engine.predictions(replace(model, layers=tuple(layers)), samples)
        accuracy, energy = (
            np.mean(predicted == samples.labels),
            np.average(energies, weights=weights),
        )
        return ChipResult(CORNERS[chip % len(CORNERS)], float(accuracy), float(energy))


def _load(path: Path, identity: str) -> tuple[Measured, ...]:
    try:
        stored = parse(_Stored, json.loads(path.read_bytes()))
    except (OptionError, OSError, TypeError, ValueError) as error:
        raise OutputError(
            f"{path} is damaged ({first_line(error)}). Remove it to simulate it again."
        ) from error
    require(
        (stored.version, stored.identity) == (NEURON_VERSION, identity),
        f"{path} comes from another design, template, seed or conditions. Use another --out.",
        OutputError,
    )
    return stored.layers


def _csv(neurons: list[Measured]) -> str:
    lines = ["sample,level,spike_time_ns"]
    for number, one in enumerate(neurons):
        pairs = zip(one.levels, one.spike_ns, strict=True)
        lines += [f"{number},{level},{'failed' if t is None else f'{t:.5g}'}" for level, t in pairs]
    return "\n".join(lines) + "\n"


def check_buildable(model: LoweredModel) -> None:
    design = model.design
    require(
        not design.from_mapping and type(design.circuit) is ThresholdCircuit,
        f"{model.name}: a --mapping or --spike-times says nothing of the circuit's parts. Compile"
        " with --circuit sky130.",
        ModelError,
    )
    require(
        not (design.options.lacks_a_circuit and design.options.chosen_drive == "paper"),
        f"{model.name}: no circuit is known for the paper drive, so there is none to simulate."
        " Compile with --drive direct or offset.",
        ModelError,
    )


def run_chips(
    model: LoweredModel,
    samples: Samples,
    chips: int,
    process: Process,
    conditions: Conditions,
    folder: Path,
    seed: int,
    engine: Engine,
) -> list[ChipResult]:
    """The corners take turns. Every finished neuron is stored, and is not simulated again."""
    study, channels = (
        _Study(model, process, conditions, folder, seed),
        max(x.channels for x in model.layers),
    )
    count = min(model.design.circuit.neurons or POOLED_NEURONS, channels)
    pool, results = ThreadPoolExecutor(engine.threads or available_cores()), []
    try:
        jobs = [[pool.submit(study.neuron, chip, n) for n in range(count)] for chip in range(chips)]
        for chip, own in enumerate(jobs):
            neurons = []
            for job in own:
                neurons.append(job.result())
                engine.progress("Simulating neurons", chip * count + len(neurons), chips * count)
            results.append(study.chip(chip, neurons, samples, engine))
    finally:
        pool.shutdown(cancel_futures=True)
    return results
