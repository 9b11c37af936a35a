"""The points of a sweep. The defaults are the paper's grid, with co-design beside it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Literal

from capmin_compiler.methods.capmin import Drive
from capmin_compiler.methods.method import CALIBRATION_SAMPLES, Options
from capmin_compiler.ops.draws import Variation
from capmin_compiler.ops.errors import require

SweptMethod = Literal["capmin", "capmin-v", "codesign"]

_FEWEST_LEVELS = 5
_MOST_LEVELS = 32


@dataclass(frozen=True)
class Grid:
    """By default k runs from 32 to 5, and CapMin-V merges from `merge_from` down to 5 levels.

    The offset's variation is swept at the largest sigma, on the middle of `charge_cycles`.
    """

    methods: tuple[SweptMethod, ...] = ("capmin", "capmin-v", "codesign")
    levels: tuple[int, ...] | None = None
    merge_from: int = 16
    merges: tuple[int, ...] | None = None
    sigma: tuple[float, ...] = (0.0, 0.05)
    array_size: tuple[int, ...] = (32,)
    drive: tuple[Drive, ...] = ("paper",)
    charge_cycles: tuple[float, ...] = (2.5, 6.5, 13.5)
    offset_sigma: tuple[float, ...] = (0.02, 0.05)
    repeats: int = 3
    variation: Variation = "read"
    ranges: Literal["per-layer", "global"] = "per-layer"
    calibration_samples: int = CALIBRATION_SAMPLES
    limit: int | None = None
    exclude: tuple[str, ...] = ()
    parity: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        require(self.repeats >= 1, f"--repeats must be at least 1, not {self.repeats}.")
        require(
            self.array_size and self.sigma and self.drive,
            "--array-size, --sigma and --drive each need a value.",
        )
        largest = self.exact(max(self.array_size))
        for levels in (*(self.levels or ()), min(self.merge_from, largest.array_size)):
            replace(largest, levels=levels)  # refuses what fits no array; smaller arrays skip it
        for merges in self.merges or ():
            require(
                0 <= merges <= self.merge_from - 2,
                f"--merges must be from 0 to {self.merge_from - 2} when merging from"
                f" {self.merge_from} levels, not {merges}.",
            )

    def exact(self, array_size: int) -> Options:
        return Options(
            array_size=array_size,
            calibration_samples=self.calibration_samples,
            exclude=self.exclude,
            parity=self.parity,
            seed=self.seed,
        )

    def points(self) -> list[Options]:
        return list(
            dict.fromkeys(point for size in self.array_size for point in self._points(size))
        )

    def _points(self, size: int) -> Iterator[Options]:
        base = self.exact(size)
        yield replace(base, method="exact")
        levels = self.levels or range(min(size, _MOST_LEVELS), min(size, _FEWEST_LEVELS) - 1, -1)
        start = min(self.merge_from, size)
        merges = range(1, start - _FEWEST_LEVELS + 1) if self.merges is None else self.merges
        for drive, sigma in product(self.drive, self.sigma):
            paper = replace(base, drive=drive, sigma=sigma, ranges=self.ranges)
            if "capmin" in self.methods:
                yield from (replace(paper, levels=k) for k in levels if k <= size + 1)
            if "capmin-v" in self.methods and sigma:
                yield from (
                    replace(paper, method="capmin-v", levels=start, merges=m)
                    for m in merges
                    if m <= start - 2
                )
        if "codesign" in self.methods and self.charge_cycles:
            codesign = replace(base, method="codesign", drive="offset")
            for sigma, cycles in product(self.sigma, self.charge_cycles):
                yield replace(codesign, sigma=sigma, charge_cycles=cycles)
            middle = sorted(self.charge_cycles)[len(self.charge_cycles) // 2]
            for varied in self.offset_sigma:
                yield replace(
                    codesign, sigma=max(self.sigma), charge_cycles=middle, offset_sigma=varied
                )
