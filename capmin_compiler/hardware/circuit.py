"""Provides the public `Circuit` class, and loads circuit files and built-in circuits."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cache
from pathlib import Path
from typing import Any, Self, cast

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.formats import CIRCUIT_KEYS
from capmin_compiler.common.records import to_json
from capmin_compiler.data.text import read_text
from capmin_compiler.hardware import neurons
from capmin_compiler.hardware.fit_range import FitRange
from capmin_compiler.hardware.keys import warn_of_units, within
from capmin_compiler.hardware.logic import LogicKeys
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit, kind_of
from capmin_compiler.hardware.tables.circuit_files import settings_in
from capmin_compiler.hardware.tables.readout_tables import load_readouts
from capmin_compiler.ops.errors import OptionError, require, suggestion
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE, MIN_ARRAY_SIZE
from capmin_compiler.ops.readout import Readout

BUILT_IN = {path.stem: path for path in sorted(neurons.NETLISTS.glob("*.toml"))}


@dataclass(frozen=True, init=False)
class Circuit:
    """Describes a neuron circuit, with the keys of a circuit file as keywords and attributes.

    The key `kind` chooses the kind of neuron. This class is only a flat view of `parts`, the
    `NeuronCircuit` that holds the keys.
    """

    parts: NeuronCircuit

    def __init__(self, *values: Any, parts: NeuronCircuit | None = None, **keys: Any) -> None:
        keys = dict(zip(CIRCUIT_KEYS[: len(values)], values, strict=True), **keys)
        object.__setattr__(self, "parts", with_keys(parts, keys))

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "parts"), name)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read a TOML file of keys, or a built-in circuit such as `sky130`."""
        return cls().with_keys(path)

    def with_keys(self, source: PathLike | Mapping[str, Any]) -> Self:
        """Return a copy of this circuit in which the keys of a file or a dict replace its own.

        If they name a `base`, they replace the keys of that circuit instead. A value outside its
        usual range gets a warning, since it may be in the wrong unit.
        """
        return type(self)(parts=_extended(self.parts, source))


def _extended(
    circuit: NeuronCircuit, source: PathLike | Mapping[str, Any], readers: tuple[Path, ...] = ()
) -> NeuronCircuit:
    """Return the circuit with the keys of `source`. `readers` are the bases read so far."""
    name = "The circuit" if isinstance(source, Mapping) else source
    path = None if isinstance(source, Mapping) else _located(source)
    text = "" if path is None else read_text(path)
    try:
        keys = dict(source) if isinstance(source, Mapping) else settings_in(text)
        if "base" in keys:
            base = _base_path(keys.pop("base"), path)
            require(base.resolve() not in readers, "Its `base` leads back to itself. Name another.")
            circuit = _extended(circuit_of(None), base, (*readers, base.resolve()))
            require(
                keys.get("kind", circuit.kind) == circuit.kind,
                f"Its `base` is a {circuit.kind} neuron, and its `kind` is not. Leave out one.",
            )
        if "table" in keys:
            keys |= _table_keys(keys.pop("table"), keys.pop("array_size", 32), path)
        changed = with_keys(circuit, keys, typed=True)
    except OptionError as error:
        raise OptionError(f"{name}: {error}") from error
    warn_of_units(changed, keys, name)
    return changed


def _table_keys(table: object, size: object, named_in: Path | None) -> dict[str, Any]:
    """Return the keys of a readout circuit for the file that its key `table` names."""
    require(
        isinstance(table, str), f'table is {table!r:.60}. Name a file, as in table = "adc.csv".'
    )
    require(
        within(size, MIN_ARRAY_SIZE, MAX_ARRAY_SIZE, whole=True),
        f"array_size is {size!r:.60}. Give the number of cells that the table is for.",
    )
    beside = (named_in.parent if named_in else Path()) / str(table)
    return readout_keys(load_readouts(beside, cast(int, size), ["every layer"])[0])


def readout_keys(readout: Readout) -> dict[str, Any]:
    """Return the keys of the circuit that has this readout's table, and its costs if it has any."""
    require(readout.odd_p_map is None, "A readout with a cost cannot have an odd_p_map.")
    rows = tuple(map(tuple, readout.p_map.tolist()))
    table = {"probabilities": rows, "values": tuple(readout.values.tolist())}
    return {"kind": "readout", **table, **readout.costs}


def _base_path(base: object, named_in: Path | None) -> Path:
    """Return the file of a `base`: one beside the file that names it, or a built-in circuit."""
    beside = (named_in.parent if named_in else Path()) / str(base)
    if isinstance(base, str) and os.path.isfile(beside):
        return beside
    hint = suggestion(str(base), BUILT_IN, f"Give {', '.join(BUILT_IN)} or a file.")
    require(str(base) in BUILT_IN, f"There is no base circuit {base!r:.60}. {hint}")
    return BUILT_IN[str(base)]


