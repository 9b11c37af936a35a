"""Stores a sweep in a folder: its identity, its histograms, and a file for each finished point.

The identity is everything that the results depend on: the model, the data, the circuit and the
options. A sweep can be resumed only with the same identity.
"""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import write_file
from capmin_compiler.common.formats import newest_version, upgrade, without_implied
from capmin_compiler.common.keywords import names_of
from capmin_compiler.common.records import Record, parse, to_json
from capmin_compiler.design.budget_check import Verdict
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.methods.exact import Exact
from capmin_compiler.model.metadata import StoredLayer
from capmin_compiler.ops.errors import OptionError, OutputError, first_line, require
from capmin_compiler.options import CompileOptions, stored_alternation
from capmin_compiler.sweeps.points import Measurement, Point

RESULT_NAMES = ("results.csv", "results.json", "report.html")
POINT_LISTS = (
    *("methods", "levels", "merge_from", "merges", "sigma", "array_size", "drive"),
    *("charge_cycles", "offset_sigma"),
)
"""The settings that may differ on resuming, because they select points and change no result."""


@dataclass(frozen=True)
class Profile:
    """Holds what profiling measured at one array size.

    Attributes:
        samples: The number of samples that were profiled.
        layers: Each layer's record, with its level histogram.
    """

    samples: int
    layers: tuple[StoredLayer, ...]


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise OutputError(
            f"{path} is damaged ({first_line(error)}). Remove it, or use another --out."
        ) from error


def _manifest(path: Path) -> dict[str, Any]:
    """Read and check study.json, and upgrade its identity to the newest format."""
    stored = _read(path)
    require(
        isinstance(stored, dict)
        and stored.get("format_version") in range(1, newest_version() + 1)
        and isinstance(stored.get("identity"), dict)
        and isinstance(stored.setdefault("grown", []), list)
        and all(isinstance(axes, dict) for axes in stored["grown"]),
        f"{path} is not a study of format version {newest_version()} or older. Upgrade capminc, or"
        " use another --out.",
        OutputError,
    )
    upgrade("grid", stored["identity"], stored["format_version"])
    return dict(stored)


def _growing(identity: dict[str, Any]) -> dict[str, Any]:
    """Return the entries of an identity that may differ when the sweep is resumed."""
    return {key: value for key, value in identity.items() if key in POINT_LISTS}


class StudyFolder:
    """Reads and writes the files in a sweep's folder.

    Attributes:
        identity: The identity of the sweep that the folder holds. It is empty for a new folder.
        axes: The swept values of each earlier run in this folder.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        path = folder / "study.json"
        stored = _manifest(path) if path.exists() else {}
        self.identity: dict[str, Any] = stored.get("identity", {})
        self.axes = [_growing(self.identity), *stored["grown"]] if stored else []

    def check(self, identity: dict[str, Any]) -> None:
        """Refuse a folder whose results came from another model, other data or other options."""
        before = self.identity
        identity = json.loads(json.dumps(identity))
        fixed = [key for key in identity | before if key not in POINT_LISTS]
        changed = [key for key in fixed if before and before.get(key) != identity.get(key)]
        require(
            not changed,
            f"{self._folder} holds a sweep that differs in: {', '.join(changed)}. Use the same"
            " again to resume it, or another --out.",
            OutputError,
        )
        names = (*RESULT_NAMES, "points", "figures", "verdicts")
        taken = [name for name in names if not before and (self._folder / name).exists()]
        require(
            not taken,
            f"{self._folder} already holds {taken} of something else. Use another --out.",
            OutputError,
        )

    def begin(self, identity: dict[str, Any]) -> None:
        """Write study.json. A resumed sweep keeps its identity, and adds any new swept values."""
        axes = _growing(json.loads(json.dumps(identity)))
        grown = self.axes if axes in self.axes else [*self.axes, axes]
        self.identity = self.identity or identity
        content = {"format_version": newest_version(), "identity": self.identity}
        write_file(
            self._folder / "study.json", json.dumps(content | {"grown": grown[1:]}, indent=1)
        )

    def _load(self, kind: type[Record], name: str, *keys: str) -> Record | None:
        """Return the record in `name`.json, or None if there is no such file.

        If `keys` are given, only those are read.
        """
        path = self._folder / f"{name}.json"
        if not path.exists():
            return None
        try:
            data = _read(path)
            return parse(kind, {key: data[key] for key in keys if key in data} if keys else data)
        except (KeyError, OptionError, TypeError) as error:
            raise OutputError(
                f"{path} is damaged ({first_line(error)}). Remove it to measure it again."
            ) from error

    def _save(self, record: Any, name: str) -> None:
        write_file(self._folder / f"{name}.json", json.dumps(to_json(record)))

    def point(self, options: CompileOptions) -> Point | Measurement | None:
        """Return a finished point, or None if the folder lacks it.

        If it was stored in an older format, only its `Measurement` is still valid and is returned.
        """
        name = f"points/{self._name(options)}"
        if (found := self._load(Measurement, name, *names_of(Measurement))) is None:
            return None
        if _read(self._folder / f"{name}.json").get("format_version") != newest_version():
            return found
        stored = self._load(Point, name)
        return stored and replace(stored, options=options)

    def save_point(self, point: Point) -> None:
        """Write a finished point to its own file."""
        self._save(point, f"points/{self._name(point.options)}")

    def verdict(
        self, options: CompileOptions, budget: float, check: Callable[[], Verdict]
    ) -> Verdict:
        """Return the stored result of a design's budget check, or run `check` and store that.

        Results stored in an older format are ignored, since they were reached by other rules.
        """
        name = f"verdicts/{self._name(options)}-{float(budget)}-v4"
        if (found := self._load(Verdict, name)) is None:
            self._save(found := check(), name)
        return found

    def profile(self, array_size: int) -> Profile | None:
        """Return the stored histograms for an array size, or None if there are none."""
        return self._load(Profile, f"points/calibration-{array_size}")

    def save_profile(self, array_size: int, profile: Profile) -> None:
        """Write the histograms for an array size."""
        self._save(profile, f"points/calibration-{array_size}")

    def _name(self, options: CompileOptions) -> str:
        """Return a point's file name, from its swept settings alone.

        That way, the new options of a later release do not rename the points.
        """
        swept = (
            "array_size",
            "levels",
            "merges",
            "sigma",
            "offset_sigma",
            "drive",
            "charge_cycles",
        )
        circuit = NeuronCircuit.from_json(self.identity["circuit"])
        keys = to_json(options)
        keys["alternate"] = stored_alternation(options.lowering.alternate, circuit)
        _, stored = without_implied("options", keys)
        _, shared = without_implied("options", to_json(CompileOptions(Exact())))
        values = [stored[name] for name in swept] + [stored[n] for n in stored if n not in shared]
        digest = hashlib.sha256(json.dumps(values).encode()).hexdigest()
        return f"{options.method.name}-{digest[:16]}"
