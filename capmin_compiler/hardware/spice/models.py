"""Finds the foundry's SKY130 models, and cuts them down to the bins that a template uses."""

import importlib.util
import os
import re
from functools import cache
from pathlib import Path

from capmin_compiler.ops.errors import BackendError, require

CORNERS = ("tt", "ss", "ff")
INSTALL = "pip install --no-deps sky130==0.15.3"

_BELOW_A_ROOT = ("", "sky130_fd_pr", "src/sky130_fd_pr", "libraries/sky130_fd_pr/latest")
_DEVICE = re.compile(r"(?im)^x.*\b(sky130_fd_pr__\w+)\b(.*)$")
_BIN = re.compile(r"(?ims)^\.model\s.*?(?=^\.)")


def find_models(root: Path | None = None) -> Path:
    """The folder sky130_fd_pr: below `root` if given, else in the wheel or below PDK_ROOT."""
    wheel = importlib.util.find_spec("sky130")
    roots = [*((wheel and wheel.submodule_search_locations) or ()), os.environ.get("PDK_ROOT")]
    for base in [root] if root else filter(None, roots):
        for folder in (Path(base, below) for below in _BELOW_A_ROOT):
            if (folder / "models/parameters/invariant.spice").is_file() and (
                folder / "cells"
            ).is_dir():
                return folder
    raise BackendError(
        f"The SKY130 models were not found{f' in {root}' if root else ''}. Run `{INSTALL}`, or"
        " point --pdk-root or PDK_ROOT at a copy of the library sky130_fd_pr."
    )


def _number(name: str, text: str) -> float | None:
    found = re.search(rf"(?i)\b{name}\s*=\s*([\d.]+(?:e[-+]?\d+)?)(?:\s|$)", text)
    return float(found[1]) if found else None


def _covers(model: str, instance: str) -> bool:
    """A size that is no plain number may fall into any bin."""
    for side in "wl":
        size, least, most = (
            _number(side, instance),
            *(_number(side + end, model) for end in ("min", "max")),
        )
        if size and least and most and not least * 0.9999 <= size * 1e-6 <= most * 1.0001:
            return False
    return True


def _text(path: Path) -> str:
    require(
        path.is_file(),
        f"{path} is missing. Use the devices of sky130_fd_pr, in full.",
        BackendError,
    )
    return re.sub(r"(?im)^(\*|\.include).*\n", "", path.read_text(errors="replace") + "\n")


def _parameters(text: str, needed_by: str) -> str:
    """Of a file of parameters, those that the devices refer to, directly or through others."""
    defined = dict(re.findall(r"(?m)^(?:\+|\.param)\s*(\w+)\s*=\s*(.+)$", text))
    needed: set[str] = set()
    while fresh := (set(re.findall(r"\w+", needed_by)) & defined.keys()) - needed:
        needed |= fresh
        needed_by = " ".join(defined[name] for name in fresh)
    return "".join(
        f".param {name} = {value}\n" for name, value in defined.items() if name in needed
    )


@cache
def library(folder: Path, corner: str, template: str) -> str:
    """ngspice copies every bin for every transistor, so whole models would take minutes to load."""
    instances: dict[str, list[str]] = {}
    for device, sizes in _DEVICE.findall(template):
        instances.setdefault(device, []).append(sizes)
    parameters = "".join(
        _text(folder / f"models/parameters/{name}.spice") for name in ("lod", "invariant")
    )
    devices = ""
    for device, sizes in instances.items():
        stem = folder / "cells" / device.removeprefix("sky130_fd_pr__") / device
        parameters += "".join(
            _text(Path(f"{stem}__{name}.corner.spice")) for name in ("mismatch", corner)
        )
        text = _text(Path(f"{stem}__{corner}.pm3.spice"))
        unused = [
            model for model in _BIN.findall(text) if not any(_covers(model, s) for s in sizes)
        ]
        for model in unused:
            text = text.replace(model, "")
        devices += text
    return _parameters(parameters, devices) + devices
