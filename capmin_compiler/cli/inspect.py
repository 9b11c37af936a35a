"""Defines `capminc inspect`, which describes one model, or compares several designs."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.compile import show_model
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.ops.errors import require

_FOR_ONE_FILE = ("layer", "p_map")
_FOR_SEVERAL_FILES = ("repeats", "seed", "temperature", "supply")


def _describe(model: Path, json: bool, options: dict[str, Any]) -> tuple[Path, ...]:
    """Print what `inspect` says of one model, and return the files that it wrote."""
    from capmin_compiler.reports.inspection import inspect_model
    from capmin_compiler.reports.tables import level_table

    with progress_bar() as progress:
        found = inspect_model(model, progress=progress, **options)
    if json:
        say_json(found.to_json())
    elif "layer" in options:
        for layer in found.description.layers:
            show(level_table(layer))
    else:
        show_model(found.description, found.attribution)
    return found.files


def _compare(models: list[Path], json: bool, options: dict[str, Any]) -> tuple[Path, ...]:
    """Print the comparison of several designs, and return the files that it wrote."""
    from capmin_compiler.reports.comparison import compare_designs

    require("data" in options, "Several files are compared by their accuracy. Add --data.")
    with progress_bar() as progress:
        found = compare_designs(models, progress=progress, **options)
    if json:
        say_json(found.to_json())
    else:
        show(found.table())
        for text in found.notes:
            say(text)
    return found.files


@takes(
    "capminc inspect design.onnx --html design.html",
    "capminc inspect first.onnx second.onnx --data data.npz --accelerator resident",
    main_options=(
        f.SOURCE.but(
            kind=list[Path],
            help="A design, or several to compare. For a network that is not compiled yet, it shows"
            " which layers can be analog.",
            metavar="MODEL...",
        ),
        Flag("html", Path, "Write the tables and plots as one web page.", "FILE"),
        f.DATA.but(
            help="Also measure the accuracy on this data, and which layers lose it.", required=False
        ),
        f.OTHER_ACCELERATOR,
        Flag("layer", str, "Show how each level of this layer is read.", "NAME"),
    ),
    files=(
        Flag("p_map", Path, "Save the probability of each reading, as .csv or .npy.", "FILE"),
        Flag("figures", Path, "Save the plots in this folder, as SVG and PDF.", "DIR"),
    ),
    comparing_designs=(
        Flag("repeats", int, "How many chips of each design to simulate. [default: 3]", "N"),
        f.SEED,
        *f.CONDITIONS,
    ),
    data=(f.LIMIT, *f.FEEDING),
    running=(*f.ENGINE, f.JSON),
)
def command(model: list[Path], json: bool = False, **options: Any) -> None:
    """Show a design's layers and costs, or compare designs."""
    several = len(model) > 1
    for name in _FOR_ONE_FILE if several else _FOR_SEVERAL_FILES:
        needs = "one file" if several else "a comparison of several files"
        require(
            name not in options,
            f"--{name.replace('_', '-')} applies only to {needs}. Leave it out.",
        )
    for path in _compare(model, json, options) if several else _describe(model[0], json, options):
        note(f"Wrote {path}")
