"""A sweep's folder: its identity, its calibration, and one file for each finished point."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import write_file
from capmin_compiler.common.records import Record, parse, to_json
from capmin_compiler.design.judging import Verdict
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import Method
from capmin_compiler.model.metadata import LayerRecord
from capmin_compiler.ops.errors import OptionError, OutputError, first_line, require
from capmin_compiler.studies.points import Point

STUDY_VERSION = 2
RESULT_NAMES = ("results.csv", "results.json", "report.html")
GROWING = (
    *("methods", "levels", "merge_from", "merges", "sigma", "array_size", "drive"),
    *("charge_cycles", "offset_sigma"),
)
"""The settings that only choose points, and change none."""


@dataclass(frozen=True)
class Calibration:
    samples: int
    layers: tuple[LayerRecord, ...]


def _read(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise OutputError(
            f"{path} is damaged ({first_line(error)}). Remove it, or use another --out."
        ) from error


def earlier_axes(folder: Path) -> list[dict[str, Any]]:
    """The growing settings of the sweeps that the folder holds, the first one first."""
    if not (manifest := folder / "study.json").exists():
        return []
    stored = _manifest(manifest)
    first = {key: value for key, value in stored["identity"].items() if key in GROWING}
    return [first, *stored.get("grown", [])]


def _manifest(manifest: Path) -> dict[str, Any]:
    stored = _read(manifest)
    require(
        isinstance(stored, dict)
        and stored.get("format_version") in range(1, STUDY_VERSION + 1)
        and isinstance(stored.get("identity"), dict)
        and isinstance(stored.get("grown", []), list)
        and all(isinstance(axes, dict) for axes in stored.get("grown", [])),
        f"{manifest} is not a study of format version {STUDY_VERSION} or older. Upgrade capminc, or"
        " use another --out.",
        OutputError,
    )
    return dict(stored)


def check_resumable(folder: Path, identity: dict[str, Any]) -> None:
    """Refuse a folder whose results came from another model, other data or other options."""
    if not (manifest := folder / "study.json").exists():
        return
    before, identity = _manifest(manifest)["identity"], json.loads(json.dumps(identity))
    fixed = [key for key in identity | before if key not in GROWING]
    changed = [key for key in fixed if before.get(key) != identity.get(key)]
    require(
        not changed,
        f"{folder} holds a sweep that differs in: {', '.join(changed)}. Use the same again to"
        " resume it, or another --out.",
        OutputError,
    )


class Store:
    """Takes a new folder, or one that has passed `check_resumable`."""

    def __init__(self, folder: Path, identity: dict[str, Any]) -> None:
        self._folder, manifest = folder, folder / "study.json"
        identity = json.loads(json.dumps(identity))
        content: dict[str, Any] = {"format_version": STUDY_VERSION, "identity": identity}
        if manifest.exists():
            first, known = _manifest(manifest)["identity"], earlier_axes(folder)
            axes = {key: value for key, value in identity.items() if key in GROWING}
            if axes not in known:
                known.append(axes)
            content |= {"identity": first, "grown": known[1:]}
        else:
            names = (*RESULT_NAMES, "points", "figures", "verdicts")
            taken = [name for name in names if (folder / name).exists()]
            require(
                not taken,
                f"{folder} already holds {taken} of something else. Use another --out.",
                OutputError,
            )
        write_file(manifest, json.dumps(content, indent=1))

    def _load(self, kind: type[Record], name: str) -> Record | None:
        path = self._folder / f"{name}.json"
        if not path.exists():
            return None
        try:
            return parse(kind, _read(path))
        except (OptionError, TypeError) as error:
            raise OutputError(
                f"{path} is damaged ({first_line(error)}). Remove it to measure it again."
            ) from error

    def _save(self, record: Any, name: str) -> None:
        write_file(self._folder / f"{name}.json", json.dumps(to_json(record)))

    def point(self, options: Method) -> Point | None:
        return self._load(Point, f"points/{_name(options)}")

    def save_point(self, point: Point) -> None:
        self._save(point, f"points/{_name(point.options)}")

    def verdict(self, options: Method, budget: float, judge: Callable[[], Verdict]) -> Verdict:
        name = f"verdicts/{_name(options)}-{float(budget)}"
        if (found := self._load(Verdict, name)) is None:
            self._save(found := judge(), name)
        return found

    def calibration(self, array_size: int) -> Calibration | None:
        return self._load(Calibration, f"points/calibration-{array_size}")

    def save_calibration(self, array_size: int, calibration: Calibration) -> None:
        self._save(calibration, f"points/calibration-{array_size}")


def _name(options: Method) -> str:
    """From the swept settings alone, so that a later release's new options do not rename points."""
    swept = ("array_size", "levels", "merges", "sigma", "offset_sigma", "drive", "charge_cycles")
    stored, shared = to_json(options), to_json(Exact())
    values = [stored[name] for name in swept] + [stored[n] for n in stored if n not in shared]
    return f"{options.method}-{hashlib.sha256(json.dumps(values).encode()).hexdigest()[:16]}"
