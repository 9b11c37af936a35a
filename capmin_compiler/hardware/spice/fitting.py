"""Fits the circuit model to the transistors, which is where `--circuit sky130` comes from."""

import math
import shutil
import tempfile
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.hardware.clock import latch
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.spice.bench import Bench, Process, Read
from capmin_compiler.hardware.spice.models import CORNERS
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.runtime.executor import available_cores

CHOSEN = ThresholdCircuit(neurons=8, trim="reference", trim_range=0.8, trim_bits=7, drive="direct")
"""What is decided and not measured. A bank that covered the corners would double the capacitor."""

MISMATCHED_NEURONS = 32

_SIZE = 32
_CELLS = (8, 12, 16, 20, 24)
_CAPACITANCES_PF = (2.2, 8.8)
"""The first is about that of a one-cycle read, and the comparator's delay is fitted there."""

_CORNER_SIGMAS = 3.0
_TRANSISTOR_UM2 = 1.0
"""Of area for each micrometre of width, which is an estimate: nothing was laid out."""

_WIDTH_UM = _SIZE * 4 * 0.42 + 36.3 + 6.6
"""Of the default template's cells, comparator and reset switch."""


@dataclass(frozen=True)
class CornerFit:
    """The largest relative errors of `circuit`, from 8 to 24 cells on both capacitors."""

    corner: str
    circuit: ThresholdCircuit
    crossing_error: float
    spike_error: float
    energy_error: float


def _reads(
    folder: Path, process: Process, capacitance_pf: float, cells: Sequence[int]
) -> list[Read]:
    """Each lasts until its own latching edge, as in a design."""
    path = folder / f"{process.corner}-{process.seed}-{capacitance_pf:g}.cir"
    with Bench(path, process, CHOSEN, _SIZE, capacitance_pf) as bench:
        windows = [
            2.2 * CHOSEN.charge_cycles(capacitance_pf) / n / CHOSEN.clock_ghz + 0.6 for n in cells
        ]
        reads = [bench.read(_SIZE - n, 0, w, w) for n, w in zip(cells, windows, strict=True)]
    require(
        all(math.isfinite(read.crossing_ns + read.spike_ns) for read in reads),
        f"At {process.corner}, the neuron does not fire in time. Its netlist is kept as {path};"
        " check the template.",
        BackendError,
    )
    return reads


def _relative_fit(columns: Sequence[Numbers], measured: Numbers) -> Numbers:
    scaled = np.stack(columns, axis=1) / measured[:, None]
    return np.asarray(np.linalg.lstsq(scaled, np.ones(len(measured)))[0], np.float64)


def fit_corner(folder: Path, process: Process) -> CornerFit:
    reads = [read for pf in _CAPACITANCES_PF for read in _reads(folder, process, pf, _CELLS)]
    crossings, spikes, array, comparator = np.array([list(vars(read).values()) for read in reads]).T
    cells, farads = np.tile(_CELLS, 2).astype(float), np.repeat(_CAPACITANCES_PF, len(_CELLS))
    per_pf, rest = _relative_fit([farads / cells, 1 / cells], crossings)
    modelled = (per_pf * farads + rest) / cells
    delay = float(np.mean((spikes - modelled)[: len(_CELLS)]))
    cycles = latch(spikes * CHOSEN.clock_ghz).astype(float)
    per_ns, per_read = _relative_fit([cycles / CHOSEN.clock_ghz, np.ones(len(cycles))], comparator)
    circuit = replace(
        CHOSEN,
        i_on_ua=CHOSEN.i_on_ua * CHOSEN.cycles_per_pf / CHOSEN.clock_ghz / per_pf,
        parasitic_pf=max(0.0, rest / per_pf),
        delay_ps=max(0.0, 1e3 * delay),
        comparator_uw=max(0.0, 1e3 * per_ns),
        reset_pj=max(0.0, per_read),
    )
    energies = circuit.comparator_uw * cycles / circuit.clock_ghz / 1e3 + circuit.reset_pj
    for index, (n, pf) in enumerate(zip(cells, farads, strict=True)):
        neuron = NeuronSetup(circuit.charge_cycles(pf), (n,), 0.0, (1,), (0.0,))
        energies[index] += circuit.array_energies_pj(neuron, cycles[index : index + 1])[0]
    pairs = ((modelled, crossings), (modelled + delay, spikes), (energies, array + comparator))
    errors = (float(np.abs(model / measured - 1).max()) for model, measured in pairs)
    return CornerFit(process.corner, circuit, *errors)


def characterise(
    process: Process, progress: Progress = silent
) -> tuple[ThresholdCircuit, list[CornerFit]]:
    """The typical corner's circuit, with the spread of the corners and of mismatched neurons."""
    folder, middle = Path(tempfile.mkdtemp(prefix="capminc-")), _SIZE // 2
    with ThreadPoolExecutor(available_cores()) as pool:
        fitting = [pool.submit(fit_corner, folder, replace(process, corner=c)) for c in CORNERS]
        # Seeds that no simulated chip has, so that none of them plays a part in a design.
        seeds = range(2**30, 2**30 + MISMATCHED_NEURONS)
        drawing = [
            pool.submit(_reads, folder, replace(process, seed=s), _CAPACITANCES_PF[0], [middle])
            for s in seeds
        ]
        jobs: list[Future[Any]] = [*fitting, *drawing]
        for done, job in enumerate(jobs, 1):
            job.result()
            progress("Characterising", done, len(jobs))
    shutil.rmtree(folder)  # after a failure it stays, with the netlist
    fits, reads = [job.result() for job in fitting], [job.result()[0] for job in drawing]
    typical = fits[0].circuit
    crossings, spikes = np.array([(read.crossing_ns, read.spike_ns) for read in reads]).T
    per_mv = replace(typical, comparator_sigma_mv=1.0).threshold_sigma
    widest = max(abs(fit.circuit.i_on_ua / typical.i_on_ua - 1) for fit in fits)
    circuit = replace(
        typical,
        chip_current_sigma=widest / _CORNER_SIGMAS,
        cell_sigma=float(crossings.std(ddof=1) / crossings.mean() * math.sqrt(middle)),
        comparator_sigma_mv=float((spikes - crossings).std(ddof=1) / crossings.mean() / per_mv),
        neuron_um2=_TRANSISTOR_UM2 * _WIDTH_UM,
    )
    return circuit, fits
