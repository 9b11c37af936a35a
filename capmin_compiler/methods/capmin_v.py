"""CapMin-V (the paper's Algorithm 1): merge the least reliable spike times into neighbours."""

from dataclasses import replace

import numpy as np

from capmin_compiler.hardware.neuron import Neuron, Probabilities, Spread
from capmin_compiler.methods.capmin import Histogram, most_frequent, reassigned
from capmin_compiler.ops.errors import require


def merge_spike_times(p_map: Probabilities, merges: int) -> list[int]:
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
    neuron: Neuron, histogram: Histogram, merges: int, spread: Spread, reassign: bool
) -> Neuron:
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
    owners = merge_spike_times(neuron.probabilities(spread)[kept], merges)
    if not reassign:
        return replace(neuron, values=tuple(neuron.values[owner] for owner in owners))
    survivors = sorted(set(owners))
    levels = kept[most_frequent(histogram[kept], len(survivors))]
    merged = replace(
        neuron, values=tuple(float(levels[survivors.index(owner)]) for owner in owners)
    )
    return reassigned(merged, levels, np.array(neuron.currents)[kept[survivors]])
