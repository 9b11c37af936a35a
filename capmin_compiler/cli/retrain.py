"""Defines `capminc retrain`, which adapts a lowered model to its readouts."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.cli.memory import keep_freed_memory
from capmin_compiler.common.text import HINT, percent


@takes(
    "capminc retrain design.onnx --data data.npz -o retrained.onnx",
    main_options=(
        f.LOWERED,
        f.DATA,
        f.OUTPUT.but(help="The retrained design to write."),
        Flag("epochs", int, "The passes over the training data. [default: 6]", "N"),
        *(
            flag.but(help=flag.help.replace("[default: ", "[default: the design's, or "))
            for flag in f.CONDITIONS
        ),
    ),
    training=(
        f.BATCH_SIZE.but(help="The samples in one step. [default: 256]"),
        Flag("learning_rate", float, "The highest learning rate. [default: 0.002]", "RATE"),
        Flag(
            "distillation",
            float,
            "The share of the loss that comes from matching your original network's outputs. The"
            " rest comes from the labels. [default: 0.5]",
            "SHARE",
        ),
        Flag(
            "hold_out",
            int,
            "Keep N samples out of training, to choose the best epoch. With 0, the last epoch is"
            " kept. [default: 10%, at most 3000]",
            "N",
        ),
    ),
    scoring=(
        f.CALIBRATE.but(help="Score the result on calibrated chips, as `run --calibrate` does."),
        Flag("repeats", int, "How many chips to score the result on. [default: 1]", "N"),
    ),
    data=(f.LIMIT, *f.FEEDING),
    running=(f.SEED, f.THREADS, f.JSON),
)
def command(lowered: Path, data: str, output: Path, json: bool = False, **settings: Any) -> None:
    """Train a design further, to make up for its analog errors.

    If retraining is stopped, the same command resumes it.
    """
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
        say(
            f"{HINT}The start has an advantage if your network was trained on these samples. To"
            " keep the last epoch anyway, add --hold-out 0."
        )
    if result.accuracy is not None:
        say(
            f"It scores {percent(result.accuracy)} on {result.samples:,} test samples, against"
            f" {percent(result.source_accuracy)} for the source model."
        )
        say(f"`{f'run {result.scenario.as_flags()}'.strip()}` gives the same accuracy.")
    say(
        f"{HINT}To see what retraining gains without analog errors, compile your network with"
        " --method exact, and retrain that with --hold-out 0."
    )
    say(f"Wrote {output}")
