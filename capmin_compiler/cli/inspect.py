"""Defines `capminc inspect`, which describes a model's layers and hardware."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.compile import show_model
from capmin_compiler.cli.console import note, progress_bar, say_json, show
from capmin_compiler.cli.declaring import Flag, takes


@takes(
    start_here=(
        f.SOURCE.but(help="A lowered model, or a source model to see what would be lowered."),
        Flag("html", Path, "Write one offline page with the graph and plots.", "FILE"),
        f.DATA.but(help="Also measure where accuracy goes.", required=False),
    ),
    model=(
        Flag("layer", str, "Show this layer's P_map and spike times.", "NAME"),
        Flag("p_map", Path, "Export the P_maps as .csv or .npy.", "FILE"),
        Flag("figures", Path, "Save each layer's plots as SVG and PDF.", "DIR"),
        f.OTHER_ACCELERATOR,
    ),
    data=(f.LIMIT, *f.FEEDING),
    run=(*f.ENGINE, f.JSON),
)
def command(model: Path, json: bool = False, **options: Any) -> None:
    """Show a model's analog layers, its digital ones, and its hardware."""
    from capmin_compiler.reports.inspection import inspect_model
    from capmin_compiler.reports.tables import level_table

    with progress_bar() as progress:
        found = inspect_model(model, progress=progress, **options)
    if json:
        say_json(found.to_json())
    elif "layer" in options:
        show(level_table(found.description.layers[0]))
    else:
        show_model(found.description, found.attribution)
    for path in found.files:
        note(f"Wrote {path}")
