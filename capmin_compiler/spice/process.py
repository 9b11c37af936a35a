"""Loads a process: the transistor models and the subcircuits that neurons are built from.

The models are SKY130's or the user's own. The subcircuits come from a file called the template.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Self

from capmin_compiler.common.files import PathLike
from capmin_compiler.common.records import parse
from capmin_compiler.data.text import read_text
from capmin_compiler.hardware.tables.circuit_files import settings_in
from capmin_compiler.ops.errors import OptionError, require
from capmin_compiler.ops.limits import MAX_NESTING
from capmin_compiler.spice.ngspice import find_ngspice
from capmin_compiler.spice.sky130 import CORNERS, Sky130

_TEMPLATE_CARDS = {".subckt", ".ends", ".param", ".model"}
_COMMANDS = re.compile(r"(?im)^\s*\.control")
_COMMENT_LINE = re.compile(r"(?m)^[ \t]*\*.*\n?")
"""Comments are removed before ngspice sees them, since it runs those that begin with *#."""
_LINE_END = r"[ \t]*(?:(?:[$;]|//).*)?$"
_SCALE = re.compile(r"(?im)^[ \t]*\.opt\w*\b(?:[^\n$;]|\n[ \t]*\+)*?\bscale[ \t]*=[ \t]*([^\s$;]+)")
_OSDI_DEVICE = re.compile(r"(?im)^[ \t]*(n\w*[ \t].*|\.?(?:pre_)?osdi\b.*)")
"""A device whose name begins with N uses a model that was compiled from Verilog-A."""
_INCLUDE = re.compile(r"""(?im)^[ \t]*\.(inc\w*|lib)[ \t]+("[^"]+"|'[^']+'|\S+)[ \t]*(\w*).*$""")


@dataclass(frozen=True)
class _ProcessFile:
    """Holds the keys of the TOML file that describes a user's own process.

    Attributes:
        library: The path of the SPICE model library, relative to the TOML file.
        corners: The library's `.lib` section for each process corner, the typical one first.
        mismatch_switch: The parameter that turns on random transistor mismatch when it is 1.
        supply_v: The nominal supply voltage.
        template: The path of the template, relative to the TOML file.
        scale: The unit of transistor sizes, in metres.
    """

    library: str
    corners: tuple[str, ...]
    mismatch_switch: str
    supply_v: float
    template: str | None = None
    scale: float | None = None

    def __post_init__(self) -> None:
        for name in (*(self.corners or [""]), self.mismatch_switch):
            require(
                re.fullmatch(r"\w+", name, re.ASCII),
                f'{name!r} is no plain name. Give corners such as ["tt", "ss"], and the name of'
                " the parameter that is 1 for mismatch.",
            )
        require(0.1 <= self.supply_v <= 20, f"supply_v is {self.supply_v:g}. Give it in volts.")
        require(
            self.scale is None or self.scale > 0,
            f"scale is {self.scale}. Give 1e-6 for sizes in micrometres.",
        )


def _section(path: Path, name: str, depth: int = 0) -> str:
    """Return a library's section `name` with all includes expanded, or the whole file for ""."""
    require(depth <= MAX_NESTING, f"{path} includes itself, or nests too deeply. Mend it.")
    text = _COMMENT_LINE.sub("", read_text(path))
    if name:
        found = re.search(
            rf"(?ims)^\s*\.lib\s+['\"]?{name}['\"]?(?-s:{_LINE_END})(.*?)^\s*\.endl", text
        )
        if found is None:
            raise OptionError(f"{path} has no section `.lib {name}`. Mend the list of corners.")
        text = found[1]
    require(not _COMMANDS.search(text), f"{path} holds commands. Keep only models in a library.")

    def included(line: re.Match[str]) -> str:
        section = line[3] if line[1].lower() == "lib" else ""
        return _section(path.parent / line[2].strip("\"'"), section, depth + 1)

    return _INCLUDE.sub(included, text)


def _missing(template: str, subcircuits: Sequence[str]) -> list[str]:
    """Return those of the subcircuits that a template's text does not define."""
    return [x for x in subcircuits if not re.search(rf"(?im)^\s*\.subckt\s+{x}\s", template)]


def _check_models(text: str, library: Path, scale: float | None) -> None:
    """Refuse models that ngspice cannot load here, or whose unit of size contradicts `scale`."""
    if found := _OSDI_DEVICE.search(text):
        raise OptionError(
            f"{library} has the line {found[1][:40]!r}, so its models need OSDI, as those of IHP"
            " sg13g2 do. capminc does not load compiled Verilog-A models. Use models that are"
            " built into ngspice, such as BSIM4."
        )
    if scale is not None and (found := _SCALE.search(text)):
        own = re.sub(r"(?i)u$", "e-6", found[1])
        require(
            re.fullmatch(r"[\d.]+([eE][-+]?\d+)?", own) and math.isclose(float(own), scale),
            f"{library} sets scale={found[1]} itself, and the process file says {scale:g}. Leave"
            " scale out of the process file.",
        )


