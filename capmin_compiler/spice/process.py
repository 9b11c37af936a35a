"""What neurons are made of: SKY130 or a user's own models, and a template of subcircuits."""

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
    """`corners` are sections of the `library`, the typical one first."""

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
    """A library's section, or a whole file, with all that it includes written out."""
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
    """A template may only define subcircuits: ngspice would run any commands in it."""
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
    """`models` gives a corner's text. `files` are those that a user gave."""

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
        """`pdk` is sky130 or a TOML file. Only SKY130 has a `default` template."""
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
        """Of all that a result depends on, the models' own text included."""
        texts = [self.template, *map(self.models, self.corners)]
        settings = [self.vdd_v, self.corners, self.mismatch_switch, self.scale, texts]
        return hashlib.sha256(json.dumps(settings).encode()).hexdigest()
