"""The GPU kernels threshold floats, pack signs into words and compute a layer's tiles.

Between layers, each sign is one byte of a [channel, image, pixel] tensor. A tile occupies whole
32-bit words of two kinds: *plus* words mark the cells that are +1, and *active* words mark the
cells that are not 0.

A *row* is one output position of one image, after the pooling if there is one. A *tap* is one
element of the pooling window. Each program computes a [channel, row] block, so that the lanes of a
warp lie along the rows.
"""

from typing import Any

import triton
import triton.language as tl

from capmin_compiler.ops import draws, readout

WORD_BITS = 32
PITCH = 128
"""Packed rows and channels are padded to a multiple of this, and rows to whole blocks."""

MAX_LOCAL_BINS = 256
"""A histogram with up to this many bins is counted in registers.

A larger one uses atomic adds, which then spread over enough bins to collide rarely.
"""

_WORD_BITS = tl.constexpr(WORD_BITS)
_MAX_LOCAL_BINS = tl.constexpr(MAX_LOCAL_BINS)
_PITCH = tl.constexpr(PITCH)
_ONE = tl.constexpr(readout.ONE)
_TILE_STEP = tl.constexpr(draws.TILE_STEP)
_FIRST_MULTIPLIER = tl.constexpr(draws.FIRST_MULTIPLIER)
_SECOND_MULTIPLIER = tl.constexpr(draws.SECOND_MULTIPLIER)
_STRIP = tl.constexpr(draws.STRIP)
_MODULUS = tl.constexpr(draws.MODULUS)


def _kernel(function: Any) -> Any:
    """Compile a kernel without specialising it on its integer arguments.

    Otherwise Triton would treat any size that equals 1 as a constant, and recompile for it.
    """
    sizes = [
        name for name, kind in function.__annotations__.items() if kind in (tl.int32, tl.int64)
    ]
    return triton.jit(function, do_not_specialize=sizes)


@triton.jit
def _popcount(word: tl.tensor) -> tl.tensor:
    """Count the set bits of each word.

    This formulation runs in the interpreter, and LLVM compiles it to a single GPU instruction.
    """
    word = word - ((word >> 1) & 0x55555555)
    word = (word & 0x33333333) + ((word >> 2) & 0x33333333)
    word = (word + (word >> 4)) & 0x0F0F0F0F
    return ((word * 0x01010101) >> 24).to(tl.int32)


@triton.jit
def _fold(word: tl.tensor) -> tl.tensor:
    """Xor the high half of each word into its low half."""
    return word ^ (word >> 16)


