"""The history of the stored records: one migration for each format version.

Lowered models and studies hold the same records, and count their versions alike. A migration lists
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
"""Those of version 2, in the order of its files and of `Circuit`'s positional arguments."""

COST_KEYS = (
    *("charge_cycles", "capacitance_pf", "latency_ns", "energy_pj", "energy_per_inference_pj"),
    *("baseline_capacitance_pf", "baseline_latency_ns", "baseline_energy_pj", "sub_macs"),
)
"""What a lowered file holds of its costs. Only earlier releases read them."""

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
_MIGRATIONS = {2: _TO_VERSION_2, 3: _TO_VERSION_3}

NEWEST_VERSION = max(_MIGRATIONS)


def _records(name: str, data: Any) -> list[tuple[str, dict[str, Any]]]:
    """All records in plain data, each by the key that it stands under."""
    if isinstance(data, list):
        return [found for item in data if isinstance(item, dict) for found in _records(name, item)]
    if not isinstance(data, dict):
        return []
    return [(name, data), *(found for key in data for found in _records(key, data[key]))]


def upgrade(name: str, data: Any, version: int) -> Any:
    """Fill in, in place, what a file of this version leaves out.

    From version 3 on that is nothing. Version 2 left its own keys out too, where it could.
    """
    for record, values in _records(name, data) if version < 3 else ():
        for added in _MIGRATIONS.values():
            values.update(added.get(record, {}) | values)
    return data


def without_implied(name: str, data: Any) -> tuple[int, Any]:
    """The oldest version that can hold the data, and the data without what older files imply."""
    oldest, lean = 1, copy.deepcopy(data)
    for record, values in _records(name, lean):
        for version, added in _MIGRATIONS.items():
            for key in added.get(record, {}).keys() & values.keys():
                if values[key] == added[record][key]:
                    del values[key]
                else:
                    oldest = max(oldest, version)
    return oldest, lean


def as_stored(name: str, data: Any) -> tuple[int, Any]:
    """In the oldest version that can hold it, so that older releases open all that they can."""
    version, lean = without_implied(name, data)
    return version, lean if version < 3 else data


EARLIER_FITS: dict[str, list[dict[str, Any]]] = {
    "sky130": [
        {"i_on_ua": 98.16, "parasitic_pf": 0.03145, "delay_ps": 118.4, "neurons": 8}
        | {"chip_current_sigma": 0.1135, "cell_sigma": 0.02783, "comparator_sigma_mv": 17.88}
        | {"trim": "reference", "trim_range": 0.8, "trim_bits": 7, "drive": "direct"}
        | {"comparator_uw": 561.4, "reset_pj": 0.2118, "neuron_um2": 96.66}
    ]
}
"""What released studies hold under the name of a built-in circuit."""
