"""Loads a process: the transistor models and the subcircuits that neurons are built from.

The models are SKY130's or the user's own. The subcircuits come from a file called the template.
"""

import hashlib
import json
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
_COMMANDS = re.compile(r"(?im)^\s*(\.control|\*#)")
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
    scale: float = 1.0

    def __post_init__(self) -> None:
        for name in (*(self.corners or [""]), self.mismatch_switch):
            require(
                re.fullmatch(r"\w+", name, re.ASCII),
                f'{name!r} is no plain name. Give corners such as ["tt", "ss"], and the name of'
                " the parameter that is 1 for mismatch.",
            )
        require(0.1 <= self.supply_v <= 20, f"supply_v is {self.supply_v:g}. Give it in volts.")
        require(self.scale > 0, f"scale is {self.scale:g}. Give 1e-6 for sizes in micrometres.")


def _section(path: Path, name: str, depth: int = 0) -> str:
    """Return a library's section `name` with all includes expanded, or the whole file for ""."""
    require(depth <= MAX_NESTING, f"{path} includes itself, or nests too deeply. Mend it.")
    text = read_text(path)
    if name:
        found = re.search(rf"(?ims)^\s*\.lib\s+{name}[ \t]*$(.*?)^\s*\.endl", text)
        if found is None:
            raise OptionError(f"{path} has no section `.lib {name}`. Mend the list of corners.")
        text = found[1]
    require(not _COMMANDS.search(text), f"{path} holds commands. Keep only models in a library.")

    def included(line: re.Match[str]) -> str:
        section = line[3] if line[1].lower() == "lib" else ""
        return _section(path.parent / line[2].strip("\"'"), section, depth + 1)

    return _INCLUDE.sub(included, text)


def _template(path: Path, parts: Sequence[str]) -> str:
    """Return a template's text, after checking that it defines the subcircuits `parts`.

    A template may hold only subcircuits, parameters and models, because ngspice would run any
    commands in it.
    """
    text = read_text(path)
    cards = set(re.findall(r"(?m)^\s*(\.\w+|\*#)", text.lower())) - _TEMPLATE_CARDS
    require(
        not cards, f"{path} holds {', '.join(sorted(cards))}. Keep only subcircuits in a template."
    )
    missing = [name for name in parts if not re.search(rf"(?im)^\s*\.subckt\s+{name}\s", text)]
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
        scale: The unit of transistor sizes, in metres.
        template: The text of the subcircuits.
        models: A function that returns the text of the models at a corner.
        sky130: The location of the SKY130 files, or None for another process.
        files: The TOML file, the library and the template of a user's own process.
    """

    name: str
    vdd_v: float
    corners: tuple[str, ...]
    mismatch_switch: str
    scale: float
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
        return cls(
            *(path.stem, own.supply_v, own.corners, own.mismatch_switch, own.scale),
            template=_template(template, parts),
            models=cache(partial(_section, library)),
            files=(path, library, template),
        )

    @cached_property
    def digest(self) -> str:
        """Return a hash of everything here that affects a result, including the models' text."""
        texts = [self.template, *map(self.models, self.corners)]
        settings = [self.vdd_v, self.corners, self.mismatch_switch, self.scale, texts]
        return hashlib.sha256(json.dumps(settings).encode()).hexdigest()
