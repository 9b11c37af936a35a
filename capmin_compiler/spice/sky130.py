"""Finds the foundry's SKY130 models, and cuts them down to the bins that a netlist uses.

A bin is a transistor model that is valid for one range of widths and lengths.
"""

import importlib.util
import os
import re
from dataclasses import dataclass
from pathlib import Path

from capmin_compiler.ops.errors import BackendError, require

CORNERS = ("tt", "ss", "ff", "sf", "fs")
INSTALL = "pip install --no-deps sky130==0.15.3"

_ABOVE_THE_REPOSITORY = ("", "sky130_fd_pr", "src/sky130_fd_pr", "libraries/sky130_fd_pr/latest")
_ABOVE_OPEN_PDKS = (
    *("", "sky130A", "sky130B", "*/sky130A"),
    # ciel and volare keep each version in TOOL/sky130/versions.
    *("versions/*/sky130A", "sky130/versions/*/sky130A", "*/sky130/versions/*/sky130A"),
)
_PREFIX = "sky130_fd_pr__"
_DEVICE = re.compile(rf"(?im)^\s*x.*\b({_PREFIX}\w+)\b(.*)$")
_BIN = re.compile(r"(?ims)^\.model\s.*?(?=^\.)")
_PASSIVES = (
    *("r+c/res_typical__cap_typical.spice", "r+c/res_typical__cap_typical__lin.spice"),
    f"{_PREFIX}model__r+c.model.spice",
)


def _number(name: str, text: str) -> float | None:
    """Return the value of the parameter `name`, or None if it is missing or is an expression."""
    found = re.search(rf"(?i)\b{name}\s*=\s*([\d.]+(?:e[-+]?\d+)?)(u?)(?:\s|$)", text)
    return float(found[1]) * (1e-6 if found[2] else 1) if found else None


def _covers(model: str, instance: str) -> bool:
    """Return whether the bin `model` may apply to a transistor with the parameters `instance`.

    A size that is not a plain number may fall into any bin. The width is compared per finger.
    """
    fingers = _number("nf", instance) if re.search(r"(?i)\bnf\s*=", instance) else 1
    width, length = (_number(side, instance) for side in "wl")
    for side, size in (("w", width and fingers and width / fingers), ("l", length)):
        least, most = (_number(side + end, model) for end in ("min", "max"))
        if size and least and most and not least * 0.9999 <= size * 1e-6 <= most * 1.0001:
            return False
    return True


def _text(path: Path) -> str:
    """Return a model file's text without its comment lines and `.include` lines."""
    require(path.is_file(), f"{path} is missing. Use the devices of SKY130, in full.", BackendError)
    return re.sub(r"(?im)^(\*|\.include).*\n", "", path.read_text(errors="replace") + "\n")


def _parameters(text: str, needed_by: str) -> str:
    """Return `.param` lines for the parameters in `text` that the netlist `needed_by` uses.

    This includes those that it uses only through other parameters.
    """
    defined = dict(re.findall(r"(?m)^(?:\+|\.param)\s*(\w+)\s*=\s*([^;$\n]+)", text))
    needed: set[str] = set()
    own = set(re.findall(r"(?m)^\.param\s+(\w+)", needed_by))
    while fresh := (set(re.findall(r"\w+", needed_by)) & defined.keys()) - needed - own:
        needed |= fresh
        needed_by = " ".join(defined[name] for name in fresh)
    return "".join(
        f".param {name} = {value}\n" for name, value in defined.items() if name in needed
    )


@dataclass(frozen=True)
class Sky130:
    """Locates the files of a SKY130 installation, and reads models from them.

    Two layouts are supported. The foundry's repository has a folder for each device, while
    open_pdks puts all devices in one folder.

    Attributes:
        devices: The folder of the device models.
        models: The folder of the parameter files that the devices share.
        cells: The folder of the standard cells, which need not exist.
    """

    devices: Path
    models: Path
    cells: Path

    @classmethod
    def _at(cls, base: Path) -> "Sky130 | None":
        """Return the installation at, below or just above `base`, or None if there is none."""
        found = [
            cls(folder / "cells", folder / "models", cells)
            for folder in (base / below for below in _ABOVE_THE_REPOSITORY)
            for cells in [Path(str(folder).replace("sky130_fd_pr", "sky130_fd_sc_hd"), "cells")]
        ]
        for pattern in _ABOVE_OPEN_PDKS:
            for top in sorted(base.glob(pattern)) if pattern else [base, *base.parents[:4]]:
                devices, cells = (top / f"libs.ref/sky130_fd_{x}/spice" for x in ("pr", "sc_hd"))
                found.append(cls(devices, top / "libs.tech/ngspice", cells))
        marks = ((x, x.models / "parameters/invariant.spice") for x in found)
        return next((x for x, mark in marks if mark.is_file() and x.devices.is_dir()), None)

    @classmethod
    def find(cls, root: Path | None = None) -> "Sky130":
        """Return the installation at, below or just above `root`, or raise a BackendError.

        If no `root` is given, look in the `sky130` Python package and then at PDK_ROOT.
        """
        wheel = importlib.util.find_spec("sky130")
        roots = [*((wheel and wheel.submodule_search_locations) or ()), os.environ.get("PDK_ROOT")]
        for base in [root] if root else filter(None, roots):
            if Path(base).is_dir() and (found := cls._at(Path(base).resolve())):
                return found
        raise BackendError(
            f"The SKY130 models were not found{f' in {root}' if root else ''}. Run `{INSTALL}`, or"
            " point --pdk-root or PDK_ROOT at sky130A, or at a copy of the library sky130_fd_pr."
        )

    def _file(self, device: str, ending: str) -> Path:
        """Return the path of a device's file in either layout. The file may not exist."""
        name = device.removeprefix(_PREFIX)
        folders = (self.devices / name, self.devices / name.rpartition("_")[0], self.devices)
        paths = [folder / f"{device}{ending}.spice" for folder in folders]
        return next((path for path in paths if path.is_file()), paths[0])

    def standard_cell(self, name: str) -> str | None:
        """Return the subcircuit of a standard cell, or None if it is not installed."""
        full = f"sky130_fd_sc_hd__{name}"
        own = self.cells / name.rpartition("_")[0] / f"{full}.spice"
        for path in filter(Path.is_file, (own, self.cells / "sky130_fd_sc_hd.spice")):
            if found := re.search(rf"(?ims)^\.subckt\s+{full}\s.*?^\.ends.*?$", _text(path)):
                return found[0] + "\n"
        return None

    def library(self, corner: str, netlist: str) -> str:
        """Return the models at `corner`, with only the devices and bins that `netlist` uses.

        ngspice copies every bin for every transistor, so the full models take minutes to load.
        """
        instances: dict[str, list[str]] = {}
        for device, sizes in _DEVICE.findall(re.sub(r"\n\s*\+", " ", netlist)):
            base = device.lower().replace("special_", "")  # both variants share one file
            instances.setdefault(base, []).append(sizes)
        files = [self.models / f"parameters/{name}.spice" for name in ("lod", "invariant")]
        devices = ""
        for device, sizes in instances.items():
            if "fet" not in device:
                devices += _text(self._file(device, ".model"))
                files += [self.models / name for name in _PASSIVES]
                continue
            files += [self._file(device, f"__{name}.corner") for name in ("mismatch", corner)]
            text = _text(self._file(device, f"__{corner}.pm3"))
            for model in _BIN.findall(text):
                if not any(_covers(model, size) for size in sizes):
                    text = text.replace(model, "")
            devices += text
        return _parameters("".join(map(_text, files)), devices) + devices
