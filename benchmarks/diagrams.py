"""The manual's drawings that hold no measurement."""

from typing import Any

import numpy as np
import schemdraw
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from schemdraw import elements as parts

from capmin_compiler.reports.pages import BLUE, GREY, ORANGE, new_figure


def _box(axes: Any, x: float, y: float, width: float, text: str, colour: str = "white") -> None:
    axes.add_patch(Rectangle((x, y), width, 0.8, facecolor=colour, edgecolor="black", lw=0.8))
    axes.text(x + width / 2, y + 0.4, text, ha="center", va="center", fontsize=10)


def _down(axes: Any, x: float, y: float) -> None:
    axes.annotate("", (x, y - 0.6), (x, y), arrowprops={"arrowstyle": "->"})


def tiles() -> Figure:
    """One output with arrays of 8 cells, clipped to the levels 3 to 5."""
    figure, (axes,) = new_figure(1, width=8.4, height=3.0)
    inputs, weights = np.random.default_rng(8).choice([-1, 1], (2, 3, 8))
    read = np.clip(levels := (inputs == weights).sum(axis=1), 3, 5)
    for tile in range(3):
        left = 9 * tile
        for cell, pair in enumerate(zip(inputs[tile], weights[tile], strict=True)):
            for y, sign in zip((5.0, 4.2), pair, strict=True):
                colour = "#bfe0f5" if pair[0] == pair[1] else "white"
                _box(axes, left + cell, y, 1, "+" if sign > 0 else "−", colour)
        axes.text(left + 4, 6.05, f"tile {tile}", ha="center")
        _box(axes, left, 2.8, 8, f"level {levels[tile]}")
        _box(axes, left, 1.4, 8, f"read as {read[tile]}", "#fbe3b0")
        for y in (4.2, 2.8, 1.4):
            _down(axes, left + 4, y)
    total, exact = (int((2 * x - 8).sum()) for x in (read, levels))
    _box(axes, 0, 0, 26, f"Σ (2 · reading − 8) = {total}, where the exact sum is {exact}")
    names = {5: "inputs", 4.2: "weights", 2.8: "matches", 1.4: "readout", 0: "digital sum"}
    for y, name in names.items():
        axes.text(-0.4, y + 0.4, name, ha="right", va="center")
    axes.set(xlim=(-4, 26.2), ylim=(-0.1, 6.6))
    axes.set_axis_off()
    return figure


def _membrane(drawing: Any, y: float, cells: str, x: float = 6.5) -> None:
    """From the supply through the conducting cells to a capacitor and its reset."""
    drawing.add(parts.Dot(open=True).at((0, y)).label("V0", loc="left"))
    drawing.add(parts.ResistorIEC().endpoints((0, y), (3, y)).label(cells))
    drawing.add(parts.Line().endpoints((3, y), (x, y)))
    for place, part, name in ((3.3, parts.Capacitor, "C"), (5, parts.Switch, "reset")):
        drawing.add(parts.Dot().at((place, y)))
        drawing.add(part().endpoints((place, y), (place, y - 1.6)).label(name, loc="bottom"))
        drawing.add(parts.Ground(lead=False).at((place, y - 1.6)))


def _decider(drawing: Any, y: float, name: str, result: str) -> Any:
    """Its upper input is at (7.5, y)."""
    gate = drawing.add(parts.Opamp(sign=False).right().anchor("in1").at((7.5, y)))
    drawing.add(parts.Label().at((8.6, y + 1)).label(name))
    drawing.add(parts.Line().endpoints((6.5, y), (7.5, y)))
    drawing.add(parts.Arrow().at(gate.out).right(0.7).label(result, loc="right"))
    return gate


def neurons() -> Figure:
    figure, (left, right) = new_figure(2, width=5.2, height=3.1)
    with schemdraw.Drawing(canvas=left, show=False, fontsize=10, lw=1.2) as drawing:
        _membrane(drawing, 0, "mismatching cells")
        gate = _decider(drawing, 0, "comparator", "spike\ntime")
        drawing.add(parts.Line().at(gate.in2).left(0.4))
        drawing.add(parts.Line().down(1))
        drawing.add(parts.Dot(open=True).label("Vth", loc="bottom"))
        drawing.draw(show=False)
    with schemdraw.Drawing(canvas=right, show=False, fontsize=10, lw=1.2) as drawing:
        _membrane(drawing, 0, "matching cells")
        _membrane(drawing, -3.2, "mismatching cells", 7.1)
        gate = _decider(drawing, 0, "latch", "one\nbit")
        drawing.add(parts.Wire("|-").at((7.1, -3.2)).to(gate.in2))
        drawing.draw(show=False)
    for axes, title in ((left, "The paper's threshold neuron"), (right, "The race neuron")):
        axes.set(xlim=(-1.3, 12.2), ylim=(-5.6, 1.6), title=title, aspect="equal")
        axes.set_axis_off()
    return figure


def alternation() -> Figure:
    """Every tile reads one level too high."""
    figure, both = new_figure(2, width=4.2, height=2.5)
    places = np.arange(8)
    cases = {"Plain tiles": np.ones(8), "Odd tiles negated and subtracted": (-1.0) ** places}
    for axes, (title, errors) in zip(both, cases.items(), strict=True):
        axes.bar(places, errors, color=ORANGE, label="each tile's error")
        axes.plot(places, errors.cumsum(), "o-", color=BLUE, label="error of the sum so far")
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set(title=title, xlabel="tile", xticks=places, ylim=(-1.5, 8.5))
    both[0].set_ylabel("levels")
    both[1].legend(frameon=False)
    return figure
