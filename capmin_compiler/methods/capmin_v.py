"""Implements CapMin-V (the paper's Algorithm 1), which makes CapMin tolerate more variation.

It merges the least reliable spike times into their neighbours. Reliability is read from P_map, the
probability of each reading at each level.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import ClassVar, Self

import numpy as np

from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.methods.axes import SweepAxes
from capmin_compiler.methods.capmin import FEWEST_SWEPT, CapMin, most_frequent, reassigned
from capmin_compiler.methods.method import DesignTarget, register
from capmin_compiler.ops.errors import require

_DEFAULT_MERGES = 2
_MERGES_TRIED = (1, 2, 3, 4)


def merge_spike_times(p_map: Numbers, merges: int) -> list[int]:
    """Merge `merges` spike times, and return the index of the survivor that each one reads as.

    `p_map` is square, with the fastest spike time first. Each step merges the spike time that is
    least often read correctly into its less reliable neighbour.
    """
    owners = list(range(len(p_map)))
    alive = list(range(len(p_map)))
    p_map = p_map.copy()
    for _ in range(merges):
        diagonal = np.diag(p_map)
        j = int(diagonal.argmin())
        left = j == len(alive) - 1 or (j > 0 and diagonal[j - 1] < diagonal[j + 1])
        into = j - 1 if left else j + 1
        p_map[:, into] += p_map[:, j]
        p_map = np.delete(np.delete(p_map, j, axis=0), j, axis=1)
        owners = [alive[into] if owner == alive[j] else owner for owner in owners]
        del alive[j]
    return owners


def capmin_v_setup(
    setup: ThresholdSetup, histogram: Histogram, merges: int, p_map: Numbers, reassign: bool
) -> ThresholdSetup:
    """Return a CapMin set-up after the merges, on the same capacitor.

    With `reassign` (the `paper` drive) the surviving spike times go to the most frequent levels.
    Without it a merged level keeps its current and reads as its neighbour.
    """
    kept = np.array(setup.values, np.int64)
    require(
        merges <= len(kept) - 2,
        f"--merges {merges} leaves fewer than 2 of {len(kept)} spike times. Merge fewer or keep"
        " more levels.",
    )
    owners = merge_spike_times(p_map[kept], merges)
    if not reassign:
        return replace(setup, values=tuple(setup.values[owner] for owner in owners))
    survivors = sorted(set(owners))
    levels = kept[most_frequent(histogram[kept], len(survivors))]
    merged = replace(setup, values=tuple(float(levels[survivors.index(owner)]) for owner in owners))
    return reassigned(merged, levels, np.array(setup.currents)[kept[survivors]])


@register
@dataclass(frozen=True)
class CapMinV(CapMin):
    """Starts from CapMin, and merges the spike times that variation confuses most often.

    `merges` is how many spike times are merged into a neighbour. None means 2.
    """

    name: ClassVar[str] = "capmin-v"
    title: ClassVar[str] = "CapMin-V"

    merges: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.chosen_merges >= 0, f"--merges must not be negative, and is {self.merges}.")

    def check(self, target: DesignTarget[ThresholdCircuit]) -> None:
        super().check(target)
        require(
            target.circuit.varies(self.current_variation()),
            "--method capmin-v merges the spike times that variation confuses. Add --sigma, such"
            " as 0.05.",
        )

    @property
    def chosen_merges(self) -> int:
        return _DEFAULT_MERGES if self.merges is None else self.merges

    def setups(
        self, histograms: Sequence[Histogram], target: DesignTarget[ThresholdCircuit]
    ) -> list[ThresholdSetup]:
        setups = super().setups(histograms, target)
        if not self.chosen_merges:
            return setups
        size = target.array_size
        reassign = self.chosen_drive == "paper" and self.levels_kept(size) <= size
        p_maps = (
            target.circuit.p_map(setup, self.current_variation(target.seed)) for setup in setups
        )
        return [
            capmin_v_setup(setup, histogram, self.chosen_merges, p_map, reassign)
            for setup, histogram, p_map in zip(setups, histograms, p_maps, strict=True)
        ]

    def label(self, array_size: int, charge_cycles: float | None) -> str:
        start = self.levels_kept(array_size)
        return f"{self.title}, {start} levels merged to {start - self.chosen_merges}"

    def json_label(self, array_size: int, charge_cycles: float | None) -> str:
        return f"{super().label(array_size, charge_cycles)}, {self.chosen_merges} merges"

    def candidates(self, target: DesignTarget[ThresholdCircuit]) -> list[Self]:
        size = target.array_size
        tried = _MERGES_TRIED if self.merges is None else (self.merges,)
        pairs = product(super().candidates(target), tried)
        found = [replace(one, merges=m) for one, m in pairs if m <= one.levels_kept(size) - 2]
        require(found, f"--merges {self.merges} is too many for an array of {size}.")
        return found

    @classmethod
    def sweep_points(
        cls, axes: SweepAxes, target: DesignTarget[ThresholdCircuit]
    ) -> Iterator[Self]:
        """Yield a readout for each number of merges, by default until 5 levels remain."""
        start = min(axes.merge_from, target.array_size)
        merges = range(1, start - FEWEST_SWEPT + 1) if axes.merges is None else axes.merges
        for drive, sigma, count in product(axes.drive, axes.sigma, merges):
            if sigma and count <= start - 2:
                yield cls(drive=drive, sigma=sigma, ranges=axes.ranges, levels=start, merges=count)

    def distance_from_typical(self, axes: SweepAxes, array_size: int) -> tuple[float, ...]:
        return abs(self.chosen_merges - _DEFAULT_MERGES), self.sigma