def with_keys(
    base: NeuronCircuit | None, keys: dict[str, Any], typed: bool = False
) -> NeuronCircuit:
    """Return `base` with these keys replaced, and refuse unknown keys.

    If `base` is None or the keys name another `kind`, the result starts from that kind's defaults.
    `typed` means that a user wrote the keys, which then may not include the table `spike_times_ns`.
    """
    merged = dict(keys)
    if base is not None:
        kept = base.stored_form({one.name: getattr(base, one.name) for one in fields(base)})
        merged = kept | keys if keys.get("kind", kept["kind"]) == kept["kind"] else merged
    kind = kind_of(merged)
    if kind.is_own_readout:  # it is of no use without the prices of logic to compare it with
        logic = base if base is not None and base.has_logic else built_in("sky130")
        merged = {one.name: getattr(logic, one.name) for one in fields(LogicKeys)} | merged
    known = ["kind", *(x.name for x in fields(kind) if not typed or x.name != "spike_times_ns")]
    for key in keys.keys() - known:
        listing = f"The settings of the {kind.kind} neuron are {', '.join(known)}."
        hint = suggestion(key, known, listing, str, cutoff=0.5)
        raise OptionError(f"There is no setting {key!r}. {hint}")
    return kind(**merged)


def circuit_of(source: Circuit | PathLike | None) -> NeuronCircuit:
    """Return the NeuronCircuit for a Circuit, a path or a built-in name. None gives the default."""
    if isinstance(source, Circuit):
        return source.parts
    return (Circuit() if source is None else Circuit.load(source)).parts


@cache
def built_in(name: str) -> NeuronCircuit:
    """Return the built-in circuit of this name, such as "sky130"."""
    return circuit_of(BUILT_IN[name])


def fit_for(circuit: NeuronCircuit, array_size: int) -> NeuronCircuit:
    """Return the circuit with the built-in fit whose number of cells is nearest to `array_size`.

    This applies to a built-in circuit with several fits, and to any circuit that is based on one.
    The keys that a user has changed stay as they are.
    """
    for name in BUILT_IN:
        paths = sorted((neurons.NETLISTS / "sizes").glob(f"{name}.*.toml"))
        if not paths or circuit.kind != (base := built_in(name)).kind:
            continue
        nearest = min(
            [base, *map(circuit_of, paths)],
            key=lambda fit: abs(math.log((fit.fitted_cells or 1) / array_size)),
        )
        keys = [x.name for x in fields(base) if getattr(base, x.name) != getattr(nearest, x.name)]
        kept = [key for key in keys if getattr(circuit, key) == getattr(base, key)]
        if 2 * len(kept) > len(keys):
            if "clock_pj" not in kept:  # pulse_pj is a part of it, so they change only together
                kept = [key for key in kept if key != "pulse_pj"]
            return replace(circuit, **{key: getattr(nearest, key) for key in kept})
    return circuit


def contemporary_of(circuit: NeuronCircuit, name: str) -> NeuronCircuit:
    """Return the built-in circuit `name`, in the fit that it had when `circuit` was made.

    A circuit that records no range of its fit is from before the present fits.
    """
    return built_in(name) if circuit.fitted_cells else _earlier_fits(name)[-1]


def fit_range_of(circuit: NeuronCircuit) -> FitRange:
    """Return the range that a circuit was fitted for, also if it is from before that was stored."""
    for name in BUILT_IN:
        if circuit.fitted_cells is None and circuit in _earlier_fits(name):
            return built_in(name)
    return circuit


@cache
def _earlier_fits(name: str) -> list[NeuronCircuit]:
    """Return what the built-in circuit of this name was in earlier releases."""
    paths = sorted((neurons.NETLISTS / "earlier").glob("*.toml"))
    return [circuit_of(path) for path in paths if name == path.name.partition(".")[0]]


def is_earlier_fit(keys: dict[str, Any], source: object) -> bool:
    """Return whether `source` names a built-in circuit that had these keys in an older release."""
    if not isinstance(source, str | os.PathLike) or os.path.isfile(source):
        return False
    return str(source) in BUILT_IN and keys in to_json(_earlier_fits(str(source)))


def _located(source: PathLike) -> Path:
    """Return the path of a circuit. An existing file takes priority over a built-in name."""
    return Path(source) if os.path.isfile(source) else BUILT_IN.get(str(source), Path(source))
