"""Scores a design on chips whose neurons are simulated as transistors in ngspice.

The chip population and the evaluator are those of any other run. Only the source of chips differs.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from capmin_compiler.common.files import PathLike, write_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.costs.summary import baseline_circuit
from capmin_compiler.data.sources import DataSource
from capmin_compiler.hardware.accelerator import AcceleratorSource
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.errors import CapminWarning, ModelError, require
from capmin_compiler.options import (
    DEFAULT_BUDGET,
    DataOptions,
    EngineOptions,
    Scenario,
    check_budget,
)
from capmin_compiler.simulation.diagnosis import check_if_implausible
from capmin_compiler.simulation.evaluation import Evaluation
from capmin_compiler.simulation.job import Job
from capmin_compiler.simulation.population import ChipPopulation
from capmin_compiler.simulation.reference import evaluator_for, reference_of
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import PARTS
from capmin_compiler.spice.testbench import SimulationPool, TransferCurve
from capmin_compiler.spice.testbenches import testbench_for
from capmin_compiler.spice.testbenches.threshold import ThresholdTestbench
from capmin_compiler.spice.transistor_chip import SpiceChipFactory, TransistorChip


@dataclass(frozen=True)
class TransistorStudy:
    """Holds the result of `simulate_transistors`.

    Attributes:
        evaluation: The accuracy of each chip, the loss and the yield.
        process: The name of the process.
        corners: The process corner of each chip.
        energies_pj: The energy of a mean read in ngspice, by [chip, condition, part].
        model_pj: The energy that the fitted circuit gives for that read.
        baseline_pj: The energy of a read of the baseline neuron (k = a) in ngspice, or None if
            the process has no template for it.
        cycle_ns: The time from one read to the next.
        residue_mv: The highest voltage that a reset left on a membrane capacitor.
    """

    evaluation: Evaluation
    process: str
    corners: list[str]
    energies_pj: Numbers
    model_pj: float | None
    baseline_pj: float | None
    cycle_ns: float
    residue_mv: float

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc spice --pdk --json` prints."""
        result = self.evaluation.to_json()
        energies = self.energies_pj.sum(axis=2)
        for condition, own in zip(result["conditions"], energies.T, strict=True):
            condition["supply_energies_pj"] = own.tolist()
        by_part = self.energies_pj.mean(axis=(0, 1)).tolist()
        return result | {
            "corners": self.corners,
            "supply_energy_pj": float(energies.mean()),
            "supply_energies_pj": energies.mean(axis=1).tolist(),
            "supply_energy_parts_pj": dict(zip(PARTS, by_part, strict=True)),
            "model_supply_energy_pj": self.model_pj,
            "baseline_supply_energy_pj": self.baseline_pj,
            "cycle_ns": self.cycle_ns,
            "residue_mv": self.residue_mv,
        }


def _check_buildable(model: LoweredModel) -> None:
    """Raise a ModelError if the design has no known circuit that could be simulated."""
    design = model.design
    require(
        not design.from_mapping and design.circuit.describes_its_parts,
        f"{model.name}: a --mapping or --spike-times says nothing of the circuit's parts. Compile"
        " with --circuit sky130.",
        ModelError,
    )
    require(
        not (design.options.lacks_a_circuit and design.options.method.chosen_drive == "paper"),
        f"{model.name}: no circuit is known for the paper drive, so there is none to simulate."
        " Compile with --drive direct or offset.",
        ModelError,
    )


def _by_level(curve: TransferCurve, size: int, by_sum: bool) -> Numbers:
    """Return the energy of a read, by [level, part of the circuit].

    Levels that were not simulated are interpolated. Outside the simulated range, they take the
    nearest simulated value.
    """
    rows = sorted(curve.reads)
    means = np.array([np.mean([x.energies_pj for x in curve.reads[row]], axis=0) for row in rows])
    levels = np.arange(size + 1) * (1 + by_sum)
    return np.array([np.interp(levels, rows, part) for part in means.T]).T


def _energies_pj(chip: TransistorChip, model: LoweredModel) -> Numbers:
    """Return the mean energy of a read (one sub-MAC) over all layers, by [condition, part]."""
    size = model.design.options.array_size
    weights = [layer.sub_macs or 1 for layer in model.layers]
    tables = [
        np.mean([_by_level(x, size, chip.by_sum) for x in one], axis=0) for one in chip.curves
    ]
    by_layer = np.reshape(tables, (len(weights), -1, *tables[0].shape))
    found = [np.array(r.histogram) @ x for r, x in zip(model.layers, by_layer, strict=True)]
    return np.asarray(np.average(found, axis=0, weights=weights))


def _spike_times_csv(curves: Sequence[TransferCurve]) -> str:
    """Return CSV text with each neuron's spike time in its first read of each simulated level."""
    lines = ["sample,level,spike_time_ns"]
    for number, curve in enumerate(curves):
        for level, (read, *_) in sorted(curve.reads.items()):
            lines.append(
                f"{number},{level},{'failed' if read.spike_ns is None else f'{read.spike_ns:.5g}'}"
            )
    return "\n".join(lines) + "\n"


