"""The GPU kernels: pack the gathered cells into words, then popcount, read and add the tiles.

A tile takes whole 32-bit words, of sign bits and of bits that mark the active cells. Rows and
all offsets that grow with them are 64-bit.
"""

from typing import Any

import triton
import triton.language as tl

from capmin_compiler.ops import draws, readout

WORD_BITS = 32
PITCH = 128
"""Packed rows and channels are padded to a multiple of this, and rows to whole blocks."""

MAX_LOCAL_BINS = 256
"""Up to this many levels are counted in registers. More are spread thin enough for atomics."""

_WORD_BITS = tl.constexpr(WORD_BITS)
_MAX_LOCAL_BINS = tl.constexpr(MAX_LOCAL_BINS)
_PITCH = tl.constexpr(PITCH)
_ONE = tl.constexpr(readout.ONE)
_TILE_STEP = tl.constexpr(draws.TILE_STEP)
_FIRST_MULTIPLIER = tl.constexpr(draws.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(draws.SECOND_MULTIPLIER)


def _kernel(function: Any) -> Any:
    """Triton would make a constant of any size that is 1, and compile anew for it."""
    sizes = [
        name for name, kind in function.__annotations__.items() if kind in (tl.int32, tl.int64)
    ]
    return triton.jit(function, do_not_specialize=sizes)


@triton.jit
def _popcount(word: tl.tensor) -> tl.tensor:
    """This form runs in the interpreter, and LLVM turns it into the GPU's one instruction."""
    word = word - ((word >> 1) & 0x55555555)
    word = (word & 0x33333333) + ((word >> 2) & 0x33333333)
    word = (word + (word >> 4)) & 0x0F0F0F0F
    return ((word * 0x01010101) >> 24).to(tl.int32)


@triton.jit
def _fold(word: tl.tensor) -> tl.tensor:
    return word ^ (word >> 16)


@triton.jit
def _rounds(word: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    first = _fold(word * _FIRST_MULTIPLIER)
    return first, _fold(first * _SECOND_MULTIPLIER)


@triton.jit
def _hash(counter: tl.tensor, key_low: tl.tensor, key_high: tl.tensor) -> tl.tensor:
    """`ops.draws`' hash of 64-bit counters."""
    _, inner = _rounds(_fold(counter.to(tl.uint32) ^ key_low.to(tl.uint32)))
    _, outer = _rounds(_fold(inner ^ ((counter >> 32).to(tl.uint32) + key_high.to(tl.uint32))))
    return outer


@triton.jit
def _load_words(pointers: tl.tensor) -> tl.tensor:
    """torch has few operations on uint32, so words are stored as int32."""
    return tl.load(pointers).to(tl.uint32, bitcast=True)


@_kernel
def pack(
    x: tl.tensor,
    cells: tl.tensor,
    packed: tl.tensor,
    rows: tl.int64,
    row_pitch: tl.int64,
    words: tl.int32,
    group_channels: tl.int32,
    channels: tl.int32,
    height: tl.int32,
    width: tl.int32,
    positions: tl.int32,
    output_width: tl.int32,
    stride_y: tl.int32,
    stride_x: tl.int32,
    ROWS: tl.constexpr,
) -> None:
    """packed[group, word, signs or active, row]. `cells[word, 3, bit]` is a channel, dy and dx.

    An idle cell has the channel -1.
    """
    program, row_blocks = tl.program_id(0).to(tl.int64), row_pitch // ROWS
    row = program % row_blocks * ROWS + tl.arange(0, ROWS)
    group_word = program // row_blocks
    group, word = group_word // words, group_word % words
    bit = tl.arange(0, _WORD_BITS)
    table = cells + word * 3 * _WORD_BITS + bit
    channel = tl.load(table)[None, :]

    position = (row % positions).to(tl.int32)
    at_y = (position // output_width * stride_y)[:, None] + tl.load(table + _WORD_BITS)[None, :]
    at_x = (position % output_width * stride_x)[:, None] + tl.load(table + 2 * _WORD_BITS)[None, :]
    inside = (channel >= 0) & (at_y >= 0) & (at_y < height) & (at_x >= 0) & (at_x < width)
    plane = (row // positions * channels + group * group_channels)[:, None] + channel
    value = tl.load(x + (plane * height + at_y) * width + at_x, inside & (row < rows)[:, None], 0.0)

    weight = (tl.full([_WORD_BITS], 1, tl.int32) << bit)[None, :]
    out = packed + group_word * 2 * row_pitch + row
    tl.store(out, tl.sum(tl.where(value > 0, weight, 0), 1))
    tl.store(out + row_pitch, tl.sum(tl.where((value > 0) | (value < 0), weight, 0), 1))


@_kernel
def sub_mac(
    packed: tl.tensor,
    weights: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    codes: tl.tensor,
    firsts: tl.tensor,
    thresholds: tl.tensor,
    neuron_rows: tl.tensor,
    y: tl.tensor,
    histogram: tl.tensor,
    rows: tl.int64,
    row_pitch: tl.int64,
    first_row: tl.int64,
    row_step: tl.int32,
    positions: tl.int32,
    groups: tl.int32,
    channels: tl.int32,
    tiles: tl.int32,
    neuron_step: tl.int32,
    array_size: tl.int32,
    low: tl.int32,
    high: tl.int32,
    code_weight: tl.int32,
    keep_parity: tl.int32,
    base: tl.int32,
    row_key_low: tl.int32,
    row_key_high: tl.int32,
    channel_key_low: tl.int32,
    channel_key_high: tl.int32,
    WORDS: tl.constexpr,
    ZEROS: tl.constexpr,
    TABLE: tl.constexpr,
    DEPTH: tl.constexpr,
    NEURONS: tl.constexpr,
    BINS: tl.constexpr,
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """One block of rows by channels of one group; `channels` counts those of a group.

    A tile is WORDS words. With ZEROS, weights can be idle too. With TABLE, a clamped level is
    looked up, after DEPTH halvings among its thresholds. BINS > 0 counts the levels. On a chip,
    `row_step` is 0 and every row takes the draws of row 0. With NEURONS, a tile's table starts at
    `neuron_rows[tile * neuron_step + channel]`.
    """
    program, row_blocks = tl.program_id(0).to(tl.int64), tl.cdiv(rows, ROWS)
    channel_blocks = tl.cdiv(channels, CHANNELS)
    group = program // row_blocks // channel_blocks
    first_channel = (program // row_blocks % channel_blocks).to(tl.int32) * CHANNELS
    block_row = program % row_blocks * ROWS
    row, channel = block_row + tl.arange(0, ROWS), first_channel + tl.arange(0, CHANNELS)
    real = (row < rows)[:, None] & (channel < channels)[None, :]
    # Both operands are padded to whole blocks, so the loop's loads need no mask.
    channel_pitch = tl.cdiv(channels, _PITCH) * _PITCH
    inputs = packed + group * tiles * WORDS * 2 * row_pitch + block_row
    columns = weights + group * tiles * WORDS * 2 * channel_pitch + first_channel
    down, across = tl.arange(0, ROWS)[:, None], tl.arange(0, CHANNELS)[None, :]
    channel_of_layer = (group * channels + tl.minimum(channel, channels - 1))[None, :]

    if DEPTH > 0:
        row_key = _hash((first_row + row) * row_step, row_key_low, row_key_high)[:, None]
        channel_key = _hash((group << 32) + (channel >> 2), channel_key_low, channel_key_high)[
            None, :
        ]
        shift = ((channel & 3) * 8).to(tl.uint32)[None, :]
    if BINS > 0 and BINS <= _MAX_LOCAL_BINS:
        counts = tl.zeros([BINS], tl.int32)
    total = tl.zeros([ROWS, CHANNELS], tl.int32)
    parities = tl.zeros([ROWS, CHANNELS if ZEROS else 1], tl.int32)

    for _tile in range(tiles):
        mismatches = tl.zeros([ROWS, CHANNELS], tl.int32)
        shifted = tl.zeros([ROWS, CHANNELS if ZEROS else 1], tl.int32) + array_size
        for _word in range(WORDS):
            active = _load_words(inputs + row_pitch + down)
            if ZEROS:
                active = active & _load_words(columns + channel_pitch + across)
            mismatches += _popcount(
                (_load_words(inputs + down) ^ _load_words(columns + across)) & active
            )
            shifted += _popcount(active)
            inputs += 2 * row_pitch
            columns += 2 * channel_pitch
        # s + a is a, plus the active cells, minus twice the mismatches.
        level = (shifted >> 1) - mismatches
        parities += shifted & 1
        if BINS > _MAX_LOCAL_BINS:
            tl.atomic_add(histogram + level, 1, real, sem="relaxed")
        elif BINS > 0:
            counts += tl.histogram(tl.ravel(tl.where(real, level, BINS - 1)), BINS)

        entry = tl.minimum(tl.maximum(level, low), high)
        if TABLE:
            entry -= low
            if NEURONS:
                entry += tl.load(neuron_rows + channel_of_layer)
                neuron_rows += neuron_step
            if DEPTH > 0:
                first, second = _rounds(row_key ^ channel_key)
                draw = (((second >> shift) & 255) * 256 + ((first >> shift) & 255)).to(tl.int32)
                row_key += _TILE_STEP
                index = entry << DEPTH
                for halving in tl.static_range(DEPTH):
                    step = 1 << (DEPTH - 1 - halving)
                    index += tl.where(draw > tl.load(thresholds + index + (step - 1)), step, 0)
                entry = tl.load(firsts + entry) + index - (entry << DEPTH)
            entry = tl.load(codes + entry)
        total += entry

    if BINS > 0 and BINS <= _MAX_LOCAL_BINS:
        bins = tl.arange(0, BINS)
        tl.atomic_add(histogram + bins, counts.to(tl.int64), bins <= array_size, sem="relaxed")
    sums = total * code_weight + parities * (keep_parity * _ONE) + base
    out = sums.to(tl.float32) * tl.load(scale + channel_of_layer) + tl.load(bias + channel_of_layer)
    start = (row // positions * groups * channels * positions + row % positions)[:, None]
    tl.store(y + start + channel_of_layer * positions, out, real)
