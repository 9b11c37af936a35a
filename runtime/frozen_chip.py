"""This module replaces the random draws of a frozen chip with a fixed look-up table for each tile.

On a frozen chip (`variation="chip"`), each tile makes one random draw and uses it for every read.
That draw only selects one of a few deterministic tables.
"""

from dataclasses import replace

import numpy as np

from capmin_compiler.ops.chip_readouts import ChipReadouts
from capmin_compiler.ops.draws import Noise, draw
from capmin_compiler.ops.readout import DRAWS
from capmin_compiler.ops.submac import SubMacLayer

_MOST_ENTRIES = 2**20


def frozen(layer: SubMacLayer, noise: Noise) -> SubMacLayer:
    """Return a deterministic layer that reads as `layer` does on the chip that `noise` selects.

    Return `layer` itself if the variation is per read, if the layer is already deterministic or has
    its own `neurons`, or if the tables would be too large.
    """
    if noise.variation != "chip" or layer.neurons or layer.readout.is_deterministic:
        return layer
    cumulative = layer.readout.cumulative
    channels = layer.channels // layer.groups
    # All draws between two consecutive bounds give the same reading at every level.
    bounds = np.union1d(cumulative, [0, DRAWS])
    if len(bounds) * cumulative.size > _MOST_ENTRIES:
        return layer
    key = layer.draw_key(noise)
    row = noise.row_keys(key, np.zeros(1, np.int64))
    draws = [
        draw(row, keys, channels, layer.tiles)[:, 0].T
        for keys in noise.channel_keys(key, layer.groups, channels)
    ]
    neuron_of = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds))
    neurons = ChipReadouts(
        cumulative=DRAWS * (cumulative > bounds[:-1, None, None]),
        fixed_values=np.tile(layer.readout.fixed_values, (len(bounds) - 1, 1)),
        assignment=neuron_of[np.concatenate(draws)],
    )
    return replace(layer, neurons=neurons)
