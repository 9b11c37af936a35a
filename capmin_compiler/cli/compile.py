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
    "capminc compile model.onnx --data data.npz -o design.onnx",
    "capminc compile model.onnx --data data.npz --circuit sky130-race --accelerator resident",
    main_options=(
        f.SOURCE,
        f.OUTPUT.but(help="The design to write. [default: MODEL.capmin.onnx]", required=False),
        f.DATA.but(help=f"{f.DATA.help} The design is made on its training split.", required=False),
        *f.NORMALISING,
        Flag(
            "method",
            str,
            "How the reads are designed: capmin (keep the most frequent sums), capmin-v (start"
            " from --levels sums and merge 2 of them away, to tolerate variation), codesign (fit"
            " the reads to the data) or exact (no error). [default: capmin, but codesign for the"
            " race neuron or a circuit of your own that is given by a table]",
            "NAME",
        ),
        Flag(
            "levels",
            int,
            "k: how many of an array's sums (levels) CapMin keeps, or CapMin-V starts from. The"
            " paper starts CapMin-V from 16. [default: 14]",
            "K",
        ),
        f.SIGMA,
        Flag("array_size", int, "The cells in one array, from 2 to 1024. [default: 32]", "A"),
        f.CIRCUIT,
        f.ACCELERATOR,
        f.BUDGET.but(
            help="Search for the smallest capacitor that loses at most this many percentage points"
            " of accuracy. For the race neuron or your own readout, keep just enough layers"
            " digital instead."
        ),
        f.EXCLUDE,
    ),
    model=f.LOWERING,
    data=(*f.FEEDING, f.DESIGN_SAMPLES),
    method=(
        Flag("clip", str, "Keep this range of levels in every layer, such as 9:22.", "LO:HI"),
        f.RANGES,
        f.POOL,
        f.ALTERNATE,
        Flag(
            "merges",
            int,
            "The paper's φ: how many spike times CapMin-V merges, each of which costs a level."
            " [default: 2]",
            "N",
        ),
        Flag(
            "charge_cycles",
            float,
            "For --method codesign: use the capacitor that one cell charges in T clock cycles,"
            " instead of searching for one.",
            "T",
        ),
        Flag("read_cycles", int, "End a co-design's read after N clock cycles.", "N"),
        Flag(
            "mapping",
            list[str],
            "Your own table of what each level is read as, for all layers or for the layer NAME.",
            "[NAME=]FILE",
        ),
    ),
    circuit=(
        Flag("drive", str, f.DRIVE_HELP, "NAME"),
        Flag("spike_times", Path, "Design for spike times from your own SPICE runs.", "FILE"),
        Flag("offset_sigma", float, "As --sigma, for the offset drive's current.", "SHARE"),
        switch(
            "monte_carlo", "Find the probabilities of wrong reads by sampling, as the paper does."
        ),
        f.SAMPLES,
    ),
    search=(
        Flag(
            "target_yield",
            float,
            "The share of chips that must stay within --budget. [default: 0.9]",
            "SHARE",
            ("--yield",),
        ),
        Flag(
            "minimise",
            str,
            "What --budget makes as small as it can: capacitance or energy. [default: capacitance]",
            "AIM",
            ("--minimise", "--minimize"),
        ),
        *f.CONDITIONS,
    ),
    running=(
        f.SEED,
        *f.ENGINE,
        Flag("dump_passes", Path, "Save the graph after each compiler pass in this folder.", "DIR"),
        f.JSON,
    ),
)
def command(model: Path, output: Path | None = None, json: bool = False, **options: Any) -> None:
    """Turn a trained network into a design for analog arrays.

    It finds the binary layers, cuts them into pieces that fit an array, and designs how each array
    is read. It prints the design's capacitor, energy and accuracy.
    """
    from capmin_compiler.design.compilation import compile
    from capmin_compiler.hardware.variation import MONTE_CARLO_SAMPLES
    from capmin_compiler.reports.notes import PRIOR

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
        note(f"note: {PRIOR}")
    if json:
        say_json(lowered.describe() | {"output": str(target)})
        return
    show_model(lowered.description())
    say(f"Wrote {target}")
