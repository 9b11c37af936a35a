"""Defines `capminc sweep`, which measures many designs of one model."""

from collections.abc import Callable
from json import loads
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.text import percent, quantity

if TYPE_CHECKING:
    from capmin_compiler.reports.columns import Table

_MOST_ROWS_SHOWN = 25


def _list(name: str, text: str, read: Callable[[str, str], Any]) -> Flag:
    """Return a flag that takes a list, which `read` parses."""
    return Flag(name, str, text, "LIST", read=read)


def _table(points: list[dict[str, Any]]) -> "Table":
    """Return a table of the designs in results.json, without the exact model."""
    from capmin_compiler.reports.columns import Table

    header = ["design", "capacitance", "accuracy", "cells"]
    rows = [
        [
            x["name"],
            quantity(x["capacitance_pf"], "pF"),
            percent(x["accuracy"]),
            str(x["array_size"]),
        ]
        for x in points
        if x["method"] != "exact"
    ]
    if len({x["array_size"] for x in points}) == 1:
        header, *rows = (row[:-1] for row in (header, *rows))
    title = "The designs on the test split"
    if (runs := max(len(x["accuracies"]) for x in points)) > 1:
        title += f". With variation, an accuracy is the mean of {runs} runs or chips."
    return Table(title, header, rows)


@takes(
    "capminc sweep model.onnx --data data.npz --out study",
    "capminc sweep model.onnx --data data.npz --out study --methods capmin --levels 16:12",
    main_options=(
        f.SOURCE,
        f.DATA.but(
            help=f"{f.DATA.help} Designs are made on its training split, and scored on its test"
            " split."
        ),
        Flag(
            "out",
            Path,
            "The folder for the results. A stopped sweep resumes there.",
            "DIR",
            required=True,
        ),
        _list("methods", "The methods to try. [default: capmin,capmin-v,codesign]", f.words),
        _list(
            "levels",
            "The values of k for CapMin, which keeps k of an array's sums. 16:12 means all from"
            " 16 to 12. They do not apply to CapMin-V. [default: 32:5]",
            f.integers,
        ),
        _list(
            "merges",
            "The paper's φ: how many spike times CapMin-V merges. It starts from 16 levels"
            " (--merge-from), so 4 merges leave 12. [default: 1:11]",
            f.integers,
        ),
        _list(
            "sigma",
            "The standard deviations of an array's current, as shares of it. CapMin-V is tried only"
            " for those above 0. [default: 0,0.05]",
            f.floats,
        ),
        _list("array_size", "The numbers of cells in one array. [default: 32]", f.integers),
        f.CIRCUIT,
        f.ACCELERATOR,
        f.BUDGET.but(
            help="Recommend the design with the least energy that loses at most this many"
            " percentage points of accuracy, at the largest --sigma. [default: 1]"
        ),
    ),
    model=(f.EXCLUDE, *f.LOWERING),
    data=(
        Flag(
            "design_data",
            str,
            "Design on this data, and use --data only for scoring.",
            "DATA",
            ("--design-data",),
            former="--calibration",
        ),
        *(
            f.LIMIT.but(help="Score only this many test samples."),
            f.DESIGN_SAMPLES,
            *f.NORMALISING,
            *f.FEEDING,
        ),
    ),
    method=(
        Flag("merge_from", int, "The k that CapMin-V starts from. [default: 16]", "K"),
        _list(
            "charge_cycles",
            "Co-design's capacitors, each as the clock cycles in which one cell charges it."
            " [default: 2.5,6.5,13.5]",
            f.floats,
        ),
        f.RANGES,
        f.POOL,
        f.ALTERNATE,
    ),
    circuit=(
        _list("drive", f.DRIVE_HELP, f.words),
        _list(
            "offset_sigma",
            "As --sigma, for co-design's offset current. [default: 0.02,0.05]",
            f.floats,
        ),
        Flag(
            "repeats", int, "The runs, or chips, of each design with variation. [default: 3]", "N"
        ),
        *f.CHIPS,
        *f.CONDITIONS,
    ),
    running=(
        Flag("figures", str, "The file format of the figures. [default: svg]", "svg|pdf"),
        Flag(
            "scheduler",
            str,
            "Run on a cluster, through the Dask scheduler at this address.",
            "ADDRESS",
        ),
        *(f.SEED, *f.ENGINE, f.BATCH_SIZE, f.JSON),
    ),
)
def command(model: Path, data: str, out: Path, json: bool = False, **settings: Any) -> None:
    """Measure many designs of one network, as the paper does.

    It writes a report with accuracy over k, the level histograms and the costs, and recommends a
    design.
    """
    from capmin_compiler.sweeps.report import none_recommended
    from capmin_compiler.sweeps.sweep import sweep

    with progress_bar() as progress:
        rows = sweep(model, data, out, progress=progress, **settings)
    results = loads((out / "results.json").read_bytes())
    if json:
        say_json(results)
        return
    if len(rows) <= _MOST_ROWS_SHOWN:
        show(_table(results["points"]))
    say(f"The exact model scores {percent(rows[0]['accuracy'])}.")
    if best := results["recommended"]:
        say(f"{best['summary']} This command compiles it:")
        say(f"  {best['command']}")
    else:
        say(none_recommended(results["budget"], max(row["sigma"] for row in rows)))
    say(
        f"Wrote the results to {out / 'results.csv'} and results.json, and the report to"
        f" {out / 'report.html'}"
    )
