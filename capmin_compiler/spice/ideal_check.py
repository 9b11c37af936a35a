"""Runs a threshold neuron's netlist of ideal parts in ngspice, without and with variation."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.variation import CurrentVariation
from capmin_compiler.ops.errors import BackendError, require
from capmin_compiler.runtime.executor import available_cores
from capmin_compiler.spice.ideal_netlist import horizon_cycles, netlist, supply_netlist
from capmin_compiler.spice.ngspice import run_ngspice

Times = NDArray[np.float64]

_COPIES_PER_RUN = 125
_SECONDS_PER_RUN = 600
_ON_EDGE = 1e-3


@dataclass(frozen=True)
class SpiceCheck:
    """Holds the analytical model's and ngspice's results for one neuron setup.

    A P_map gives the probability of each reading for each level. Here a reading is the index of one
    of the setup's spike times.

    Attributes:
        model_times: When each level fires in the model, in clock cycles. A time after
            `horizon_cycles` is infinite.
        spice_times: The same times in ngspice.
        model_spikes: The reading of each level in the model, without variation.
        spice_spikes: The same readings in ngspice.
        model_p_map: The model's P_map, by [level, spike time].
        spice_p_map: The P_map from the Monte Carlo run in ngspice.
    """

    model_times: Times
    spice_times: Times
    model_spikes: NDArray[np.int64]
    spice_spikes: NDArray[np.int64]
    model_p_map: Numbers
    spice_p_map: Numbers

    @property
    def time_error(self) -> float:
        """Return the largest relative difference between the model's and ngspice's spike times."""
        fired = np.isfinite(self.model_times) & np.isfinite(self.spice_times)
        return float(np.abs(self.spice_times[fired] / self.model_times[fired] - 1).max(initial=0))


def _measure(text: str, prefix: str, count: int) -> Times:
    """Run a netlist, and return its `count` measurements <prefix>0, <prefix>1 and so on.

    A measurement that never triggers is infinite.
    """
    run = run_ngspice(text, _SECONDS_PER_RUN)
    found = np.full(count, np.nan)
    for copy in re.findall(rf"tran {prefix}(\d+) when .*failed", run.printed):
        found[int(copy)] = np.inf
    for copy, value in re.findall(rf"^{prefix}(\d+)\s*=\s*([-+.\deE]+)", run.printed, re.MULTILINE):
        found[int(copy)] = float(value)
    require(
        run.code == 0 and not np.isnan(found).any(),
        f"ngspice did not measure every spike time: {run.explanation}. Check its installation.",
        BackendError,
    )
    return found


def _simulate(text: str, copies: int, circuit: ThresholdCircuit) -> Times:
    """Return when each copy of the neuron fires, in clock cycles and including the delay."""
    return _measure(text, "t", copies) * circuit.clock_ghz * 1e9 + circuit.delay_cycles


def measured_energies_pj(setup: ThresholdSetup, circuit: ThresholdCircuit, cycles: Times) -> Times:
    """Return the supply energy of a read of each level, where level i lasts `cycles[i]` cycles.

    The energy is that of the array and of the replica cells that set the offset current.
    """
    charges = _measure(supply_netlist(setup, circuit, cycles.tolist()), "q", len(cycles))
    return -charges * circuit.v0_v * 1e12


def check_neuron(
    setup: ThresholdSetup,
    circuit: ThresholdCircuit,
    current_variation: CurrentVariation,
    name: str,
    progress: Progress = silent,
) -> SpiceCheck:
    """Simulate every level once without variation, and in a Monte Carlo run with it."""
    levels = range(len(setup.currents))
    samples = current_variation.monte_carlo or 1
    nominal = netlist(setup, circuit, levels, CurrentVariation(), name)
    spice = _simulate(nominal, len(levels), circuit)
    model = np.where(setup.crossings < horizon_cycles(setup), setup.crossings, np.inf)
    # The smallest capacitor puts crossings exactly on clock edges, where ngspice's rounding would
    # pick the side. There, a time that agrees with the model counts as on the edge.
    with np.errstate(invalid="ignore"):
        on_edge = np.isclose(model, np.rint(model), rtol=1e-9) & (
            np.abs(spice / model - 1) < _ON_EDGE
        )
    settled = np.where(on_edge, model, spice)

    times = np.repeat(settled[:, None], samples, axis=1)
    varying = np.flatnonzero(setup.deviations(current_variation)).tolist()
    runs = [(level, first) for level in varying for first in range(0, samples, _COPIES_PER_RUN)]

    def run(number: int) -> None:
        level, first = runs[number]
        copies = min(_COPIES_PER_RUN, samples - first)
        seeded = replace(
            current_variation,
            seed=int(np.random.default_rng([current_variation.seed, number]).integers(2**30)),
        )
        text = netlist(setup, circuit, [level] * copies, seeded, name)
        times[level, first : first + copies] = _simulate(text, copies, circuit)

    executor = ThreadPoolExecutor(available_cores())
    try:
        for done, _ in enumerate(executor.map(run, range(len(runs))), 1):
            progress(f"ngspice, {name}", done, len(runs))
    finally:
        executor.shutdown(cancel_futures=True)
    return SpiceCheck(
        model_times=model,
        spice_times=spice,
        model_spikes=setup.spikes_of(setup.crossings),
        spice_spikes=setup.spikes_of(settled),
        model_p_map=ThresholdCircuit().p_map(setup, replace(current_variation, monte_carlo=None)),
        spice_p_map=setup.count(times),
    )
