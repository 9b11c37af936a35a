"""`capminc train`."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.reports.text import percent


def command(
    network: Annotated[str, Argument(help="vgg3, vgg7, resnet18 or mlp.")],
    data: a.Data,
    output: Annotated[
        Path, Option("--output", "-o", help="The ONNX file. Its checkpoint stands beside it.")
    ],
    epochs: Annotated[int | None, Option(help="[default: 100; 200 for colour photographs]")] = None,
    batch_size: Annotated[int | None, Option(help="[default: 256; 128 for resnet18]")] = None,
    learning_rate: Annotated[float, Option(help="Adam's rate at the start.")] = 1e-3,
    halve_every: Annotated[
        int | None, Option(help="Epochs between halvings of it. [default: 10; 50 for photographs]")
    ] = None,
    crop: Annotated[
        bool | None, Option(help="Crop at random. [default: for colour images]")
    ] = None,
    flip: Annotated[
        bool | None, Option(help="Mirror at random. [default: for colour images, but not SVHN]")
    ] = None,
    init: Annotated[
        Path | None, Option(metavar="CHECKPOINT", help="Start from these weights.")
    ] = None,
    through: Annotated[
        Path | None, Option(metavar="LOWERED", help="Fine-tune through this model's readouts.")
    ] = None,
    mean: a.Mean = None,
    std: a.Std = None,
    hold_out: Annotated[
        int | None, Option(metavar="N", help="Keep N samples out of training, for --budget.")
    ] = None,
    classes: a.Classes = None,
    label: a.Label = None,
    limit: a.Limit = None,
    seed: a.Seed = 0,
    json: a.Json = False,
) -> None:
    """Train one of the paper's networks and export it. The same command resumes a stopped run."""
    from capmin_compiler.training import train

    with progress_bar() as progress:
        result = train(
            network,
            data,
            output,
            mean=a.floats("--mean", mean),
            std=a.floats("--std", std),
            limit=limit,
            hold_out=hold_out,
            classes=classes,
            label=label,
            init=init,
            through=through,
            progress=progress,
            **a.given(
                epochs=epochs,
                batch_size=batch_size,
                learning_rate=learning_rate,
                halve_every=halve_every,
            ),
            **a.given(crop=crop, flip=flip, seed=seed),
        )
    if json:
        files = {"output": str(output), "checkpoint": str(result.checkpoint)}
        say_json({"accuracy": result.accuracy, "samples": result.samples} | files)
        return
    if result.accuracy is not None:
        how = " through the readouts" if through else ""
        say(f"Accuracy {percent(result.accuracy)} on {result.samples:,} test samples{how}")
    say(f"Wrote {output} and {result.checkpoint}")
