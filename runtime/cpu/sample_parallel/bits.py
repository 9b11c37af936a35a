"""This module stores signs at one bit each, and converts them from and to packed signs.

The sample-parallel kernel works on this format. Packed signs (`PackedSigns`) take one byte each.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.jit import call, target
from capmin_compiler.runtime.cpu.packed_signs import IDLE, SAMPLES, PackedSigns, SignLayout
from capmin_compiler.runtime.cpu.vectors import U8, U32, KernelBuilder, Pointer, Value, Variable

_MOST_APART = 1 / 16
"""A batch is converted to bits only if at most this share of its images has a sign of 0."""


def slab_size() -> int:
    """Return the number of samples in a slab, which is the number of bits in a vector."""
    return 8 * target().lanes


def fills_a_slab(images: int) -> bool:
    """Return whether a batch is worth a slab. A mostly empty vector costs as much as a full one."""
    return 3 * images >= slab_size()


@dataclass(frozen=True)
class SignBits:
    """SignBits hold a tensor's signs at one bit each, for the sample-parallel kernel.

    A set bit means +1. The images are grouped in *slabs* of as many as a vector has bits.

    A bit cannot represent 0, which Sign gives for about one float in millions. The few images that
    contain a 0 are stored separately as `PackedSigns`, at one byte per sign.

    Attributes:
        data: The bits, as [slab, element, word]. The margins and the bits beyond the last image are
            undefined.
        layout: The order of the elements.
        shape: The tensor's shape in the ONNX graph.
        images: The number of images.
        apart: The indices of the images that are stored separately.
        planes: The packed signs of those images, or None if there are none.
    """

    data: NDArray[np.uint32]
    layout: SignLayout
    shape: Shape
    images: int
    apart: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64))
    planes: PackedSigns | None = None

    @classmethod
    def allocate(cls, layout: SignLayout, shape: Shape, images: int) -> "SignBits":
        """Return uninitialised storage for `images` images, rounded up to whole slabs."""
        sizes = -(-images // slab_size()), layout.block // SAMPLES, slab_size() // SAMPLES
        return cls(aligned(sizes, np.uint32), layout, shape, images)

    @property
    def nbytes(self) -> int:
        """Return the size in bytes, including the images that are stored separately."""
        return self.data.nbytes + (self.planes.data.nbytes if self.planes else 0)

    def real(self) -> NDArray[np.uint32]:
        """Return a mask, as [slab, word], with a set bit for each image that `data` holds."""
        flags = np.arange(len(self.data) * slab_size()) < self.images
        flags[self.apart] = False
        return np.packbits(flags, bitorder="little").view(np.uint32).reshape(len(self.data), -1)


@dataclass(frozen=True)
class _Converter:
    """This kernel converts signs between one byte each (`PackedSigns`) and one bit (`SignBits`).

    A byte can hold -1, 0 or +1, and a bit only -1 or +1, so the kernel also finds the images that
    contain a 0. One call converts one slab, which is as many samples as a vector has bits.

    Attributes:
        to_bits: Whether it converts from bytes to bits, and not the other way.
    """

    to_bits: bool

    def emit(
        self,
        code: KernelBuilder,
        planes: Pointer,
        bits: Pointer,
        real: Pointer,
        pixels: Pointer,
        sizes: tuple[Value, ...],
    ) -> None:
        """Emit the loops over the slab's blocks of 32 samples, their pixels and their channels.

        `planes` points to the bytes and `bits` to the bits. `real` has one bit for each image,
        which is set on entry if the image exists, and stays set only if the image contains a 0.
        """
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


def _convert(planes: NDArray[np.uint8], bits: SignBits, to_bits: bool) -> NDArray[np.uint32]:
    """Convert every slab, and return a mask of the images in which `to_bits` found a sign of 0."""
    layout = bits.layout
    real = bits.real()
    per_slab = slab_size() // SAMPLES
    for slab, words in enumerate(bits.data):
        blocks = planes[slab * per_slab :][:per_slab]
        sizes = len(blocks), layout.block, len(layout.pixels), layout.channels
        call(_Converter(to_bits), blocks, words, real[slab], layout.pixels, sizes)
    return real


def _columns(data: NDArray[np.uint8], images: NDArray[np.int64]) -> list[NDArray[np.uint8]]:
    """Return a view of each given image's signs within the data of packed signs."""
    blocks = data.reshape(len(data), -1, SAMPLES)
    return [blocks[image // SAMPLES, :, image % SAMPLES] for image in images]


def as_bits(signs: PackedSigns | SignBits) -> SignBits | None:
    """Return the signs as bits, or None if the images with a sign of 0 cannot be kept separately.

    That is the case if there are too many, or if the tensor's first axis does not count the images.
    """
    if isinstance(signs, SignBits):
        return signs
    bits = SignBits.allocate(signs.layout, signs.shape, signs.images)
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
    planes = PackedSigns(data, signs.layout, (len(apart), *signs.shape[1:]), len(apart))
    return replace(bits, apart=apart, planes=planes)


def as_planes(signs: PackedSigns | SignBits) -> PackedSigns:
    """Return the signs as packed signs, including any images that were stored separately."""
    if isinstance(signs, PackedSigns):
        return signs
    data = signs.layout.allocate(signs.images)
    _convert(data, signs, to_bits=False)
    if signs.planes:
        sources = _columns(signs.planes.data, np.arange(len(signs.apart)))
        for to, source in zip(_columns(data, signs.apart), sources, strict=True):
            to[:] = source
    return PackedSigns(data, signs.layout, signs.shape, signs.images)
