"""Defines `capminc retrain`, which adapts a lowered model to its readouts."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.cli.memory import keep_freed_memory
from capmin_compiler.common.text import percent


@takes(
    start_here=(f.LOWERED, f.DATA, f.OUTPUT.but(help="The retrained, lowered model.")),
    training=(
        Flag("epochs", int, "[default: 6]", "N"),
        f.BATCH_SIZE.but(help="[default: 256]"),
        Flag("learning_rate", float, "Adam's at the start. [default: 0.002]", "RATE"),
        Flag("distillation", float, "The source's share of the loss. [default: 0.5]", "SHARE"),
        Flag("hold_out", int, "Samples that choose the epoch. [default: 10%, to 3000]", "N"),
    ),
    circuit=(
        *f.CONDITIONS,
        f.CALIBRATE.but(help="Score the result on calibrated chips, as `run --calibrate` does."),
        Flag("repeats", int, "Runs, or chips, that the result is scored on. [default: 1]", "N"),
    ),
    data=(f.LIMIT, *f.FEEDING),
    run=(f.SEED, f.THREADS, f.JSON),
)
def command(lowered: Path, data: str, output: Path, json: bool = False, **settings: Any) -> None:
    """Adapt a lowered model to its readouts. The same command resumes a stopped run."""
    from capmin_compiler.common.records import to_json
    from capmin_compiler.training import retrain

    keep_freed_memory()
    with progress_bar() as progress:
        result = retrain(lowered, data, output, progress=progress, **settings)
    record = result.model.design.retraining
    assert record is not None
    if json:
        scores = {"accuracy": result.accuracy, "source_accuracy": result.source_accuracy}
        say_json(scores | {"samples": result.samples, "retraining": to_json(record)})
        return
    if record.held_out:
        say(
            f"On {record.held_out:,} held-out samples, {percent(record.start_merit)} at the start,"
            f" and by epoch: {' '.join(map(percent, record.merits)) or 'none'}."
        )
    if record.epoch:
        say(f"Epoch {record.epoch} is kept.")
    else:
        say("No epoch is clearly better than the start, which is kept.")
        say("If the source has memorised these samples, --hold-out 0 keeps the last epoch.")
    if result.accuracy is not None:
        say(
            f"It scores {percent(result.accuracy)} on {result.samples:,} test samples, against"
            f" {percent(result.source_accuracy)} for the source model"
        )
        say(f"`{f'run {result.scenario.as_flags()}'.strip()}` gives the same accuracy.")
    say(
        "For a control, compile the source with --method exact, and retrain that with --hold-out 0."
    )
    say(f"Wrote {output}")
