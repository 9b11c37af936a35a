"""This module launches one layer's kernels, and keeps its weights and tables on the device."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
import triton

from capmin_compiler.ops.draws import Noise, strip_factors
from capmin_compiler.ops.readout import ONE
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.frozen_chip import frozen
from capmin_compiler.runtime.fusion.planner import Binarization, require_declared_shape
from capmin_compiler.runtime.memo import Memo
from capmin_compiler.runtime.tables import ReadTables
from capmin_compiler.runtime.triton import kernels
from capmin_compiler.runtime.triton.gather_tables import GatherTables, packed_weights
from capmin_compiler.runtime.triton.kernels import WORD_BITS
from capmin_compiler.runtime.triton.launching import (
    BLOCK_SHAPES,
    OPTIONS,
    check_size,
    launch,
    untuned_shape,
    uploaded,
)
from capmin_compiler.runtime.triton.signs import Signs, limits_of, padded

FEWEST_TUNED_SUB_MACS = 2**24
"""Launches with fewer sub-MACs than this are not autotuned.

They take microseconds with any block shape, and their timing does not predict a large launch's.
"""


def _row_block(rows: int) -> int:
    """Return the rows per block of the `pack` kernel, a multiple of every block shape's rows."""
    return max(untuned_shape(rows, 1)[0], *(down for down, _ in BLOCK_SHAPES))


