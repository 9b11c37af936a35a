"""The flags that several commands share, and lists on the command line."""

import re
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from capmin_compiler.ops.errors import OptionError

DATA_HELP = "A data set's name, folder or archive, or an .npz, .npy, CSV or Parquet file."

Backend = Annotated[str, Option(metavar="NAME", help="auto, cpu, triton or reference.")]
BatchAxis = Annotated[
    int | None, Option(metavar="N", help="The axis of the model's input that holds the batch.")
]
BinaryInput = Annotated[
    bool, Option("--binary-input", help="The data is ±1 or 0/1, so the first layer is lowered too.")
]
BatchSize = Annotated[int | None, Option(help="Samples per batch. It never changes a result.")]
Calibrate = Annotated[
    bool, Option("--calibrate", help="Trim each chip and refit its table, as a tester would.")
]
CalibrationSamples = Annotated[
    int | None, Option(help="The most training samples to calibrate on. [default: 20000]")
]
CircuitFile = Annotated[
    Path | None,
    Option("--circuit", metavar="FILE.toml", help="The circuit's constants, or sky130."),
]
Bgr = Annotated[bool | None, Option(help="Reverse the three colours of the data.")]
Classes = Annotated[
    str | None,
    Option(metavar="A,B,…|FILE", help="The classes, in the order of the model's outputs."),
]
InputRange = Annotated[
    str | None, Option(metavar="LO:HI", help="What black and white become. [default: 0:1]")
]
Label = Annotated[str | None, Option(metavar="COLUMN", help="The column or array of labels.")]
Score = Annotated[
    str | None, Option(metavar="OUTPUT", help="The output to score. [default: the first]")
]
Data = Annotated[str, Option(metavar="D", help=DATA_HELP)]
Exclude = Annotated[
    list[str] | None, Option(metavar="NAME", help="Leave this layer digital. Repeatable.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Limit = Annotated[int | None, Option(help="Use only this many samples.")]
Mean = Annotated[
    str | None,
    Option(metavar="M[,M,M]", help="Subtracted from the input, after uint8 is divided by 255."),
]
Method = Annotated[
    str | None, Option(metavar="NAME", help="capmin (the default), capmin-v, codesign or exact.")
]
Methods = Annotated[str | None, Option(metavar="LIST", help="[default: capmin,capmin-v,codesign]")]
Parity = Annotated[bool, Option(help="Add each tile's parity digitally. SPICE-Torch does not.")]
PdkRoot = Annotated[
    Path | None, Option(metavar="DIR", help="Where sky130_fd_pr is. [default: the sky130 wheel]")
]
Template = Annotated[
    Path | None, Option(metavar="FILE", help="Your own subcircuits in the place of the neuron's.")
]
Ranges = Annotated[
    str, Option(metavar="per-layer|global", help="Keep levels per layer, or the same in all.")
]
Seed = Annotated[int, Option(help="Seed of the random draws.")]
Std = Annotated[str | None, Option(metavar="S[,S,S]", help="What the input is then divided by.")]
Threads = Annotated[int | None, Option(help="Threads to use. [default: all cores]")]
Variation = Annotated[
    str, Option(metavar="read|chip", help="Draw errors for every sub-MAC, or once per chip.")
]


def given(**values: Any) -> dict[str, Any]:
    """The flags that were set. The library knows the defaults of the others."""
    return {name: value for name, value in values.items() if value is not None}


def words(text: str | None) -> list[str] | None:
    return None if text is None else text.replace(",", " ").split()


def floats(flag: str, text: str | None) -> list[float] | None:
    try:
        return None if text is None else [float(word) for word in words(text) or ()]
    except ValueError:
        raise OptionError(
            f"{flag} must be numbers with commas between them, such as 0,0.05, not {text!r}."
        ) from None


def integers(flag: str, text: str | None) -> list[int] | None:
    """Whole numbers and inclusive ranges, such as 32,16:12."""
    values: list[int] = []
    for word in words(text) or ():
        if not (found := re.fullmatch(r"(\d{1,4})(?:(?::|\.\.|-)(\d{1,4}))?", word)):
            raise OptionError(
                f"{flag} must be whole numbers or ranges, such as 32,16:12, not {text!r}."
            )
        first, last = int(found[1]), int(found[2] or found[1])
        step = 1 if first <= last else -1
        values += range(first, last + step, step)
    return None if text is None else values
