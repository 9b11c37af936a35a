"""Repeat the CapMin paper's study, and make the tables and pictures of docs/paper.md.

    python -m benchmarks.paper --out results

It prints each `capminc` command that it runs. Every finished command is kept in --out, and is not
run again. A data set is downloaded by its name, unless you give its file or folder.
"""

import argparse
import os
from pathlib import Path

from benchmarks.commands import add_cifar10_flags
from benchmarks.paper import figures, tables
from benchmarks.paper.measuring import Effort, measure
from benchmarks.paper.networks import stored_networks, trained_networks
from capmin_compiler import CapminError
from capmin_compiler.common.files import write_file
from capmin_compiler.reports.pages import figure_bytes

_QUICK = Effort(design_images=250, curve_images=1000, curve_repeats=1)
_AS_IN_THE_PAPER = Effort(design_images=100_000, curve_images=None, curve_repeats=3)


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.paper",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--out", type=Path, required=True, help="the folder for all results")
    parser.add_argument("--models", type=Path, help="a folder with the published networks")
    parser.add_argument(
        "--paper-recipe",
        action="store_true",
        help="train the paper's five networks with its recipe, and use every image; needs a GPU",
    )
    add_cifar10_flags(parser)
    for name in ("fashion-mnist", "kmnist", "svhn", "imagenette"):
        parser.add_argument(f"--{name}", default=name, help="its file or folder")
    parser.add_argument("--pictures", type=Path, help="where to draw; default: --out")
    parser.add_argument("--jobs", type=int, default=1, help="networks that are measured at once")
    parser.add_argument("--threads", type=int, default=os.cpu_count(), help="for each of them")
    return parser.parse_args()


def main() -> None:
    a = _arguments()
    a.out = a.out.resolve() / ("paper-recipe" if a.paper_recipe else "")
    a.out.mkdir(parents=True, exist_ok=True)
    if a.paper_recipe:
        results = measure(trained_networks(a), _AS_IN_THE_PAPER, a.jobs)
    else:
        results = measure(stored_networks(a), _QUICK, a.jobs)
    tables.levels(results)
    tables.accuracies(results)
    tables.variation(results)
    tables.costs(results[0])
    drawn = {
        "paper-levels": figures.histograms(results),
        "paper-accuracy": figures.accuracy_over_k(results),
        "paper-costs": figures.costs(results[0]),
    }
    for name, figure in drawn.items():
        write_file((a.pictures or a.out) / f"{name}.svg", figure_bytes(figure, "svg"))


if __name__ == "__main__":
    try:
        main()
    except CapminError as error:
        raise SystemExit(f"error: {error}") from None