class TritonLayer:
    """A Triton layer is the GPU kernel of one analog layer.

    It takes signs and returns floats or, if the binarization `after` it is given, the next signs.
    `tuner` launches the sub-MAC kernel; without one, the default block shape is used. `of_weights`
    caches what depends only on the weights and shapes, and can be shared between chips.
    """

    def __init__(
        self,
        layer: SubMacLayer,
        device: torch.device,
        tuner: Any = None,
        after: Binarization | None = None,
        of_weights: Memo | None = None,
    ) -> None:
        self._layer = layer
        self._device = device
        self._tuner = tuner
        self._after = after
        self._of_weights = of_weights or Memo()
        self._own = Memo()
        self._channels = layer.channels // layer.groups

    @cached_property
    def _weights(self) -> torch.Tensor:
        return self._of_weights(
            "weights", lambda: uploaded(packed_weights(self._layer), self._device)
        )

    @cached_property
    def _places(self) -> torch.Tensor:
        """Return each cell's position in the order that fills the tiles, as a device tensor."""
        return uploaded(self._layer.places, self._device)

    def flip(self, channels: torch.Tensor, cells: torch.Tensor, signs: torch.Tensor) -> None:
        """Negate the packed weights at (`channels`, `cells`), whose new values are `signs`.

        A bit is set by adding its value to the word, and cleared by subtracting it.
        """
        size = self._layer.array_size
        per_group = self._channels
        tile = self._places[cells] // size
        within = self._places[cells] % size
        word = tile * -(-size // WORD_BITS) + within // WORD_BITS
        signs = signs.long() * (1 - 2 * (tile % 2 * self._layer.alternate))
        change = (signs * 2 ** (within % WORD_BITS)).int()
        where = (channels // per_group, word, channels % per_group)
        self._weights[:, :, 0].index_put_(where, change, accumulate=True)

    def _arguments(self, chip: Noise | None) -> dict[str, Any]:
        """Return the arguments of the sub-MAC kernel that are the same for every batch.

        `chip` selects a frozen chip, whose random draws are replaced by fixed tables.
        """
        layer = frozen(self._layer, chip) if chip else self._layer
        after = self._after
        tables = ReadTables.of(layer.neurons or layer.readout)
        assignment = layer.neurons.assignment if layer.neurons else np.zeros((layer.channels, 1))
        groups = layer.groups
        neuron_rows = padded((assignment * tables.rows).astype(np.int32), groups)
        flips = after.flips if after else np.float32(1)
        arrays = {
            "scale": padded(layer.fixed_scale * flips, groups),
            "bias": padded(layer.bias * flips, groups),
            "codes": tables.codes,
            "firsts": tables.first,
            "factors": strip_factors().astype(np.int32),
            "neuron_rows": neuron_rows.T,
            "stuck": np.zeros(1, np.int32)
            if layer.stuck is None
            else padded(layer.stuck.astype(np.int32), groups).T,
            "thresholds": tables.padded_thresholds(2 ** tables.span.bit_length()),
            "limits": padded(limits_of(after, layer.channels), groups)
            if after
            else np.zeros(1, np.float32),
            "histogram": np.zeros(1, np.int64),
        }
        # Without a table the kernel adds up the clamped levels themselves.
        lowest = tables.base - tables.low * tables.step * tables.is_clipping
        base = int(layer.tile_signs.sum()) * (2 * lowest - layer.array_size * ONE)
        last_sign = int(layer.tile_signs[-1])
        return {name: uploaded(array, self._device) for name, array in arrays.items()} | {
            "weights": self._weights,
            "groups": layer.groups,
            "channels": self._channels,
            "tiles": layer.tiles,
            "neuron_step": len(neuron_rows) if assignment.shape[1] > 1 else 0,
            "array_size": layer.array_size,
            "low": tables.low,
            "high": tables.high,
            "code_weight": 2 * tables.step * last_sign,
            "keep_parity": layer.parity * last_sign,
            "base": (base + 2**31) % 2**32 - 2**31,  # 32-bit sums wrap, but the total is in range
            "WORDS": -(-layer.array_size // WORD_BITS),
            "ZEROS": layer.has_zero_weights,
            "GATHERS": self._channels <= min(channels for _, channels in BLOCK_SHAPES),
            "TABLE": not tables.is_clipping,
            "DEPTH": tables.span.bit_length(),
            "STRIPS": layer.draws_in_strips,
            "NEURONS": tables.neurons > 1,
            "BY_SUM": tables.by_sum,
            "STUCK": layer.stuck is not None,
            "ALTERNATE": layer.alternate,
            "BINS": 0,
            "OUTPUT": "signs" if after else "images" if layer.window.rank else "matrix",
        }

    def _packed(self, a: dict[str, Any]) -> torch.Tensor:
        """Launch the `pack` kernel for the sub-MAC arguments `a`, and return the packed input."""
        words = a["cells"].shape[1]
        shape = (a["groups"], a["taps"], words, 2, a["row_pitch"])
        packed = torch.empty(shape, dtype=torch.int32, device=self._device)
        block = _row_block(a["rows"])
        names = (
            "signs",
            "size",
            "cells",
            "corners",
            "insides",
            "rows",
            "row_pitch",
            "pixels",
            "outputs",
            "taps",
        )
        grid = (a["row_pitch"] // block * math.prod(shape[:3]),)
        own = {name: a[name] for name in names} | OPTIONS
        launch(kernels.pack, grid, self._device, packed=packed, words=words, ROWS=block, **own)
        return packed

    def _of_batch(self, signs: Signs, wiring: GatherTables, batch: Batch) -> dict[str, Any]:
        """Return the arguments of the sub-MAC kernel that depend on the batch."""
        (_, images, pixels) = signs.data.shape
        (taps, outputs) = wiring.tables["corners"].shape
        rows = images * outputs
        arguments: dict[str, Any] = wiring.tables | {
            "signs": signs.data,
            "size": signs.data.numel(),
            "first_row": batch.first_row(images * wiring.positions),
            "rows": rows,
            "row_pitch": rows + -rows % _row_block(rows),
            "row_class": rows.bit_length() // 2,
            "row_step": int(batch.noise.variation == "read"),
            "pixels": pixels,
            "outputs": outputs,
            "taps": taps,
            "position_count": wiring.positions,
        }
        for purpose in ("row", "channel"):
            key = batch.noise.key(self._layer.draw_key(batch.noise), purpose).view("<i4").tolist()
            arguments[f"{purpose}_key_low"], arguments[f"{purpose}_key_high"] = key
        return arguments

    def _run(self, a: dict[str, Any]) -> None:
        """Launch the sub-MAC kernel with the arguments `a`, autotuned where that is worthwhile."""

        def grid(block: dict[str, int]) -> tuple[int]:
            channel_blocks = triton.cdiv(a["channels"], block["CHANNELS"])
            return (triton.cdiv(a["rows"], block["ROWS"]) * channel_blocks * a["groups"],)

        large = a["rows"] * a["taps"] * self._layer.channels * a["tiles"] >= FEWEST_TUNED_SUB_MACS
        # Tuning runs the kernel many times, which would count every level many times.
        if self._tuner is not None and large and not (a["BINS"] or a["GATHERS"]):
            launch(
                self._tuner, grid, self._device, **a, enable_fp_fusion=OPTIONS["enable_fp_fusion"]
            )
        else:
            down, across = untuned_shape(a["rows"], a["channels"])
            launch(kernels.sub_mac, grid, self._device, **a, ROWS=down, CHANNELS=across, **OPTIONS)

    def __call__(self, signs: Signs, batch: Batch) -> Signs | torch.Tensor:
        """Run the layer on one batch, and count its levels if the batch has histograms."""
        layer = self._layer
        after = self._after
        histogram = batch.histogram(self._layer)
        images = layer.image_shape(signs.shape)[0]
        layout = tuple(signs.data.shape)
        require_declared_shape(
            (images, math.prod(signs.shape)) == (layout[1], math.prod(layout)), layer
        )
        wiring = self._of_weights(
            (signs.shape, layout), partial(GatherTables.of, layer, after, signs)
        )
        chip = batch.noise if batch.noise.variation == "chip" else None
        a = self._own(chip, partial(self._arguments, chip)) | self._of_batch(signs, wiring, batch)
        y: Signs | torch.Tensor
        if after:
            y = Signs.allocate((images, layer.channels, *wiring.size), after, self._device)
        else:
            y = torch.empty(
                layer.output_shape(signs.shape), dtype=torch.float32, device=self._device
            )
        a["y"] = y.data
        check_size(a["y"])
        a["packed"] = a["cells"] if a["GATHERS"] else self._packed(a)
        if histogram is not None:
            # One extra bin counts the lanes beyond the edge. There must also be at least one bin
            # for each thread of a warp.
            a["BINS"] = max(64, 2 ** (layer.array_size + 1).bit_length())
            a["histogram"] = a["histogram"].new_zeros(len(histogram))
        self._run(a)
        if histogram is not None:
            histogram += a["histogram"].cpu().numpy()
        return y
