"""`capminc retrain`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.reports.text import percent


def command(
    lowered: Annotated[Path, Argument(help="A model that `capminc compile` wrote.")],
    data: a.Data,
    output: Annotated[Path, Option("--output", "-o", help="The retrained, lowered model.")],
    epochs: Annotated[int | None, Option(help="[default: 6]")] = None,
    batch_size: Annotated[int | None, Option(help="[default: 256]")] = None,
    learning_rate: Annotated[
        float | None, Option(help="Adam's at the start. [default: 0.002]")
    ] = None,
    distillation: Annotated[
        float | None,
        Option(help="The source model's share of the loss, beside labels. [default: 0.5]"),
    ] = None,
    hold_out: Annotated[
        int | None,
        Option(metavar="N", help="Samples that choose the epoch. [default: 10%, to 3000]"),
    ] = None,
    limit: a.Limit = None,
    seed: a.Seed = 0,
    threads: a.Threads = None,
    input_range: a.InputRange = None,
    bgr: a.Bgr = None,
    classes: a.Classes = None,
    score: a.Score = None,
    label: a.Label = None,
    json: a.Json = False,
) -> None:
    """Adapt a lowered model to its readouts. The same command resumes a stopped run."""
    from capmin_compiler.common.records import to_json
    from capmin_compiler.training import retrain

    settings = a.given(epochs=epochs, batch_size=batch_size, learning_rate=learning_rate, seed=seed)
    settings |= a.given(distillation=distillation, hold_out=hold_out, limit=limit)
    settings |= a.given(input_range=input_range, bgr=bgr, classes=classes, score=score, label=label)
    with progress_bar() as progress:
        result = retrain(lowered, data, output, threads=threads, progress=progress, **settings)
    record = result.model.design.retraining
    assert record is not None
    if json:
        scores = {"accuracy": result.accuracy, "source_accuracy": result.source_accuracy}
        say_json(scores | {"samples": result.samples, "retraining": to_json(record)})
        return
    merits = " ".join(map(percent, record.merits))
    say(
        f"By epoch, on {record.held_out:,} held-out samples: {merits}. Epoch {record.epoch} is"
        " kept."
    )
    if result.accuracy is not None:
        say(
            f"Accuracy {percent(result.accuracy)} on {result.samples:,} test samples, against"
            f" {percent(result.source_accuracy)} for the unclipped source model"
        )
    say("For a control, retrain the source model compiled with --method exact in the same way.")
    say(f"Wrote {output}")
