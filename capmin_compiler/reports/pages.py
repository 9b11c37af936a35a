"""Provides what all HTML pages share: colours, embedded figures and template rendering."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
from matplotlib.figure import Figure

from capmin_compiler.common.text import printable
from capmin_compiler.common.version import __version__
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import METHODS

# Okabe and Ito's palette, whose colours can be told apart with colour blindness.
BLUE, ORANGE, GREEN = "#0072b2", "#e69f00", "#009e73"
RED, PURPLE, GREY = "#d55e00", "#cc79a7", "#999999"


def colour_of(method: str) -> str:
    """Return a method's colour, which is the same in every figure. The exact model is grey."""
    if method == Exact.name:
        return GREY
    others = [name for name in METHODS if name != Exact.name]
    return (BLUE, ORANGE, GREEN, PURPLE, RED)[others.index(method) % 5]


class _ShownFigure(Figure):
    """Extends `Figure` so that a notebook can display it without pyplot."""

    def _repr_png_(self) -> bytes:
        self.savefig(stream := io.BytesIO(), format="png", dpi=80)
        return stream.getvalue()


def new_figure(
    columns: int, rows: int = 1, width: float = 3.6, height: float = 2.9
) -> tuple[Figure, list[Any]]:
    """Return a figure and a flat list of its axes. `width` and `height` are inches per panel."""
    figure = _ShownFigure(figsize=(width * columns, height * rows), layout="constrained")
    axes = list(figure.subplots(rows, columns, squeeze=False).ravel())
    for one in axes:
        one.spines[["top", "right"]].set_visible(False)
        one.tick_params(labelsize=9)
    return figure, axes


def figure_bytes(figure: Figure, form: str) -> bytes:
    """Return a figure as the bytes of an "svg" or "pdf" file.

    The bytes are reproducible, because the date is left out and the SVG's element names are fixed.
    PDFs embed TrueType fonts, which publishers ask for.
    """
    stream = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "capminc", "pdf.fonttype": 42}):
        figure.savefig(
            stream, format=form, metadata={"Date" if form == "svg" else "CreationDate": None}
        )
    return stream.getvalue()


def data_url(svg: bytes) -> str:
    """Return a URL that contains the SVG image itself, so that a page needs no other file."""
    return f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"


def render(template: str, **values: Any) -> str:
    """Fill in one of this folder's Jinja templates, escaping HTML and control characters."""
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=lambda value: printable(value) if type(value) is str else value,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    return environment.get_template(template).render(version=__version__, **values)
