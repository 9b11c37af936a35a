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


DRIVE_HELP = (
    "What current each kept level draws: direct (what its cells give), offset (that, less a fixed"
    " current) or paper (the smallest currents possible, which gives the smallest capacitor). A"
    " circuit is known only for direct. [default: paper]"
)

SOURCE = Flag("model", Path, "A trained network, as an ONNX file.", positional=True)
LOWERED = Flag("lowered", Path, "A design that `capminc compile` wrote.", "DESIGN", positional=True)
OUTPUT = Flag("output", Path, "The file to write.", "FILE", ("--output", "-o"), required=True)

# The model
EXCLUDE = Flag(
    "exclude", list[str], "Keep this layer digital. It may be given several times.", "NAME"
)
LOWERING = (
    Flag(
        "binary_input",
        list[str],
        "Promise that the data holds only ±1, or only 0 and 1, so that the first layer can be"
        " analog too. NAME limits this to one of the model's inputs.",
        OPTIONAL_NAME,
        read=lambda _, names: names if all(names) else True,
    ),
    Flag("input_bits", int, "Round the model's real-valued input to this many bits.", "N"),
    Flag(
        "bit_serial",
        bool,
        "Also make layers of 2 to 8 bits analog, as one binary layer for each pair of bits."
        " [default: only if no layer is binary]",
    ),
    Flag(
        "batch_axis",
        int,
        "The axis of the model's input along which the samples lie. [default: found by trial]",
        "N",
    ),
    Flag(
        "parity",
        bool,
        "If some inputs are 0, a tile's sum can be odd, which the array cannot show. Add that bit"
        " digitally. The paper's simulator leaves it out. [default: add it]",
    ),
)

# The data
DATA = Flag(
    "data",
    str,
    "The data: a name such as fashion-mnist, a folder, an archive, or an .npz, .npy, CSV or"
    " Parquet file.",
    "DATA",
    required=True,
)
LIMIT = Flag("limit", int, "Use only this many samples.", "N")
DESIGN_SAMPLES = Flag(
    "design_samples",
    int,
    "Design on at most this many training samples. [default: 20000]",
    "N",
    ("--design-samples",),
    former="--calibration-samples",
)
NORMALISING = (
    Flag(
        "mean",
        str,
        "The mean to subtract from the input, after pixels are divided by 255. Give one number,"
        " or one for each colour. [default: 0]",
        "M[,M,M]",
        read=floats,
    ),
    Flag(
        "std",
        str,
        "The standard deviation by which the input is then divided. [default: 1]",
        "S[,S,S]",
        read=floats,
    ),
)
LABELLING = (
    Flag(
        "classes",
        str,
        "The names of the classes, in the order of the model's outputs. [default: sorted]",
        "A,B,…|FILE",
    ),
    Flag("label", str, "The name of the column or array that holds the labels.", "COLUMN"),
)
FEEDING = (
    Flag(
        "input_range",
        str,
        "The numbers that the model expects for a black and a white pixel. [default: 0:1]",
        "LO:HI",
    ),
    Flag("bgr", bool, "Feed the colours in the order blue, green, red."),
    Flag("score", str, "Score the model's output of this name. [default: the first]", "OUTPUT"),
    Flag(
        "measure",
        str,
        "Score classes by their accuracy, or quantities by R². [default: chosen from the labels]",
        "accuracy|r2",
    ),
    *LABELLING,
)

# The method
RANGES = Flag(
    "ranges",
    str,
    "Choose the kept levels for each layer, or once for all layers. [default: per-layer]",
    "per-layer|global",
)
POOL = Flag(
    "pool",
    list[Path],
    "Another compiled network. The kept levels are chosen from the mean of its level histogram"
    " and your network's, as the paper does over its data sets. It may be given several times.",
    "DESIGN",
)
SIGMA = Flag(
    "sigma",
    float,
    "The standard deviation of an array's current from read to read, as a share of that current,"
    " such as 0.05. [default: 0]",
    "SHARE",
)
SAMPLES = Flag("samples", int, "The Monte Carlo samples for each level. [default: 1000]", "N")
BUDGET = Flag(
    "budget",
    float,
    "A chip counts as good if it loses at most this many percentage points of accuracy. [default:"
    " 1]",
    "POINTS",
)

# The circuit and its chips
CIRCUIT = Flag(
    "circuit",
    Path,
    "The neuron that reads an array: sky130 (the paper's, fitted to transistors), sky130-race (it"
    " reads one bit), or your own file. [default: the paper's, with ideal parts]",
    "NAME|FILE",
)
ACCELERATOR = Flag(
    "accelerator",
    Path,
    "Count a whole chip with its memories: streaming (it loads its weights from memory), resident"
    " (it has a cell for each weight), or your own file.",
    "NAME|FILE",
)
OTHER_ACCELERATOR = ACCELERATOR.but(
    help="Place the design on another accelerator than it was compiled for: streaming, resident or"
    " your own file."
)
ALTERNATE = Flag(
    "alternate",
    bool,
    "Store every second tile negated and subtract its result, so that errors which the tiles"
    " share cancel. [default: only for the race neuron]",
)
CALIBRATE = switch(
    "calibrate", "Adjust each simulated chip before it is scored, as a tester would in a factory."
)
CHIPS = (
    Flag(
        "variation",
        str,
        "Draw the current's error (--sigma) anew for every read, or once for each chip. [default:"
        " read]",
        "read|chip",
    ),
    CALIBRATE,
)
CONDITIONS = (
    Flag(
        "temperature",
        str,
        "The temperatures in °C at which a chip must work, with commas between them, as in"
        " -20,27,85. [default: 27]",
        "LIST",
        read=floats,
    ),
    Flag(
        "supply",
        str,
        "The supply voltages at which it must work, as shares of the nominal one, as in"
        " 0.9,1,1.1. [default: 1]",
        "LIST",
        read=floats,
    ),
)
PDK = Flag(
    "pdk",
    str,
    "Simulate chips as transistors of this process: sky130, or your own process file.",
    "NAME|FILE",
)
PROCESS = (
    Flag("pdk_root", Path, "The folder of SKY130's models. [default: the sky130 package]", "DIR"),
    Flag("template", Path, "A SPICE netlist of your own that replaces the neuron's.", "FILE"),
)

# The run
SEED = Flag("seed", int, "The seed of all random numbers. [default: 0]", "N")
THREADS = Flag("threads", int, "The number of threads. [default: one for each core]", "N")
BACKEND = Flag(
    "backend",
    str,
    "What runs the simulation: cpu, triton (on a GPU) or reference (plain NumPy). [default: auto]",
    "NAME",
)
ENGINE = (BACKEND, THREADS)
BATCH_SIZE = Flag("batch_size", int, "The samples in a batch. It never changes a result.", "N")
JSON = switch("json", "Print the result as JSON.")
