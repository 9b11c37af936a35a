"""Runs the study's commands for each network, and collects what they report."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from benchmarks.commands import Json, Lowered, Model
from capmin_compiler import LoweredModel

SIGMA = 0.05
PAPER_K = 14
SMALL_K = 8
MERGE_FROM = 16

_WITH_LOSS = "--budget 1"
_WITH_VARIATION = f"{_WITH_LOSS} --repeats 3"


@dataclass(frozen=True)
class Effort:
    """How much is measured.

    Attributes:
        design_images: The most training images on which the levels are counted.
        curve_images: The most test images for a point of a curve. None means all.
        curve_repeats: The runs of a curve's point with variation.
    """

    design_images: int
    curve_images: int | None
    curve_repeats: int

    @property
    def design_flag(self) -> str:
        return f"--design-samples {self.design_images}"


@dataclass(frozen=True)
class Result:
    """What was measured of one network.

    Attributes:
        model: The network and its data.
        exact: Its exact lowering, with the level histograms.
        sweep: The results.json of its sweep on the pooled histogram.
        pooled: The runs on the whole test set of the main designs, by name.
        other_levels: The same for designs that keep other levels than the pooled ones.
    """

    model: Model
    exact: LoweredModel
    sweep: Json
    pooled: dict[str, Json]
    other_levels: dict[str, Json]


def curve(sweep: Json, method: str, sigma: float) -> dict[int, Json]:
    """A sweep's points by k, which for CapMin-V is what remains after the merges."""
    points = (x for x in sweep["points"] if (x["method"], x["sigma"]) == (method, sigma))
    return {x["levels"] - x["merges"]: x for x in points}


def pooled_range(sweep: Json, k: int) -> tuple[int, int]:
    """The lowest and the highest of the k levels that the pooled histogram keeps."""
    low, high = curve(sweep, "capmin", 0)[k]["clips"][0]
    if high - low + 1 != k:
        raise SystemExit(f"The {k} most frequent levels have a gap, so --clip cannot name them.")
    return low, high


def pooled_histogram(results: Sequence[Result]) -> np.ndarray:
    """The histogram that `sweep --pool` designs on: the mean of each network's own."""
    return np.mean([result.exact.summed_histogram() for result in results], axis=0)


def clip_flag(sweep: Json, k: int) -> str:
    """The flag with which `compile` keeps the pooled histogram's k levels."""
    return "--clip {}:{}".format(*pooled_range(sweep, k))


def _neighbouring_range(sweep: Json) -> str:
    """The flag for the other range of the paper's k that lies within the k + 1 most frequent."""
    low, high = pooled_range(sweep, PAPER_K)
    shift = 1 if pooled_range(sweep, PAPER_K + 1)[0] == low else -1
    return f"--clip {low + shift}:{high + shift}"


def _run(model: Model, flags: str) -> Json:
    """The run of a design whose flags name its levels, so that compiling needs no data."""
    return model.compiled(flags, data=False).run(
        _WITH_VARIATION if "sigma" in flags else _WITH_LOSS
    )


def _measured(exact: Lowered, others: Sequence[Lowered], effort: Effort) -> Result:
    model = exact.model
    flags = f"--methods capmin,capmin-v --sigma 0,{SIGMA} {effort.design_flag}"
    flags += f" --repeats {effort.curve_repeats}"
    flags += f" --limit {effort.curve_images}" * bool(effort.curve_images)
    sweep = model.swept(flags, pool=others)
    clip = clip_flag(sweep, PAPER_K)
    merged = f"--method capmin-v --levels {MERGE_FROM} --merges {MERGE_FROM - PAPER_K}"
    merged += f" --sigma {SIGMA} {effort.design_flag}"
    pooled = {
        f"k = {PAPER_K}": _run(model, clip),
        f"k = {SMALL_K}": _run(model, clip_flag(sweep, SMALL_K)),
        f"k = {PAPER_K}, with variation": _run(model, f"{clip} --sigma {SIGMA}"),
        "CapMin-V, with variation": model.compiled(merged, pool=others).run(_WITH_VARIATION),
    }
    other_levels = {f"`{(shifted := _neighbouring_range(sweep))}`": _run(model, shifted)}
    for k in (PAPER_K, SMALL_K):
        own = model.compiled(f"--levels {k} {effort.design_flag}")
        other_levels[f"each layer's own {k} levels"] = own.run(_WITH_LOSS)
    return Result(model, LoweredModel.load(exact.path), sweep, pooled, other_levels)


def measure(models: Sequence[Model], effort: Effort, jobs: int) -> list[Result]:
    """Count every network's levels, and then measure each on the histogram of all of them."""
    with ThreadPoolExecutor(jobs) as pool:
        exact = list(pool.map(lambda x: x.compiled(f"--method exact {effort.design_flag}"), models))
        return list(
            pool.map(lambda own: _measured(own, [x for x in exact if x is not own], effort), exact)
        )
