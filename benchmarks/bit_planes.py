"""How long a layer of p bit planes takes to simulate, against p times its binary twin.

    python -m benchmarks.bit_planes

The twin has the same shape, with one bit for its inputs and weights. A single layer takes and gives
floats. In a chain of four, the twins pass each other signs, which is the simulator's fastest case.
"""

import argparse
from functools import partial

import numpy as np

import capmin_compiler
from benchmarks.graphs import low_bit_layers
from benchmarks.timing import THREADS, interleaved, machine, print_table
from capmin_compiler import Simulator

WIDTHS = ((2, 1), (4, 1), (8, 1), (1, 4), (4, 4))
SAMPLES = 1024


def _ratios(layers: int, rounds: int) -> dict[tuple[int, int], tuple[int, float]]:
    """The planes of a layer, and its time over that of so many twins, by the operands' widths."""
    x = np.random.default_rng(0).standard_normal((SAMPLES, 64, 16, 16), np.float32)
    models = {
        bits: capmin_compiler.compile(low_bit_layers(*bits, layers)) for bits in ((1, 1), *WIDTHS)
    }
    jobs = {bits: partial(Simulator(one, "cpu", THREADS).run, x) for bits, one in models.items()}
    times = interleaved(jobs, rounds)
    planes = {bits: len(models[bits].layers) // layers for bits in WIDTHS}
    return {bits: (count, times[bits] / times[1, 1] / count) for bits, count in planes.items()}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--rounds", type=int, default=7)
    rounds = parser.parse_args().rounds
    print(machine(), end="\n\n")
    single, chain = (_ratios(layers, rounds) for layers in (1, 4))
    rows = [
        [*map(str, (*bits, single[bits][0])), f"{single[bits][1]:.2f}", f"{chain[bits][1]:.2f}"]
        for bits in WIDTHS
    ]
    print_table(["input bits", "weight bits", "planes", "one layer", "a chain of four"], rows)


if __name__ == "__main__":
    main()
