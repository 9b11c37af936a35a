"""Defines `capminc train`, which trains one of the paper's networks."""

from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.cli.memory import keep_freed_memory
from capmin_compiler.common.text import percent


@takes(
    start_here=(
        Flag("network", str, "vgg3, vgg7, resnet18 or mlp.", positional=True),
        f.DATA,
        f.OUTPUT.but(help="The ONNX file. Its checkpoint stands beside it."),
    ),
    training=(
        Flag("epochs", int, "[default: 100; 200 for colour photographs]", "N"),
        f.BATCH_SIZE.but(help="[default: 256; 128 for resnet18]"),
        Flag("learning_rate", float, "Adam's at the start. [default: 0.001]", "RATE"),
        Flag("halve_every", int, "Epochs until it halves. [default: 10; 50 for photographs]", "N"),
        Flag("crop", bool, "Crop at random. [default: for colour images]"),
        Flag("flip", bool, "Mirror at random. [default: for colour images, but not SVHN]"),
        Flag("init", Path, "Start from these weights.", "CHECKPOINT"),
        Flag("through", Path, "Fine-tune through this model's readouts.", "LOWERED"),
        Flag("hold_out", int, "Keep N samples out of training, for --budget.", "N"),
    ),
    data=(f.LIMIT, *f.NORMALISING, *f.LABELLING),
    run=(f.SEED, f.JSON),
)
def command(network: str, data: str, output: Path, json: bool = False, **settings: Any) -> None:
    """Train one of the paper's networks and export it. The same command resumes a stopped run."""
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