def _template(path: Path, parts: Sequence[str]) -> str:
    """Return a template's text, after checking that it defines the subcircuits `parts`.

    A template may hold only subcircuits, parameters and models, because ngspice would run any
    commands in it.
    """
    text = _COMMENT_LINE.sub("", read_text(path))
    cards = set(re.findall(r"(?m)^\s*(\.\w+)", text.lower())) - _TEMPLATE_CARDS
    require(
        not cards, f"{path} holds {', '.join(sorted(cards))}. Keep only subcircuits in a template."
    )
    missing = _missing(text, parts)
    require(
        not missing,
        f"{path} lacks the subcircuits {missing}. Start from a copy of the default one.",
    )
    return re.sub(r"(?m)^[ \t]+", "", text)


@dataclass(frozen=True)
class Process:
    """Holds the transistor models and subcircuits that a neuron's netlist needs.

    Attributes:
        name: The name of the process, for reports and messages.
        vdd_v: The nominal supply voltage.
        corners: The names of the process corners, the typical one first.
        mismatch_switch: The parameter that turns on random transistor mismatch when it is 1.
        scale: The unit of transistor sizes in metres, or None to leave it to the models.
        template: The text of the subcircuits.
        models: A function that returns the text of the models at a corner.
        sky130: The location of the SKY130 files, or None for another process.
        files: The TOML file, the library and the template of a user's own process.
    """

    name: str
    vdd_v: float
    corners: tuple[str, ...]
    mismatch_switch: str
    scale: float | None
    template: str
    models: Callable[[str], str]
    sky130: Sky130 | None = None
    files: tuple[Path, ...] = ()

    @classmethod
    def of_sky130(cls, found: Sky130, text: str) -> Self:
        """Return the SKY130 process with the template `text`, and only the models that it uses."""
        models = cache(partial(found.library, netlist=text))
        return cls("SKY130", 1.8, CORNERS, "MC_MM_SWITCH", 1e-6, text, models, found)

    @classmethod
    def open(
        cls,
        pdk: PathLike,
        root: PathLike | None,
        template: PathLike | None,
        default: Path,
        parts: Sequence[str],
    ) -> Self:
        """Load the process that `pdk` names, which is "sky130" or the path of a TOML file.

        `root` says where to look for SKY130. If no `template` is given, SKY130 uses `default`, and
        another process must name one in its TOML file. The template must define the subcircuits
        `parts`.
        """
        find_ngspice()
        pdk = os.fspath(pdk)
        root = None if root is None else Path(root)
        template = None if template is None else Path(template)
        if pdk == "sky130" and not Path(pdk).is_file():
            return cls.of_sky130(Sky130.find(root), _template(template or default, parts))
        path = Path(pdk)
        require(
            path.is_file(), f"--pdk must be sky130 or a TOML file, and there is no file {pdk!r}."
        )
        require(root is None, "--pdk-root is for --pdk sky130. Leave it out.")
        try:
            own = parse(_ProcessFile, settings_in(read_text(path), "supply_v = 1.2"))
        except TypeError as error:
            needed = "library, corners, mismatch_switch and supply_v"
            raise OptionError(f"{path} lacks a key. Give {needed}.") from error
        except OptionError as error:
            raise OptionError(f"{path}: {error}") from error
        require(template or own.template, f"{path} names no template. Add one, or give --template.")
        template = template or path.parent / str(own.template)
        library = path.parent / own.library
        models = cache(partial(_section, library))
        for corner in own.corners:
            _check_models(models(corner), library, own.scale)
        return cls(
            *(path.stem, own.supply_v, own.corners, own.mismatch_switch, own.scale),
            template=_template(template, parts),
            models=models,
            files=(path, library, template),
        )

    def defines(self, *subcircuits: str) -> bool:
        """Return whether the template has all of these subcircuits."""
        return not _missing(self.template, subcircuits)

    @cached_property
    def digest(self) -> str:
        """Return a hash of everything here that affects a result, including the models' text."""
        texts = [self.template, *map(self.models, self.corners)]
        settings = [self.vdd_v, self.corners, self.mismatch_switch, self.scale, texts]
        return hashlib.sha256(json.dumps(settings).encode()).hexdigest()
