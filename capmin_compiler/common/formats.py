"""Converts stored records between format versions, with one migration for each version.

Lowered models and sweeps hold the same records, and share their version numbers. A migration lists
the keys that its version added to each record, with the value that an older file implies.
"""

import copy
from typing import Any

CIRCUIT_KEYS = (
    *("v0_v", "vth_v", "i_on_ua", "clock_ghz", "capacitance_pf", "currents_ua", "parasitic_pf"),
    *("delay_ps", "chip_current_sigma", "chip_capacitance_sigma", "chip_offset_sigma"),
    *("cell_sigma", "comparator_sigma_mv", "jitter_ps", "neurons", "trim", "trim_range"),
    *("trim_bits", "comparator_uw", "reset_pj", "digital_pj", "capacitor_ff_per_um2"),
    *("neuron_um2", "drive", "spike_times_ns"),
)
"""The circuit keys of version 2, in the order of its files and of `Circuit`'s arguments."""

COST_KEYS = (
    *("charge_cycles", "capacitance_pf", "latency_ns", "energy_pj", "energy_per_inference_pj"),
    *("baseline_capacitance_pf", "baseline_latency_ns", "baseline_energy_pj", "sub_macs"),
)
"""The costs that are written into a lowered file. Only earlier releases read them."""

_TO_VERSION_2: dict[str, dict[str, Any]] = {
    "design": dict.fromkeys(("retraining", "classes", "score", "label_column")),
    "grid": {"binary_input": False, "batch_axis": None, "calibrate": False},
    "options": {"binary_input": False}
    | dict.fromkeys(("batch_axis", "target_yield", "minimise", "read_cycles")),
    "circuit": dict.fromkeys(CIRCUIT_KEYS[6:], 0.0)
    | dict.fromkeys(("neurons", "trim", "trim_range", "trim_bits", "drive", "spike_times_ns"))
    | {"capacitor_ff_per_um2": 2.0},
    "preprocessing": {"input_range": None, "bgr": False, "values": None},
    "layers": {"array": None},
    "neuron": {"delay_cycles": 0.0, "trim": 0, "stretch": 1.0, "read_cycles": None},
    "search": {"minimised": "capacitance", "chips": 0, "good_chips": 0}
    | dict.fromkeys(("target_yield", "unclipped_accuracy")),
}
_TO_VERSION_3: dict[str, dict[str, Any]] = {
    "design": {"draws_in_strips": False, "measure": None},
    "retraining": {"start_merit": None},
    "grid": dict.fromkeys(("alternate", "temperature", "supply")),
    "options": dict.fromkeys(("alternate", "temperature", "supply")),
    "circuit": {"kind": "threshold", "alternate": False, "pattern_sigma": 0.0}
    | dict.fromkeys(("stuck_on_share", "stuck_off_share", "weight_flip_share"), 0.0)
    | dict.fromkeys(("reset_ns", "reset_pj_per_pf", "row_pj", "clock_pj"), 0.0)
    | dict.fromkeys(("current_per_celsius", "current_per_supply"))
    | dict.fromkeys(("delay_per_celsius", "delay_per_supply"), 0.0)
    | dict.fromkeys(("xnor_pj", "adder_pj", "flip_flop_pj", "toggle_pj", "adder_ps"))
    | dict.fromkeys(("low_supply_v", "low_supply_share", "xnor_um2", "adder_um2"))
    | {"activity_exponent": 1.0, "input_bits": 8, "weight_bits": 8},
    "preprocessing": {"binary_inputs": None},
    "layers": {"activity": None},
    "skipped": {"work": None},
}
_TO_VERSION_4: dict[str, dict[str, Any]] = {
    "point": {"one_class": None},
    "design": {"accelerator": None, "quantised_inputs": [], "holds_its_source": True, "split": []},
    "grid": {"accelerator": None, "input_bits": None, "bit_serial": None},
    "options": {"input_bits": None, "bit_serial": None},
    "retraining": {"reference_inputs": None, "rounded_accuracy": None},
    "circuit": {"pulse_pj": 0.0, "low_supply_adder_ps": None}
    | dict.fromkeys(("fitted_cells", "fitted_celsius", "fitted_supply")),
    "readout circuit": {"values": None},
    "race circuit": dict.fromkeys(("comparator_tie_pj", "comparator_idle_pj"), 0.0),
    "layers": dict.fromkeys(("inputs", "density", "unpadded", "plane")) | {"by_sum": False},
    "work": dict.fromkeys(("input_bits", "weight_bits", "channels", "inputs", "outputs"))
    | {"weights": None, "low_bit": False},
}
MIGRATIONS = {2: _TO_VERSION_2, 3: _TO_VERSION_3, 4: _TO_VERSION_4}

_FIRST_COMPLETE_VERSION = 3
"""The first format version whose files spell out every key that the version has.

A file of version 2 leaves out each key that has its implied value, so reading it fills those in.
"""


def newest_version() -> int:
    """Return the newest format version that this release reads and writes."""
    return max(MIGRATIONS)


def _records(name: str, data: Any) -> list[tuple[str, dict[str, Any]]]:
    """Return every dict nested in `data`, each with the key that it is stored under.

    A circuit is listed a second time under its kind, such as "race circuit".
    """
    if isinstance(data, list):
        return [found for item in data if isinstance(item, dict) for found in _records(name, item)]
    if not isinstance(data, dict):
        return []
    names = [name, f"{data.get('kind')} circuit"] if name == "circuit" else [name]
    return [
        *((one, data) for one in names),
        *(found for key in data for found in _records(key, data[key])),
    ]


def upgrade(name: str, data: Any, version: int) -> Any:
    """Add, in place, the keys that a file of this version lacks, with the values that it implies.

    `name` is the key that `data` is stored under, such as "design".
    """
    complete_up_to = version if version >= _FIRST_COMPLETE_VERSION else 1
    for record, values in _records(name, data):
        for added_in, added in MIGRATIONS.items():
            if added_in > complete_up_to:
                values.update(added.get(record, {}) | values)
    return data


def without_implied(name: str, data: Any, after_version: int = 1) -> tuple[int, Any]:
    """Return the oldest version that can hold `data`, and a copy without its implied values.

    Only keys that were added after `after_version` are removed.
    """
    oldest = 1
    lean = copy.deepcopy(data)
    for record, values in _records(name, lean):
        for added_in, added in MIGRATIONS.items():
            for key in added.get(record, {}).keys() & values.keys():
                if values[key] != added[record][key]:
                    oldest = max(oldest, added_in)
                elif added_in > after_version:
                    del values[key]
    return oldest, lean


def as_stored(name: str, data: Any) -> tuple[int, Any]:
    """Return the oldest version that can hold `data`, and the data as that version stores it.

    Writing the oldest version lets older releases open every file that they can understand.
    """
    version, lean = without_implied(name, data)
    if version < _FIRST_COMPLETE_VERSION:
        return version, lean
    return without_implied(name, data, after_version=version)