@triton.jit
def _rounds(word: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Return the results of the two multiply-and-fold rounds that `ops.draws` defines."""
    first = _fold(word * _FIRST_MULTIPLIER)
    return first, _fold(first * _SECOND_MULTIPLIER)


@triton.jit
def _hash(counter: tl.tensor, key_low: tl.tensor, key_high: tl.tensor) -> tl.tensor:
    """Hash 64-bit counters to 32 bits, exactly as `ops.draws` does."""
    _, inner = _rounds(_fold(counter.to(tl.uint32) ^ key_low.to(tl.uint32)))
    _, outer = _rounds(_fold(inner ^ ((counter >> 32).to(tl.uint32) + key_high.to(tl.uint32))))
    return outer


@triton.jit
def _load_words(pointers: tl.tensor) -> tl.tensor:
    """Load words as uint32. They are stored as int32, since torch has few operations on uint32."""
    return tl.load(pointers).to(tl.uint32, bitcast=True)


@triton.jit
def _store_signs(out: tl.tensor, y: tl.tensor, thresholds: tl.tensor, real: tl.tensor) -> None:
    """Threshold `y` and store its signs where `real` is set: 1 for +1, 2 for -1 and 0 for 0.

    `thresholds` points at each channel's (low, high, falling).
    """
    falling = tl.load(thresholds + 2).to(tl.int32, bitcast=True)
    below = tl.where(y < tl.load(thresholds), 2 - falling, 0)
    tl.store(out, tl.where(y >= tl.load(thresholds + 1), 1 + falling, below).to(tl.uint8), real)


@_kernel
def binarize(
    x: tl.tensor,
    flips: tl.tensor,
    limits: tl.tensor,
    positions: tl.tensor,
    signs: tl.tensor,
    rows: tl.int32,
    channels: tl.int32,
    pixels: tl.int32,
    outputs: tl.int32,
    taps: tl.int32,
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Max-pool and threshold the floats `x[image, channel, pixel]` into `signs`.

    Each channel is multiplied by its entry in `flips`. Each output is the maximum over the pixels
    `positions[tap, output]`, and is compared with the channel's thresholds in `limits`.
    """
    program = tl.program_id(0)
    row_blocks = tl.cdiv(rows, ROWS)
    row = (program % row_blocks * ROWS + tl.arange(0, ROWS))[None, :]
    first = program // row_blocks * CHANNELS
    across = tl.arange(0, CHANNELS)[:, None]
    real = (row < rows) & (first + across < channels)
    # Lanes beyond the edges repeat the last row or channel, so that no load needs a mask.
    row = tl.minimum(row, rows - 1)
    channel = tl.minimum(first + across, channels - 1)
    source = x + (row // outputs * channels + channel) * pixels
    flip = tl.load(flips + first + across)
    y = tl.full([CHANNELS, ROWS], float("-inf"), tl.float32)
    for tap in range(taps):
        value = tl.load(source + tl.load(positions + tap * outputs + row % outputs)) * flip
        y = tl.where(y > value, y, value)
    _store_signs(signs + (channel * rows + row), y, limits + 3 * first + 3 * across, real)


@triton.jit
def _gather(
    signs: tl.tensor, size: tl.tensor, corner: tl.tensor, cells: tl.tensor, inside: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Gather the signs of 32 cells, and return a plus word and an active word for each row.

    `inside` has a bit set for each cell that is neither convolution padding nor an unused part of
    the tile's words. The even and the odd cells are collected separately: sixteen two-bit signs
    fill a word with one multiply-add each. The two words then exchange bits, so that one holds all
    plus bits and the other all minus bits.
    """
    bit = 2 * tl.arange(0, _WORD_BITS // 2)[:, None]
    # A cell outside the input reads an arbitrary sign, which is cheaper than masking every load.
    last = (size - 1).to(tl.uint32)
    first = tl.load(signs + tl.minimum((corner + tl.load(cells + bit)).to(tl.uint32), last))
    second = tl.load(signs + tl.minimum((corner + tl.load(cells + bit + 1)).to(tl.uint32), last))
    even = tl.sum(first.to(tl.uint32) << bit.to(tl.uint32), 0, keep_dims=True)
    odd = tl.sum(second.to(tl.uint32) << bit.to(tl.uint32), 0, keep_dims=True)
    plus = (even & 0x55555555) | (odd & 0x55555555) << 1
    minus = (even >> 1 & 0x55555555) | (odd >> 1 & 0x55555555) << 1
    return plus, (plus | minus) & inside.to(tl.uint32, bitcast=True)


@_kernel
def pack(
    signs: tl.tensor,
    cells: tl.tensor,
    corners: tl.tensor,
    insides: tl.tensor,
    packed: tl.tensor,
    size: tl.int32,
    rows: tl.int32,
    row_pitch: tl.int32,
    pixels: tl.int32,
    outputs: tl.int32,
    taps: tl.int32,
    words: tl.int32,
    ROWS: tl.constexpr,
) -> None:
    """Pack a layer's input signs into `packed[group, tap, word, plus or active, row]`.

    It reads the index tables `cells[group, word, bit]`, `corners[tap, output]` and
    `insides[tap, word, output]`, which `GatherTables` describes.
    """
    program = tl.program_id(0)
    row_blocks = row_pitch // ROWS
    row = (program % row_blocks * ROWS + tl.arange(0, ROWS))[None, :]
    number = program // row_blocks
    word = number % words
    tap = number // words % taps
    group = number // words // taps
    last = tl.minimum(row, rows - 1)
    output = last % outputs
    corner = last // outputs * pixels + tl.load(corners + tap * outputs + output)
    inside = tl.load(insides + (tap * words + word) * outputs + output)
    plus, active = _gather(signs, size, corner, cells + (group * words + word) * _WORD_BITS, inside)
    # The minimum changes nothing. It hides that rows are adjacent, or Triton would store them in
    # pairs, and move every loaded sign through shared memory to suit that.
    out = packed + number.to(tl.int64) * 2 * row_pitch + tl.minimum(row, row_pitch - 1)
    tl.store(out, plus.to(tl.int32, bitcast=True))
    tl.store(out + row_pitch, active.to(tl.int32, bitcast=True))


@triton.jit
def _draws(counter: tl.tensor) -> tl.tensor:
    """Expand [quad, row] counters to [channel, row] random draws of 16 bits.

    A quad is four neighbouring channels, which share one hash.
    """
    first, second = _rounds(counter[:, None, :])
    shift = (8 * tl.arange(0, 4)).to(tl.uint32)[None, :, None]
    draw = (second >> shift & 255) * 256 + (first >> shift & 255)
    return tl.reshape(draw.to(tl.int32), [4 * counter.shape[0], counter.shape[1]])


@_kernel
def sub_mac(
    signs: tl.tensor,
    cells: tl.tensor,
    corners: tl.tensor,
    insides: tl.tensor,
    positions: tl.tensor,
    packed: tl.tensor,
    weights: tl.tensor,
    scale: tl.tensor,
    bias: tl.tensor,
    codes: tl.tensor,
    firsts: tl.tensor,
    thresholds: tl.tensor,
    factors: tl.tensor,
    neuron_rows: tl.tensor,
    stuck: tl.tensor,
    limits: tl.tensor,
    y: tl.tensor,
    histogram: tl.tensor,
    first_row: tl.int64,
    size: tl.int32,
    rows: tl.int32,
    row_pitch: tl.int32,
    row_class: tl.int32,
    row_step: tl.int32,
    pixels: tl.int32,
    outputs: tl.int32,
    taps: tl.int32,
    position_count: tl.int32,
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
    GATHERS: tl.constexpr,
    TABLE: tl.constexpr,
    DEPTH: tl.constexpr,
    STRIPS: tl.constexpr,
    NEURONS: tl.constexpr,
    BY_SUM: tl.constexpr,
    STUCK: tl.constexpr,
    ALTERNATE: tl.constexpr,
    BINS: tl.constexpr,
    OUTPUT: tl.constexpr,
    ROWS: tl.constexpr,
    CHANNELS: tl.constexpr,
) -> None:
    """Compute one [channel, row] block of one group of an analog layer.

    For each tile, the kernel finds the level with xor and popcount and applies the readout. It then
    adds up the tiles, applies the scale and bias, and takes the maximum over the pooling's taps.
    Below, s is a tile's sum of products and a is the array size.

    Args:
        channels: The number of channels in one group.
        row_class: A coarse measure of `rows`, used only as a key for autotuning.
        WORDS: The number of 32-bit words in a tile.
        ZEROS: Whether some weights are 0, which makes their cells inactive.
        GATHERS: Whether the kernel gathers its input words itself instead of reading `packed`. A
            layer with only one block of channels does so, as it would use each packed word only
            once.
        TABLE: Whether the clamped level is looked up in `codes`.
        DEPTH: The number of binary-search steps that place a random draw among a level's
            `thresholds`. It is 0 for a deterministic readout.
        STRIPS: Whether draws are made in strips (see `ops.draws`), advancing by the `factors`.
        NEURONS: Whether tiles have different tables. A tile's table then starts at
            `neuron_rows[tile * neuron_step + channel]`.
        BY_SUM: Whether the table has a row for each parity of each level.
        STUCK: Whether `stuck[tile, channel]`, the contribution of stuck cells, is added to s.
        ALTERNATE: Whether every second tile is subtracted. Each tile then subtracts the running sum
            from its own result, and the host accounts for the final sign.
        BINS: The number of bins in which to count the levels, or 0 to count nothing.
        OUTPUT: "signs", or "images" or "matrix" for floats in that layout.
        ROWS: The number of rows in a block.
        CHANNELS: The number of channels in a block.
    """
    program = tl.program_id(0)
    row_blocks = tl.cdiv(rows, ROWS)
    channel_blocks = tl.cdiv(channels, CHANNELS)
    group = program // row_blocks // channel_blocks
    first_channel = program // row_blocks % channel_blocks * CHANNELS
    row = (program % row_blocks * ROWS + tl.arange(0, ROWS))[None, :]
    own = (first_channel + tl.arange(0, CHANNELS))[:, None]
    real = (row < rows) & (own < channels)
    channel = group * channels + tl.minimum(own, channels - 1)
    image = tl.minimum(row, rows - 1) // outputs
    output = tl.minimum(row, rows - 1) % outputs
    # All per-channel and per-row tensors are padded to whole blocks, so loads need no mask.
    words = tiles * WORDS
    channel_pitch = tl.cdiv(channels, _PITCH) * _PITCH
    inputs = packed + (group * taps * words).to(tl.int64) * 2 * row_pitch
    across = tl.arange(0, CHANNELS)[:, None]
    padded = group * channel_pitch + first_channel

    if DEPTH > 0:
        quad = (group.to(tl.int64) << 32) + first_channel // 4 + tl.arange(0, CHANNELS // 4)
        channel_key = _hash(quad, channel_key_low, channel_key_high)[:, None]
    if BINS > 0 and BINS <= _MAX_LOCAL_BINS:
        counts = tl.zeros([BINS], tl.int32)
    best = tl.full([CHANNELS, ROWS], float("-inf"), tl.float32)

    for tap in range(taps):
        columns = weights + (group * words).to(tl.int64) * 2 * channel_pitch + first_channel
        tile_rows = neuron_rows + padded
        if GATHERS:
            corner = image * pixels + tl.load(corners + tap * outputs + output)
        if DEPTH > 0:
            counter = first_row + image.to(tl.int64) * position_count
            counter += tl.load(positions + tap * outputs + output)
            counter *= row_step
            if STRIPS:
                number = counter // position_count
                factor = tl.load(factors + number % _STRIP).to(tl.uint32)
                counter = number // _STRIP * position_count + counter % position_count
            row_key = _hash(counter, row_key_low, row_key_high)
        total = tl.zeros([CHANNELS, ROWS], tl.int32)
        parities = tl.zeros([CHANNELS if ZEROS else 1, ROWS], tl.int32)
        shared = tl.zeros([CHANNELS if ZEROS else 1, ROWS], tl.int32)

        for tile in range(tiles):
            mismatches = tl.zeros([CHANNELS, ROWS], tl.int32)
            shifted = tl.zeros([CHANNELS if ZEROS else 1, ROWS], tl.int32) + array_size
            # Without an explicit factor, ptxas unrolls a long tile further and spills registers.
            for within in tl.range(WORDS, loop_unroll_factor=2 if WORDS > 8 else 1):
                if GATHERS:
                    word = tile * WORDS + within
                    inside = tl.load(insides + (tap * words + word) * outputs + output)
                    own_cells = cells + (group * words + word) * _WORD_BITS
                    plus, active = _gather(signs, size, corner, own_cells, inside)
                else:
                    plus = _load_words(inputs + row)
                    active = _load_words(inputs + row_pitch + row)
                    inputs += 2 * row_pitch
                if ZEROS:
                    active = active & _load_words(columns + channel_pitch + across)
                mismatches += _popcount((plus ^ _load_words(columns + across)) & active)
                shifted += _popcount(active)
                columns += 2 * channel_pitch
            if STUCK:
                shifted += tl.load(stuck + tile * groups * channel_pitch + padded + across)
            if ALTERNATE:
                total = -total
                parities = -parities
                shared = -shared
            # s + a is a, plus the active cells, minus twice the mismatches.
            most = shifted >> 1
            level = most - mismatches
            parities += shifted & 1
            if BINS > _MAX_LOCAL_BINS:
                tl.atomic_add(histogram + level, 1, real, sem="relaxed")
            elif BINS > 0:
                counts += tl.histogram(tl.ravel(tl.where(real, level, BINS - 1)), BINS)

            # Clamping the mismatches instead of the level saves a subtraction for each channel.
            lost = tl.minimum(tl.maximum(mismatches, most - high), most - low)
            if TABLE:
                entry = most - low - lost
                if BY_SUM:
                    entry = 2 * entry + (shifted & 1)
                if NEURONS:
                    entry += tl.load(tile_rows + across)
                    tile_rows += neuron_step
                if DEPTH > 0:
                    draw = _draws(row_key ^ channel_key)
                    if STRIPS:
                        state = tl.where(draw > 0, draw, _MODULUS - 1).to(tl.uint32)
                        draw = (state * factor % _MODULUS & (_MODULUS - 2)).to(tl.int32)
                    row_key += _TILE_STEP
                    index = entry << DEPTH
                    for halving in tl.static_range(DEPTH):
                        step = 1 << (DEPTH - 1 - halving)
                        index += tl.where(draw > tl.load(thresholds + index + (step - 1)), step, 0)
                    entry = tl.load(firsts + entry) + index - (entry << DEPTH)
                total += tl.load(codes + entry)
            else:
                total -= lost
                shared += most

        sums = (total + shared) * code_weight + parities * (keep_parity * _ONE) + base
        value = sums.to(tl.float32) * tl.load(scale + padded + across) + tl.load(
            bias + padded + across
        )
        best = tl.where(best > value, best, value)

    if BINS > 0 and BINS <= _MAX_LOCAL_BINS:
        bins = tl.arange(0, BINS)
        tl.atomic_add(histogram + bins, counts.to(tl.int64), bins <= array_size, sem="relaxed")
    if OUTPUT == "signs":
        _store_signs(y + (channel * rows + row), best, limits + 3 * padded + 3 * across, real)
    elif OUTPUT == "images":
        tl.store(y + ((image * groups * channels + channel) * outputs + output), best, real)
    else:
        tl.store(y + (row * channels + own), best, real)
