"""Defines `capminc compile`, which lowers a model and designs its readouts."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, switch, takes
from capmin_compiler.common.files import check_output
from capmin_compiler.ops.errors import require

if TYPE_CHECKING:
    from capmin_compiler.model.description import Description
    from capmin_compiler.simulation.attribution import Attribution


def _mapping(entries: list[str]) -> list[str] | dict[str, str] | None:
    """Parse the `--mapping` values into a list of files, or into files by layer for NAME=FILE."""
    named = [
        entry.partition("=") for entry in entries if "=" in entry and not os.path.exists(entry)
    ]
    if not named:
        return entries or None
    tables = {name: file for name, _, file in named}
    require(
        len(tables) == len(entries),
        "--mapping: name the layer of every table once, as NAME=FILE, or of none.",
    )
    return tables


def show_model(description: "Description", attribution: "Attribution | None" = None) -> None:
    """Print a model's main conclusions, its tables and its notes."""
    from capmin_compiler.reports.notes import conclusions, notes
    from capmin_compiler.reports.tables import summary_tables

    for text in [*(lines := conclusions(description, attribution)), *[""] * bool(lines)]:
        say(text)
    for table in summary_tables(description, attribution):
        show(table)
    for text in notes(description):
        say(text)


@takes(
    start_here=(
        f.SOURCE,
        f.OUTPUT.but(help="[default: MODEL.capmin.onnx]", required=False),
        f.DATA.but(help=f"{f.DATA.help} Its training split is measured.", required=False),
        Flag("method", str, "capmin (the default), capmin-v, codesign or exact.", "NAME"),
        f.CIRCUIT,
        f.ACCELERATOR,
        f.BUDGET.but(help="Find the cheapest design that loses at most this."),
    ),
    model=f.LOWERING,
    data=(*f.NORMALISING, *f.FEEDING, f.PROFILE_LIMIT),
    method=(
        Flag("levels", int, "k, the levels to keep. [default: 14]", "K"),
        Flag("clip", str, "Keep these levels in every layer.", "LO:HI"),
        f.RANGES,
        f.POOL,
        f.ALTERNATE,
        Flag("merges", int, "Spike times that CapMin-V merges. [default: 2]", "N"),
        Flag("charge_cycles", float, "Co-design for this T instead of searching.", "T"),
        Flag("read_cycles", int, "End a co-design's read after N clock cycles.", "N"),
        Flag("mapping", list[str], "Your own table, for all layers or for each.", "[NAME=]FILE"),
    ),
    circuit=(
        Flag("array_size", int, "Cells in one array, from 2 to 1024. [default: 32]", "A"),
        Flag("drive", str, "paper, offset or direct. [default: paper]", "NAME"),
        Flag("spike_times", Path, "Design for your own table of spike times.", "FILE"),
        f.SIGMA,
        Flag("offset_sigma", float, "Relative deviation of the offset current.", "SHARE"),
        switch("monte_carlo", "Sample P_map, as the paper does."),
        f.SAMPLES,
    ),
    search=(
        Flag("target_yield", float, "How many chips must meet --budget.", "SHARE", ("--yield",)),
        Flag("minimise", str, "capacitance or energy.", "AIM", ("--minimise", "--minimize")),
        *f.CONDITIONS,
    ),
    run=(f.SEED, *f.ENGINE, Flag("dump_passes", Path, "Save every pass's graph.", "DIR"), f.JSON),
)
def command(model: Path, output: Path | None = None, json: bool = False, **options: Any) -> None:
    """Lower a BNN's binary layers to sub-MACs, and size the capacitor."""
    from capmin_compiler.design.compilation import compile
    from capmin_compiler.hardware.variation import MONTE_CARLO_SAMPLES

    target = output or model.parent / f"{model.name.removesuffix('.onnx')}.capmin.onnx"
    mapping = options.pop("mapping", ())
    monte_carlo = options.pop("monte_carlo", None)
    samples = options.pop("samples", monte_carlo and MONTE_CARLO_SAMPLES)
    files = map(options.get, ("data", "circuit", "accelerator", "spike_times"))
    check_output(target, [model, *files, *mapping, *options.get("pool", ())])
    with progress_bar() as progress:
        lowered = compile(
            model, mapping=_mapping(mapping), monte_carlo=samples, progress=progress, **options
        )
    lowered.save(target)
    if "data" not in options:
        note(
            f"note: The level histograms are a Binomial({lowered.design.options.array_size}, 1/2)"
            " prior. --data would measure them."
        )
    if json:
        say_json(lowered.describe() | {"output": str(target)})
        return
    show_model(lowered.description())
    say(f"Wrote {target}")
