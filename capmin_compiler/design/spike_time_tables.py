"""This module puts a user's `--spike-times` table into the circuit, and checks that it fits."""

import warnings

import numpy as np

from capmin_compiler.common.files import PathLike
from capmin_compiler.hardware.circuit import with_keys
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.tables.spike_tables import SpikeTable
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import CapminWarning, OptionError, require

_SLOW_CYCLES = 2000
_RARE = 0.01
_COMMON = 0.25


def circuit_with(table: SpikeTable, circuit: NeuronCircuit, path: PathLike) -> NeuronCircuit:
    """Return the circuit with the table's spike times, after checking them against its clock.

    Times that look like another unit give an error or a warning. `path` is for those messages.
    """
    if not isinstance(circuit, ThresholdCircuit):
        raise OptionError(f"{path}: the {circuit.kind} neuron has no spike times. Leave one out.")
    times = [time for row in table.times_ns for time in row if time is not None]
    message = (
        f"{path}: its spike times are about {np.median(times):.3g} ns, beside a clock cycle of"
        f" {1 / circuit.clock_ghz:g} ns, so the unit looks wrong. Check the column's suffix and"
        " clock_ghz."
    )
    require(max(times) * circuit.clock_ghz >= 1 and max(times) < 1e9, message)
    if np.median(times) * circuit.clock_ghz > _SLOW_CYCLES:
        warnings.warn(message, CapminWarning, stacklevel=2)
    try:
        return with_keys(circuit, {"spike_times_ns": table.times_ns})
    except OptionError as error:
        raise OptionError(f"{path}: {error}") from error


def check_coverage(table: SpikeTable, model: LoweredModel, path: PathLike) -> None:
    """Check that the levels which the table lacks are rare, since their times are interpolated.

    Warn if they make up more than 1% of a layer's reads. Refuse the table if more than 25% of a
    layer's reads lie outside the range of its levels.
    """
    histograms = np.array([layer.histogram for layer in model.layers])
    listed = np.setdiff1d(np.arange(histograms.shape[1]), table.missing)
    share = histograms[:, list(table.missing)].sum(axis=1).max()
    outside = 1 - histograms[:, listed[0] : listed[-1] + 1].sum(axis=1).min()
    lack = (
        f"{path} lacks the levels {', '.join(map(str, table.missing[:40]))}, which make up"
        f" {share:.1%} of a layer's sub-MACs."
    )
    require(outside <= _COMMON, f"{lack} Add rows for them, or mend --array-size.")
    if share > _RARE:
        warnings.warn(f"{lack} Their times are interpolated.", CapminWarning, stacklevel=2)
