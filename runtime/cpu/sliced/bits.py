"""Signs at one bit each, and the kernels that turn planes into them and back."""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.jit import aligned, call, target
from capmin_compiler.runtime.cpu.planes import IDLE, SAMPLES, Layout, Planes
from capmin_compiler.runtime.cpu.vectors import U8, U32, Code, Memory, Value, Variable

_MOST_APART = 1 / 16


def slab_size() -> int:
    """How many samples lie across one vector."""
    return 8 * target().lanes


@dataclass(frozen=True)
class Bits:
    """`data[slab, element, word]`, with the elements of `layout` and a set bit for +1.

    Margins, and the bits beyond the last image, hold anything. A bit cannot say 0, which Sign
    gives for one float in millions. The few images that have one are kept `apart`, as `planes`.
    """

    data: NDArray[np.uint32]
    layout: Layout
    shape: Shape
    images: int
    apart: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    planes: Planes | None = None

    @classmethod
    def allocate(cls, layout: Layout, shape: Shape, images: int) -> "Bits":
        sizes = -(-images // slab_size()), layout.block // SAMPLES, slab_size() // SAMPLES
        return cls(aligned(sizes, np.uint32), layout, shape, images)

    @property
    def nbytes(self) -> int:
        return self.data.nbytes + (self.planes.data.nbytes if self.planes else 0)

    def real(self) -> NDArray[np.uint32]:
        """[slab, word]: a set bit for each image that the bits hold."""
        flags = np.arange(len(self.data) * slab_size()) < self.images
        flags[self.apart] = False
        return np.packbits(flags, bitorder="little").view(np.uint32).reshape(len(self.data), -1)


@dataclass(frozen=True)
class _Converter:
    """One slab. Making bits, it leaves in `real` the images that have a sign of 0."""

    to_bits: bool

    def emit(
        self,
        code: Code,
        planes: Memory,
        bits: Memory,
        real: Memory,
        pixels: Memory,
        sizes: tuple[Value, ...],
    ) -> None:
        blocks, block_size, pixel_count, channels = sizes
        with code.loop(blocks) as block:
            zeros = Variable(code.constant(U8, 0, SAMPLES))
            with code.loop(pixel_count) as pixel, code.loop(channels) as channel:
                element = (pixels[pixel] >> SAMPLES.bit_length() - 1) + channel
                signs = planes + block * block_size + element * SAMPLES
                word = bits + element * (code.lanes // 4) + block
                if self.to_bits:
                    word.store((signs.load(SAMPLES) > IDLE).as_bits())
                    zeros.value = zeros.value | signs.load(SAMPLES)
                else:
                    signs.store(word[0].as_lanes().select(code.constant(U8, 2 * IDLE, SAMPLES), 0))
            (real + block).store(real[block] & ((zeros.value & IDLE) > 0).as_bits().to(U32))


def _convert(planes: NDArray[np.uint8], bits: Bits, to_bits: bool) -> NDArray[np.uint32]:
    layout, real, per_slab = bits.layout, bits.real(), slab_size() // SAMPLES
    for slab, words in enumerate(bits.data):
        blocks = planes[slab * per_slab :][:per_slab]
        sizes = len(blocks), layout.block, len(layout.pixels), layout.channels
        call(_Converter(to_bits), blocks, words, real[slab], layout.pixels, sizes)
    return real


def _columns(data: NDArray[np.uint8], images: NDArray[np.int64]) -> list[NDArray[np.uint8]]:
    """Views of these images' signs in the data of planes."""
    blocks = data.reshape(len(data), -1, SAMPLES)
    return [blocks[image // SAMPLES, :, image % SAMPLES] for image in images]


def as_bits(signs: Planes | Bits) -> Bits | None:
    """None if many images have a sign of 0."""
    if isinstance(signs, Bits):
        return signs
    bits = Bits.allocate(signs.layout, signs.shape, signs.images)
    flags = _convert(signs.data, bits, to_bits=True).view(np.uint8)
    apart = np.flatnonzero(np.unpackbits(flags, bitorder="little"))
    if not len(apart):
        return bits
    if len(apart) > _MOST_APART * signs.images or signs.shape[0] != signs.images:
        return None
    data = signs.layout.allocate(len(apart))
    for to, source in zip(
        _columns(data, np.arange(len(apart))), _columns(signs.data, apart), strict=True
    ):
        to[:] = source
    planes = Planes(data, signs.layout, (len(apart), *signs.shape[1:]), len(apart))
    return replace(bits, apart=apart, planes=planes)


def as_planes(signs: Planes | Bits) -> Planes:
    if isinstance(signs, Planes):
        return signs
    data = signs.layout.allocate(signs.images)
    _convert(data, signs, to_bits=False)
    if signs.planes:
        sources = _columns(signs.planes.data, np.arange(len(signs.apart)))
        for to, source in zip(_columns(data, signs.apart), sources, strict=True):
            to[:] = source
    return Planes(data, signs.layout, signs.shape, signs.images)
