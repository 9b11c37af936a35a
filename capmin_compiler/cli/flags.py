"""Declares the flags that several commands share, and parses their lists of values."""

import re
from pathlib import Path

from capmin_compiler.cli.declaring import OPTIONAL_NAME, Flag, switch
from capmin_compiler.ops.errors import OptionError


def words(flag: str, text: str) -> list[str]:
    """Split text at commas and spaces. `flag` is unused, but `Flag.read` passes it."""
    return text.replace(",", " ").split()


def floats(flag: str, text: str) -> list[float]:
    """Parse a list of numbers, such as "0,0.05"."""
    try:
        return [float(word) for word in words(flag, text)]
    except ValueError:
        raise OptionError(
            f"{flag} must be numbers with commas between them, such as 0,0.05, not {text!r}."
        ) from None


def integers(flag: str, text: str) -> list[int]:
    """Parse a list of whole numbers and inclusive ranges, such as "32,16:12"."""
    values: list[int] = []
    for word in words(flag, text):
        if not (found := re.fullmatch(r"(\d{1,4})(?:(?::|\.\.|-)(\d{1,4}))?", word)):
            raise OptionError(
                f"{flag} must be whole numbers or ranges, such as 32,16:12, not {text!r}."
            )
        first = int(found[1])
        last = int(found[2] or found[1])
        step = 1 if first <= last else -1
        values += range(first, last + step, step)
    return values


SOURCE = Flag("model", Path, "A trained BNN as ONNX.", positional=True)
LOWERED = Flag("lowered", Path, "A model that `capminc compile` wrote.", positional=True)
OUTPUT = Flag("output", Path, "The file to write.", "FILE", ("--output", "-o"), required=True)

# The model
LOWERING = (
    Flag("exclude", list[str], "Leave this layer digital. Repeatable.", "NAME"),
    Flag(
        "binary_input",
        list[str],
        "The data is ±1 or 0/1, so the first layer is lowered too. NAME picks one input.",
        OPTIONAL_NAME,
        read=lambda _, names: names if all(names) else True,
    ),
    Flag("input_bits", int, "Round the model's real-valued input to this many bits.", "N"),
    Flag("bit_serial", bool, "Also lower layers of 2 to 8 bits, as bit planes."),
    Flag("batch_axis", int, "The axis of the model's input that holds the batch.", "N"),
    Flag("parity", bool, "Add each tile's parity digitally. SPICE-Torch does not."),
)

# The data
DATA = Flag(
    "data",
    str,
    "A data set's name, folder or archive, or an .npz, .npy, CSV or Parquet file.",
    "D",
    required=True,
)
LIMIT = Flag("limit", int, "Use only this many samples.", "N")
PROFILE_LIMIT = Flag(
    "calibration_samples", int, "The most training samples to design on. [default: 20000]", "N"
)
NORMALISING = (
    Flag("mean", str, "Subtracted, after uint8 is divided by 255.", "M[,M,M]", read=floats),
    Flag("std", str, "What the input is then divided by.", "S[,S,S]", read=floats),
)
LABELLING = (
    Flag("classes", str, "The classes, in the order of the model's outputs.", "A,B,…|FILE"),
    Flag("label", str, "The column or array of labels.", "COLUMN"),
)
FEEDING = (
    Flag("input_range", str, "What black and white become. [default: 0:1]", "LO:HI"),
    Flag("bgr", bool, "Reverse the three colours of the data."),
    Flag("score", str, "The output to score. [default: the first]", "OUTPUT"),
    Flag("measure", str, "[default: what the labels and outputs show]", "accuracy|r2"),
    *LABELLING,
)

# The method
RANGES = Flag("ranges", str, "Keep levels per layer, or the same in all.", "per-layer|global")
POOL = Flag("pool", list[Path], "Average this model's histogram with yours. Repeatable.", "LOWERED")
SIGMA = Flag("sigma", float, "Relative deviation of the array's current, such as 0.05.", "SHARE")
SAMPLES = Flag("samples", int, "Monte Carlo samples per level. [default: 1000]", "N")
BUDGET = Flag("budget", float, "What a good chip may lose. [default: 1]", "POINTS")

# The circuit and its chips
CIRCUIT = Flag("circuit", Path, "Your constants, sky130 or sky130-race.", "FILE.toml")
ACCELERATOR = Flag(
    "accelerator", Path, "The whole chip: streaming, resident or your own.", "NAME|FILE.toml"
)
OTHER_ACCELERATOR = ACCELERATOR.but(help="Another chip than the model was compiled for.")
ALTERNATE = Flag("alternate", bool, "Negate every second tile, so that shared errors cancel.")
CALIBRATE = switch("calibrate", "Trim each chip and refit its table, as a tester would.")
CHIPS = (
    Flag("variation", str, "Draw --sigma for every sub-MAC, or once per chip.", "read|chip"),
    CALIBRATE,
)
CONDITIONS = (
    Flag("temperature", str, "°C. A good chip is good in all. [default: 27]", "LIST", read=floats),
    Flag("supply", str, "Shares of V0 and VDD, such as 0.9,1.1. [default: 1]", "LIST", read=floats),
)
PDK = Flag("pdk", str, "Simulate chips of transistors.", "sky130|FILE.toml")
PROCESS = (
    Flag("pdk_root", Path, "Where SKY130 is. [default: the sky130 wheel]", "DIR"),
    Flag("template", Path, "Your own subcircuits in the place of the neuron's.", "FILE"),
)

# The run
SEED = Flag("seed", int, "Seed of the random draws. [default: 0]", "N")
THREADS = Flag("threads", int, "Threads to use. [default: all cores]", "N")
ENGINE = (Flag("backend", str, "auto, cpu, triton or reference.", "NAME"), THREADS)
BATCH_SIZE = Flag("batch_size", int, "Samples per batch. It never changes a result.", "N")
JSON = switch("json", "Print JSON.")
