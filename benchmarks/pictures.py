"""Draws the manual's pictures into docs/pictures.

    python -m benchmarks.pictures --results results

It takes VGG3's designs from the folder of `benchmarks.designs`, and makes any that it lacks. The
pictures have a white ground of their own, so that they read on dark pages too.
"""

import argparse
import shutil
import tempfile
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import capmin_compiler
from benchmarks import diagrams
from benchmarks.commands import Model
from benchmarks.designs import RACE
from benchmarks.timing import model_file
from capmin_compiler.hardware.circuit import circuit_of
from capmin_compiler.hardware.variation import NOMINAL
from capmin_compiler.reports.model_page import model_page
from capmin_compiler.reports.pages import BLUE, ORANGE, figure_bytes, new_figure
from capmin_compiler.spice.process import Process
from capmin_compiler.spice.reads import Pattern
from capmin_compiler.spice.session import NgspiceSession, Waves
from capmin_compiler.spice.testbench import SimulationPool
from capmin_compiler.spice.testbenches.race import RaceTestbench


class _Scope(NgspiceSession):
    def transient(self, *arguments: Any) -> Waves:
        self.waves = super().transient(*arguments)
        return self.waves


def waveforms(folder: Path) -> Figure:
    """Two reads back to back, at the typical corner."""
    process = Process.open("sky130", None, None, RaceTestbench.template, RaceTestbench.parts)
    stimulus = RaceTestbench(
        circuit_of("sky130-race"), 32, SimulationPool(process, folder)
    ).stimulus()
    scope = _Scope(folder / "race.cir", process, "tt", None, stimulus.wiring())
    try:
        stimulus.reads(scope, np.array([Pattern(n).products(32, 0) for n in (12, 17)]), NOMINAL)
    finally:
        scope.close()
    figure, rows = new_figure(1, 3, width=8.0, height=1.25)
    traces = (
        {"pulse": "the rows' pulse"},
        {"match": "matches' membrane", "mismatch": "mismatches' membrane"},
        {"one": "the latch says 1", "zero": "the latch says 0"},
    )
    for axes, names in zip(rows, traces, strict=True):
        for (node, name), colour in zip(names.items(), (BLUE, ORANGE), strict=False):
            axes.plot(scope.waves.time, scope.waves.vectors[f"v({node})"], color=colour, label=name)
        axes.legend(frameon=False, fontsize=9, loc="center left", bbox_to_anchor=(1, 0.5))
        axes.set_ylabel("volts")
    rows[0].set_title("20 of 32 cells match, and then 15", fontsize=10)
    rows[-1].set_xlabel("nanoseconds")
    return figure


def screenshot(lowered: Path, path: Path) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 900, "height": 1000})
        page.set_content(model_page(capmin_compiler.LoweredModel.load(lowered), None))
        page.screenshot(path=path)
        browser.close()


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--results", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("docs/pictures"))
    a = parser.parse_args()
    for folder in (results := a.results.resolve(), a.out):
        folder.mkdir(parents=True, exist_ok=True)
    model = Model("VGG3", model_file("vgg3", results), "fashion-mnist", results, 1)
    clipped = model.compiled("--levels 8 --sigma 0.05").path
    with tempfile.TemporaryDirectory() as name:
        figures = {
            "tiles": diagrams.tiles(),
            "neurons": diagrams.neurons(),
            "alternation": diagrams.alternation(),
            "waveforms": waveforms(Path(name)),
            "layer": capmin_compiler.plot_layer(clipped, "conv2"),
            "chip": capmin_compiler.plot_energy(model.compiled(RACE).path),
        }
        race = shutil.copy(model.compiled(RACE).path, Path(name, "race.onnx"))
        screenshot(race, a.out / "inspect.png")
    matplotlib.rcParams["path.simplify_threshold"] = 0.3
    for stem, figure in figures.items():
        (a.out / f"{stem}.svg").write_bytes(figure_bytes(figure, "svg"))


if __name__ == "__main__":
    main()