def _baseline_pj(model: LoweredModel, pool: SimulationPool) -> float | None:
    """Return the energy of a read of the baseline neuron, or None if it cannot be simulated.

    The baseline is the paper's threshold neuron. The template of another kind of neuron has other
    subcircuits, and only SKY130 has a default template for the threshold neuron.
    """
    circuit = model.design.circuit
    size = model.design.options.array_size
    if circuit.kind != ThresholdTestbench.kind:
        if pool.process.sky130 is None:
            return None
        process = Process.of_sky130(pool.process.sky130, ThresholdTestbench.template.read_text())
        pool = replace(pool, process=process, folder=pool.folder / "baseline")
    return ThresholdTestbench(baseline_circuit(circuit), size, pool).baseline_pj(
        model.summed_histogram()
    )


def _warn_of(curves: Sequence[TransferCurve], residue_mv: float, folder: Path) -> None:
    """Warn about incomplete resets, undecided latches, and cache files in an older format."""
    messages = []
    if moved := sum(curve.moved for curve in curves):
        messages.append(
            f"The reset leaves up to {residue_mv:.0f} mV on a membrane, which moves {moved} of the"
            " simulated readings. Raise reset_ns in the circuit."
        )
    if undecided := sum(curve.undecided for curve in curves):
        messages.append(
            f"In {undecided} simulated reads the latch had not reached half the supply, and was"
            " taken as it leant. Raise latch_ns in the circuit."
        )
    if late := sum(curve.late for curve in curves):
        messages.append(
            f"In {late} simulated reads the rows' pulse had not ended when the latch started."
            " Raise charge_ns in the circuit."
        )
    if any(folder.glob("chip-*/neuron-?.json")):
        messages.append(
            f"{folder} also holds neurons of version 1, whose reads each began on an empty"
            " capacitor. They are left as they are, and were simulated anew in steady state."
        )
    for message in messages:
        warnings.warn(message, CapminWarning, stacklevel=3)


def simulate_transistors(
    lowered: LoweredModel | ModelSource,
    data: DataSource,
    out: PathLike,
    *,
    pdk: PathLike = "sky130",
    accelerator: AcceleratorSource | None = None,
    chips: int = 3,
    budget: float = DEFAULT_BUDGET,
    temperature: ArrayLike | None = None,
    supply: ArrayLike | None = None,
    seed: int = 0,
    limit: int | None = None,
    pdk_root: PathLike | None = None,
    template: PathLike | None = None,
    threads: int | None = None,
    progress: Progress = silent,
) -> TransistorStudy:
    """Build chips from a process's transistor models, and score a design on each of them.

    Chips are calibrated if the neuron allows it. Every read is stored in the folder `out`, and is
    not simulated again. The options are the flags of `capminc spice --pdk`.
    """
    require(chips >= 1 and seed >= 0, "--chips must be at least 1, and --seed not negative.")
    check_budget(budget)
    placed = LoweredModel.of(lowered).placed_on(accelerator)
    job = Job.open(placed, DataOptions(), EngineOptions(threads=threads), progress)
    model = job.model
    circuit = model.design.circuit
    _check_buildable(model)
    scenario = Scenario(seed=seed, repeats=chips, calibrate=circuit.can_be_calibrated)
    scenario = scenario.with_keywords(temperature=temperature, supply=supply)
    kind = testbench_for(circuit)
    process = Process.open(pdk, pdk_root, template, kind.template, kind.parts)

    samples = job.samples(data, "test", limit).cached()
    engine = job.engine().with_prefix_cache()
    evaluator = evaluator_for(model, samples, engine)
    reference = reference_of(model, evaluator)
    check_if_implausible(reference.accuracy, model, samples, engine, refuse=True)

    pool = SimulationPool(process, Path(out), threads, progress)
    testbench = kind(circuit, model.design.options.array_size, pool, model.design.accelerator)
    cycle_ns = testbench.prepare(model.setups)
    with SpiceChipFactory(testbench, seed) as factory:
        evaluation = evaluator.evaluate(ChipPopulation(model, scenario, chip_factory=factory))
    for number, chip in enumerate(factory.chips if not testbench.by_sum else ()):
        for layer, curves in enumerate(chip.curves[:: len(scenario.conditions)]):
            write_file(
                pool.folder / f"chip-{number}/spike-times-{layer}.csv", _spike_times_csv(curves)
            )
    curves = [curve for chip in factory.chips for one in chip.curves for curve in one]
    residue_mv = max(x.residue_mv for one in curves for reads in one.reads.values() for x in reads)
    _warn_of(curves, residue_mv, pool.folder)
    return TransistorStudy(
        evaluation=evaluation.against(reference, budget),
        process=process.name,
        corners=[chip.corner for chip in factory.chips],
        energies_pj=np.array([_energies_pj(chip, model) for chip in factory.chips]),
        model_pj=model.costs.supply_energy_pj,
        baseline_pj=_baseline_pj(model, pool),
        cycle_ns=cycle_ns,
        residue_mv=residue_mv,
    )
