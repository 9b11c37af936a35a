"""Launches one layer's kernels, with its packed weights and tables kept on the device."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
import triton
from numpy.typing import NDArray

from capmin_compiler.ops.readout import ONE
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Geometry
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.tables import ReadTables
from capmin_compiler.runtime.triton import kernels
from capmin_compiler.runtime.triton.kernels import PITCH, WORD_BITS

TILE_SHAPES = ((128, 16), (64, 32), (32, 32), (16, 128))
"""Rows by channels of a block. The first is the default; the autotuner tries them all."""

_INTERPRETED_ROWS = 4096
PACK_ROWS = 64
OPTIONS = {"num_warps": 4, "enable_fp_fusion": False}
"""A fused multiply-add would round the scale and bias once, and the reference rounds twice."""


def autotuned(do_bench: Callable[..., Any] | None = None) -> Any:
    configs = [
        triton.Config({"ROWS": r, "CHANNELS": c}, num_warps=OPTIONS["num_warps"])
        for r, c in TILE_SHAPES
    ]
    key = ["positions", "groups", "channels", "tiles", "WORDS", "ZEROS", "TABLE", "DEPTH"]
    return triton.autotune(configs, key, do_bench=do_bench)(kernels.sub_mac)


shared_tuner = cache(autotuned)


def _untuned_shape(rows: int, channels: int, device: torch.device) -> tuple[int, int]:
    """The default. The interpreter pays by the block and has no registers to run out of."""
    shape = TILE_SHAPES[0]
    if device.type != "cpu":
        return shape
    grown = (
        min(triton.next_power_of_2(n), most)
        for n, most in ((rows, _INTERPRETED_ROWS), (channels, PITCH))
    )
    return max(shape[0], next(grown)), max(shape[1], next(grown))


def _variant(layer: SubMacLayer, tables: ReadTables, histogram: bool) -> dict[str, int]:
    """The compile-time arguments that the layer decides."""
    return {
        "WORDS": -(-layer.array_size // WORD_BITS),
        "ZEROS": layer.has_zero_weights,
        "TABLE": not tables.is_clipping,
        "DEPTH": tables.span.bit_length(),
        "NEURONS": tables.neurons > 1,
        # A spare bin takes the lanes past the edge. Each thread of a warp needs a bin.
        "BINS": max(64, 2 ** (layer.array_size + 1).bit_length()) if histogram else 0,
    }


def _by_word(layer: SubMacLayer, cells: NDArray[Any], idle: int) -> NDArray[Any]:
    """[row, cell] to [row, word, bit]. Idle cells fill the last word of each tile."""
    spare = [(0, 0), (0, 0), (0, -layer.array_size % WORD_BITS)]
    return np.pad(layer.tiled(cells, idle), spare, constant_values=idle).reshape(
        len(cells), -1, WORD_BITS
    )


def _packed_weights(layer: SubMacLayer) -> NDArray[np.int32]:
    """[group, word, signs or active, channel]."""
    cells = _by_word(layer, layer.weights, 0)
    words = np.packbits(np.stack([cells > 0, cells != 0], axis=2), axis=-1, bitorder="little")
    grouped = np.ascontiguousarray(words).view("<i4").reshape(layer.groups, -1, *words.shape[1:3])
    return np.pad(grouped.transpose(0, 2, 3, 1), [(0, 0)] * 3 + [(0, -grouped.shape[1] % PITCH)])


def _cell_table(layer: SubMacLayer, geometry: Geometry) -> NDArray[np.int32]:
    """[word, (channel, dy, dx), bit]."""
    channel, y, x = np.indices(
        (layer.reduction_length // layer.window.taps, *geometry.kernel)
    ).reshape(3, -1)
    dy, dx = (
        tap * geometry.dilations[axis] - geometry.before[axis] for axis, tap in enumerate((y, x))
    )
    return _by_word(layer, np.stack([channel, dy, dx]), -1).swapaxes(0, 1).astype(np.int32)


class TritonLayer:
    """`tuner` launches the sub-MAC kernel; without one, it runs with the default tile shape."""

    def __init__(self, layer: SubMacLayer, device: torch.device, tuner: Any = None) -> None:
        self._layer, self._device, self._tuner = layer, device, tuner
        self._cells: dict[Geometry, torch.Tensor] = {}
        tables = ReadTables.of(layer.neurons or layer.readout)
        assignment = layer.neurons.assignment if layer.neurons else np.zeros((1, 1))
        self._variants = {counts: _variant(layer, tables, counts) for counts in (False, True)}
        arrays = {
            "weights": _packed_weights(layer),
            "scale": layer.fixed_scale,
            "bias": layer.bias,
            "codes": tables.codes,
            "firsts": tables.first,
            "neuron_rows": (assignment.T * tables.rows).astype(np.int32),
            "thresholds": tables.padded_thresholds(2 ** tables.span.bit_length()),
        }
        # Without a table the kernel adds up the clamped levels themselves.
        lowest = tables.base - tables.low * tables.step * tables.is_clipping
        base = layer.tiles * (2 * lowest - layer.array_size * ONE)
        self._arguments: dict[str, Any] = {
            name: self._upload(array) for name, array in arrays.items()
        } | {
            "groups": layer.groups,
            "channels": layer.channels // layer.groups,
            "tiles": layer.tiles,
            "neuron_step": layer.channels if assignment.shape[1] > 1 else 0,
            "array_size": layer.array_size,
            "low": tables.low,
            "high": tables.high,
            "code_weight": 2 * tables.step,
            "keep_parity": int(layer.parity),
            "base": (base + 2**31) % 2**32 - 2**31,  # 32-bit sums wrap, and end up in range
        }
        self._no_histogram = torch.zeros(1, dtype=torch.int64, device=device)

    def _upload(self, array: NDArray[Any]) -> torch.Tensor:
        return torch.from_numpy(np.array(array, order="C")).to(self._device)

    @cached_property
    def _places(self) -> torch.Tensor:
        return self._upload(self._layer.places)

    def flip(self, channels: torch.Tensor, cells: torch.Tensor, signs: torch.Tensor) -> None:
        """Negate these weights on the device.

        Adding a bit sets it, and taking it away clears it.
        """
        size, per_group = self._layer.array_size, self._arguments["channels"]
        tile, within = self._places[cells] // size, self._places[cells] % size
        word = tile * -(-size // WORD_BITS) + within // WORD_BITS
        change = (signs.long() * 2 ** (within % WORD_BITS)).int()
        where = (channels // per_group, word, channels % per_group)
        self._arguments["weights"][:, :, 0].index_put_(where, change, accumulate=True)

    def _pack(self, x: torch.Tensor, geometry: Geometry, rows: int, pitch: int) -> torch.Tensor:
        layer = self._layer
        block = min(pitch & -pitch, _INTERPRETED_ROWS) if self._device.type == "cpu" else PACK_ROWS
        if geometry not in self._cells:
            self._cells[geometry] = self._upload(_cell_table(layer, geometry))
        cells = self._cells[geometry]
        _, channels, height, width = layer.image_shape(tuple(x.shape))
        packed = torch.empty(
            (layer.groups, len(cells), 2, pitch), dtype=torch.int32, device=self._device
        )
        kernels.pack[(pitch // block * layer.groups * len(cells),)](
            *(x.contiguous(), cells, packed, rows, pitch, len(cells)),
            *(channels // layer.groups, channels, height, width),
            *(geometry.positions, geometry.output[1], *geometry.strides),
            ROWS=block,
            **OPTIONS,
        )
        return packed

    def __call__(self, x: torch.Tensor, batch: Batch) -> torch.Tensor:
        # Triton launches on the thread's current device.
        with torch.cuda.device(self._device) if self._device.type == "cuda" else nullcontext():
            return self._launch(x, batch)

    def _launch(self, x: torch.Tensor, batch: Batch) -> torch.Tensor:
        layer, shape, histogram = self._layer, tuple(x.shape), batch.histogram(self._layer)
        geometry = layer.geometry(shape)
        rows = layer.image_shape(shape)[0] * geometry.positions
        y = torch.empty(layer.output_shape(shape), dtype=torch.float32, device=self._device)
        block_rows, block_channels = _untuned_shape(rows, self._arguments["channels"], self._device)
        pitch = rows + -rows % max(PITCH, block_rows)
        counts = (
            self._no_histogram
            if histogram is None
            else self._no_histogram.new_zeros(len(histogram))
        )
        arguments = self._arguments | self._variants[histogram is not None]
        arguments |= {
            "packed": self._pack(x, geometry, rows, pitch),
            "row_pitch": pitch,
            "y": y,
            "histogram": counts,
            "rows": rows,
        }
        arguments |= {"first_row": batch.first_row(rows), "positions": geometry.positions}
        arguments["row_step"] = int(batch.noise.variation == "read")
        for purpose in ("row", "channel"):
            key = batch.noise.key(layer.draw_key(batch.noise), purpose).view("<i4").tolist()
            arguments[f"{purpose}_key_low"], arguments[f"{purpose}_key_high"] = key

        def grid(block: dict[str, int]) -> tuple[int]:
            channel_blocks = triton.cdiv(layer.channels // layer.groups, block["CHANNELS"])
            return (triton.cdiv(rows, block["ROWS"]) * channel_blocks * layer.groups,)

        # Tuning runs the kernel many times, which would count every level many times.
        if self._tuner is not None and histogram is None:
            self._tuner[grid](**arguments, enable_fp_fusion=OPTIONS["enable_fp_fusion"])
        else:
            kernels.sub_mac[grid](**arguments, ROWS=block_rows, CHANNELS=block_channels, **OPTIONS)
        if histogram is not None:
            histogram += counts.cpu().numpy()
        return y
