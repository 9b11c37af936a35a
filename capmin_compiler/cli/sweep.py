"""Defines `capminc sweep`, which measures many designs of one model."""

from collections.abc import Callable
from json import loads
from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.text import percent


def _list(name: str, text: str, read: Callable[[str, str], Any]) -> Flag:
    """Return a flag that takes a list, which `read` parses."""
    return Flag(name, str, text, "LIST", read=read)


@takes(
    start_here=(
        f.SOURCE,
        f.DATA,
        Flag("out", Path, "For results. The same command resumes there.", "DIR", required=True),
        f.CIRCUIT,
        f.ACCELERATOR,
        f.BUDGET.but(help="What a good run, and the recommended design, may lose. [default: 1]"),
    ),
    model=f.LOWERING,
    data=(
        Flag("calibration", str, "Design on this instead of --data.", "D"),
        *(f.LIMIT, f.PROFILE_LIMIT, *f.NORMALISING, *f.FEEDING),
    ),
    method=(
        _list("methods", "[default: capmin,capmin-v,codesign]", f.words),
        _list("levels", "CapMin's k. [default: 32:5]", f.integers),
        Flag("merge_from", int, "The k that CapMin-V starts from. [default: 16]", "K"),
        _list("merges", "CapMin-V's merges. [default: 1:11]", f.integers),
        _list("charge_cycles", "Co-design's T. [default: 2.5,6.5,13.5]", f.floats),
        f.RANGES,
        f.ALTERNATE,
        f.POOL,
    ),
    circuit=(
        _list("array_size", "[default: 32]", f.integers),
        _list("drive", "Of paper, offset and direct. [default: paper]", f.words),
        _list("sigma", "[default: 0,0.05]", f.floats),
        _list("offset_sigma", "Of co-design's offset. [default: 0.02,0.05]", f.floats),
        Flag("repeats", int, "Runs of each point with variation. [default: 3]", "N"),
        *f.CHIPS,
        *f.CONDITIONS,
    ),
    run=(
        Flag("figures", str, "How to save the figures. [default: svg]", "svg|pdf"),
        Flag("scheduler", str, "Run the points on this Dask scheduler.", "ADDRESS"),
        *(f.SEED, *f.ENGINE, f.BATCH_SIZE, f.JSON),
    ),
)
def command(model: Path, data: str, out: Path, json: bool = False, **settings: Any) -> None:
    """Run the paper's study on a model, and write a report."""
    from capmin_compiler.sweeps.sweep import sweep

    with progress_bar() as progress:
        rows = sweep(model, data, out, progress=progress, **settings)
    results = loads((out / "results.json").read_bytes())
    if json:
        say_json(results)
        return
    say(f"The exact model scores {percent(rows[0]['accuracy'])}.")
    if best := results["recommended"]:
        say(f"{best['summary']} It is built by")
        say(f"  {best['command']}")
    else:
        say("No design was shown to stay within the budget on training samples.")
    say(
        f"{len(rows)} points are in {out / 'results.csv'} and results.json. Open"
        f" {out / 'report.html'}"
    )
