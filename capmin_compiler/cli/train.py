"""Defines `capminc train`, which trains one of the paper's networks."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.cli.memory import keep_freed_memory
from capmin_compiler.common.text import percent


@takes(
    "capminc train vgg3 --data fashion-mnist -o vgg3.onnx",
    main_options=(
        Flag("network", str, "The network to train: vgg3, vgg7, resnet18 or mlp.", positional=True),
        f.DATA,
        f.OUTPUT.but(help="The ONNX file to write. A checkpoint is kept beside it."),
        Flag(
            "epochs",
            int,
            "The passes over the training data. [default: 100, or 200 for colour images other"
            " than the data set SVHN]",
            "N",
        ),
        f.BATCH_SIZE.but(help="The samples in one step. [default: 256, or 128 for resnet18]"),
        Flag("learning_rate", float, "The learning rate at the start. [default: 0.001]", "RATE"),
        Flag(
            "halve_every",
            int,
            "Halve the learning rate after every N epochs. [default: 10, or 50 for those colour"
            " images]",
            "N",
        ),
    ),
    training=(
        Flag(
            "loss",
            str,
            "hinge is the paper's loss. cross-entropy learns much more in a short run. [default:"
            " hinge]",
            "NAME",
        ),
        Flag("crop", bool, "Shift each image at random. [default: on for colour images]"),
        Flag(
            "flip", bool, "Mirror images at random. [default: on for colour images other than SVHN]"
        ),
        Flag("init", Path, "Start from the weights in this checkpoint.", "CHECKPOINT"),
        Flag("through", Path, "Simulate this design's analog errors during training.", "DESIGN"),
        Flag(
            "hold_out",
            int,
            "Keep N samples out of training. `compile --budget` then judges designs on them.",
            "N",
        ),
    ),
    data=(f.LIMIT, *f.NORMALISING, *f.LABELLING),
    running=(f.SEED, f.JSON),
)
def command(network: str, data: str, output: Path, json: bool = False, **settings: Any) -> None:
    """Train one of the paper's networks, and save it as ONNX.

    If training is stopped, the same command resumes it.
    """
    from capmin_compiler.training import train

    keep_freed_memory()
    with progress_bar() as progress:
        result = train(network, data, output, progress=progress, **settings)
    if json:
        files = {"output": str(output), "checkpoint": str(result.checkpoint)}
        say_json({"accuracy": result.accuracy, "samples": result.samples} | files)
        return
    if result.accuracy is not None:
        how = " through the readouts" if "through" in settings else ""
        say(f"Accuracy {percent(result.accuracy)} on {result.samples:,} test samples{how}")
    say(f"Wrote {output} and {result.checkpoint}")
