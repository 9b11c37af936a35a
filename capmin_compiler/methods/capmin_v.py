"""CapMin-V (the paper's Algorithm 1): merge the least reliable spike times into neighbours."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, ClassVar, Self

import numpy as np

from capmin_compiler.hardware.levels import Histogram, Numbers
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.methods.axes import Axes
from capmin_compiler.methods.capmin import FEWEST_SWEPT, CapMin, most_frequent, reassigned
from capmin_compiler.methods.method import register
from capmin_compiler.ops.errors import require

_DEFAULT_MERGES = 2
_MERGES_TRIED = (1, 2, 3, 4)


def merge_spike_times(p_map: Numbers, merges: int) -> list[int]:
    """For each spike time of a square P_map, fastest first, the survivor that it now reads as."""
    owners, alive = list(range(len(p_map))), list(range(len(p_map)))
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


def capmin_v_neuron(
    neuron: NeuronSetup, histogram: Histogram, merges: int, p_map: Numbers, reassign: bool
) -> NeuronSetup:
    """CapMin's neuron after the merges, on the same capacitor.

    With `reassign` (the `paper` drive) the surviving spike times go to the most frequent levels.
    Without it a merged level keeps its current and reads as its neighbour.
    """
    kept = np.array(neuron.values, np.int64)
    require(
        merges <= len(kept) - 2,
        f"--merges {merges} leaves fewer than 2 of {len(kept)} spike times. Merge fewer or keep"
        " more levels.",
    )
    owners = merge_spike_times(p_map[kept], merges)
    if not reassign:
        return replace(neuron, values=tuple(neuron.values[owner] for owner in owners))
    survivors = sorted(set(owners))
    levels = kept[most_frequent(histogram[kept], len(survivors))]
    merged = replace(
        neuron, values=tuple(float(levels[survivors.index(owner)]) for owner in owners)
    )
    return reassigned(merged, levels, np.array(neuron.currents)[kept[survivors]])


@register
@dataclass(frozen=True)
class CapMinV(CapMin):
    method: ClassVar[str] = "capmin-v"
    title: ClassVar[str] = "CapMin-V"
    marker: ClassVar[str] = "^"

    merges: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        require(self.chosen_merges >= 0, f"--merges must not be negative, and is {self.merges}.")

    def check(self, circuit: NeuronCircuit) -> None:
        super().check(circuit)
        require(
            circuit.varies(self.spread),
            "--method capmin-v merges the spike times that variation confuses. Add --sigma, such"
            " as 0.05.",
        )

    @property
    def chosen_merges(self) -> int:
        return _DEFAULT_MERGES if self.merges is None else self.merges

    def neurons(self, histograms: Sequence[Histogram], circuit: NeuronCircuit) -> list[NeuronSetup]:
        neurons = super().neurons(histograms, circuit)
        if not self.chosen_merges:
            return neurons
        reassign = self.chosen_drive == "paper" and self.chosen_levels <= self.array_size
        return [
            capmin_v_neuron(
                neuron, histogram, self.chosen_merges, circuit.p_map(neuron, self.spread), reassign
            )
            for neuron, histogram in zip(neurons, histograms, strict=True)
        ]

    def label(self, charge_cycles: float | None) -> str:
        return f"{super().label(charge_cycles)}, {self.chosen_merges} merges"

    def candidates(self, circuit: NeuronCircuit) -> list[Self]:
        tried = _MERGES_TRIED if self.merges is None else (self.merges,)
        pairs = product(super().candidates(circuit), tried)
        found = [replace(one, merges=m) for one, m in pairs if m <= one.chosen_levels - 2]
        require(found, f"--merges {self.merges} is too many for an array of {self.array_size}.")
        return found

    @classmethod
    def points(cls, axes: Axes, shared: dict[str, Any], circuit: NeuronCircuit) -> Iterator[Self]:
        """It merges from `merge_from` down to 5 levels."""
        start = min(axes.merge_from, shared["array_size"])
        shared = shared | {"ranges": axes.ranges, "levels": start}
        merges = range(1, start - FEWEST_SWEPT + 1) if axes.merges is None else axes.merges
        for drive, sigma, count in product(axes.drive, axes.sigma, merges):
            if sigma and count <= start - 2:
                yield cls(**shared, drive=drive, sigma=sigma, merges=count)

    def distance(self, axes: Axes) -> tuple[float, ...]:
        return abs(self.chosen_merges - _DEFAULT_MERGES), self.sigma
