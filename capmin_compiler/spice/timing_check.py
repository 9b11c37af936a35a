"""Checks a lowered model's neurons in ngspice, and writes their netlists and P_maps.

A P_map gives the probability of each reading for each level (the number of matching cells).
"""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from capmin_compiler.common.files import PathLike, check_output, write_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.tables.readout_tables import to_csv, to_npy
from capmin_compiler.hardware.variation import MONTE_CARLO_SAMPLES, CurrentVariation
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.errors import ModelError
from capmin_compiler.ops.readout import Readout
from capmin_compiler.spice.ideal_check import (
    SpiceCheck,
    check_neuron,
    measured_energies_pj,
)
from capmin_compiler.spice.ideal_netlist import netlist

_ASSUMED_SIGMA = 0.05

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LevelCheck:
    """Compares the analytical model with ngspice for one level.

    Attributes:
        level: The number of matching cells.
        model_ns: The model's spike time, or None if the level does not fire in time.
        spice_ns: The same time in ngspice.
        model_reading: The value that the model reads for this level, without variation.
        spice_reading: The same value in ngspice.
        model_diagonal: The model's probability of `model_reading` under variation.
        spice_diagonal: The probability of `model_reading` in ngspice's Monte Carlo run.
    """

    level: int
    model_ns: float | None
    spice_ns: float | None
    model_reading: float
    spice_reading: float
    model_diagonal: float
    spice_diagonal: float


@dataclass(frozen=True)
class LayerCheck:
    """Compares the analytical model with ngspice for one layer.

    Attributes:
        name: The name of the layer.
        levels: The comparison for each level.
        time_error: The largest relative difference between the two spike times of a level.
        readings_agree: Whether both give the same reading for every level, without variation.
        p_map_difference: The largest absolute difference between the two P_maps.
        model_array_energy_pj: The array's mean energy for a read, in the model.
        spice_array_energy_pj: The same energy in ngspice.
    """

    name: str
    levels: list[LevelCheck]
    time_error: float
    readings_agree: bool
    p_map_difference: float
    model_array_energy_pj: float
    spice_array_energy_pj: float


@dataclass(frozen=True)
class TimingCheck:
    """Holds the result of `check_timing`.

    Attributes:
        sigma: The relative standard deviation of the currents in the Monte Carlo run.
        samples: The number of Monte Carlo samples for each level.
        layers: How ngspice and the model compare in each layer.
        files: The netlists and P_maps that were written.
    """

    sigma: float
    samples: int
    layers: list[LayerCheck]
    files: list[Path]

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc spice --json` prints."""
        return asdict(self) | {"files": list(map(str, self.files))}


def _summary(
    model: LoweredModel,
    circuit: ThresholdCircuit,
    index: int,
    setup: ThresholdSetup,
    check: SpiceCheck,
) -> LayerCheck:
    """Return the comparison for layer `index`, for which this also simulates the array's energy."""
    histogram = model.layers[index].histogram
    lengths = circuit.read_lengths(setup, model.costs.latency_ns or 0)
    by_level = (
        circuit.array_energies_pj(setup, lengths),
        measured_energies_pj(setup, circuit, lengths),
    )
    energies = (float(found @ histogram) for found in by_level)

    def nanoseconds(cycles: float) -> float | None:
        return float(cycles / circuit.clock_ghz) if np.isfinite(cycles) else None

    levels = [
        LevelCheck(
            level,
            *(nanoseconds(check.model_times[level]), nanoseconds(check.spice_times[level])),
            *(setup.values[spike], setup.values[check.spice_spikes[level]]),
            *(float(check.model_p_map[level, spike]), float(check.spice_p_map[level, spike])),
        )
        for level, spike in enumerate(check.model_spikes)
    ]
    agree = bool(np.array_equal(check.model_spikes, check.spice_spikes))
    difference = float(np.abs(check.model_p_map - check.spice_p_map).max())
    return LayerCheck(
        model.layers[index].name, levels, check.time_error, agree, difference, *energies
    )


def _check_layers(
    model: LoweredModel,
    indices: Sequence[int],
    folder: Path,
    current_variation: CurrentVariation,
    progress: Progress,
) -> tuple[list[LayerCheck], list[Path]]:
    """Return the checks and the files written. Layers with the same set-up are simulated once."""
    circuit = model.design.circuit
    checks = dict[ThresholdSetup, SpiceCheck]()
    if not isinstance(circuit, ThresholdCircuit):
        raise ModelError(f"{model.name}: the {circuit.kind} neuron times no spikes. Add --pdk.")
    summaries = []
    readouts = []
    files = dict[Path, str | bytes]()
    for index in indices:
        name = model.layers[index].name
        setup = model.layers[index].setup
        if not (isinstance(setup, ThresholdSetup) and circuit.describes_its_parts):
            raise ModelError(
                f"{model.name}: a --mapping or --spike-times says nothing of the circuit's parts."
                " Compile with a --method alone."
            )
        if setup not in checks:
            checks[setup] = check_neuron(setup, circuit, current_variation, name, progress)
        summaries.append(_summary(model, circuit, index, setup, checks[setup]))
        readouts.append(Readout(checks[setup].spice_p_map, setup.values))
        levels = range(len(setup.currents))
        files[folder / f"layer-{index}.cir"] = netlist(
            setup, circuit, levels, CurrentVariation(), name
        )
        files[folder / f"p_map-{index}.csv"] = to_csv(readouts[-1])
    if all(readout.reads_levels for readout in readouts):
        files[folder / "p_map.npy"] = to_npy(readouts)
    for path in files:
        check_output(path, [model.name])
    for path, content in files.items():
        write_file(path, content)
    return summaries, list(files)


def check_timing(
    lowered: LoweredModel | ModelSource,
    out: PathLike,
    *,
    layer: str | None = None,
    sigma: float | None = None,
    samples: int = MONTE_CARLO_SAMPLES,
    seed: int = 0,
    progress: Progress = silent,
) -> TimingCheck:
    """Check a design's spike times, P_maps and energy against an ideal netlist in ngspice.

    The netlists and P_maps go into the folder `out`. The options are the flags of `capminc spice`.
    """
    model = LoweredModel.of(lowered)
    method = model.design.options.method
    chosen_sigma = (method.sigma or _ASSUMED_SIGMA) if sigma is None else sigma
    current_variation = CurrentVariation(chosen_sigma, method.offset_sigma, samples, seed)
    layers, files = _check_layers(
        model, model.layer_indices(layer), Path(out), current_variation, progress
    )
    if sigma is None and not method.sigma:
        _log.info(
            "The model has no variation, so the Monte Carlo run assumes σ = %g.",
            current_variation.sigma,
        )
    return TimingCheck(current_variation.sigma, samples, layers, files)
