"""This module computes the geometry of a convolution or pooling window.

The geometry determines which input element meets which weight at each output position.
"""

import math
from dataclasses import dataclass

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_TENSOR_ELEMENTS

Shape = tuple[int, ...]
Pair = tuple[int, int]

_MAX_EXTENT = 4096


@dataclass(frozen=True)
class Geometry:
    """A Geometry is a Window resolved for an input of known size.

    Every field is a (height, width) pair. A 1-D window is treated as 2-D with a height of 1.

    Attributes:
        size: The size of the input, without padding.
        kernel: The size of the kernel.
        strides: The step between neighbouring window positions.
        dilations: The step between neighbouring kernel elements.
        before: The padding at the top and on the left.
        after: The padding at the bottom and on the right.
        output: The size of the output.
    """

    size: Pair
    kernel: Pair
    strides: Pair
    dilations: Pair
    before: Pair
    after: Pair
    output: Pair

    @property
    def positions(self) -> int:
        """Return the number of output positions in one image."""
        return self.output[0] * self.output[1]


@dataclass(frozen=True)
class Window:
    """A Window holds the spatial attributes of ONNX's Conv and MaxPool.

    A window with no dimensions stands for a matrix product.

    Attributes:
        kernel_shape: The kernel's size along each of up to two spatial axes.
        strides: The step between window positions along each axis. The default is 1.
        dilations: The step between kernel elements along each axis. The default is 1.
        pads: The padding at the start of each axis, then at the end of each. The default is 0.
        auto_pad: "NOTSET" to use `pads`, or else "VALID", "SAME_UPPER" or "SAME_LOWER".
    """

    kernel_shape: Shape = ()
    strides: Shape = ()
    dilations: Shape = ()
    pads: Shape = ()
    auto_pad: str = "NOTSET"

    def __post_init__(self) -> None:
        rank = len(self.kernel_shape)
        for name, default in (("strides", (1,)), ("dilations", (1,)), ("pads", (0, 0))):
            object.__setattr__(self, name, tuple(getattr(self, name)) or default * rank)
        steps = (*self.kernel_shape, *self.strides, *self.dilations)
        require(
            rank <= 2
            and len(self.strides) == len(self.dilations) == rank
            and len(self.pads) == 2 * rank
            and all(1 <= step <= _MAX_EXTENT for step in steps)
            and all(0 <= pad <= _MAX_EXTENT for pad in (*self.pads, self.reach))
            and self.auto_pad in ("NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"),
            f"kernel_shape {list(self.kernel_shape)}, strides {list(self.strides)}, dilations"
            f" {list(self.dilations)}, pads {list(self.pads)} and auto_pad {self.auto_pad!r} do"
            " not describe a 1-D or 2-D window.",
            ModelError,
        )

    @property
    def rank(self) -> int:
        """Return the number of spatial axes, which is 0 for a matrix product."""
        return len(self.kernel_shape)

    @property
    def taps(self) -> int:
        """Return the number of kernel elements for one input channel."""
        return math.prod(self.kernel_shape)

    @property
    def reach(self) -> int:
        """Return the most padding that the window can need on any side, for any input size."""
        if self.auto_pad.startswith("SAME"):
            return max((extent // 2 for extent in self._extents), default=0)
        return max(self.pads, default=0)

    @property
    def _extents(self) -> list[int]:
        """Return the length of input that the dilated kernel spans along each axis."""
        return [(k - 1) * d + 1 for k, d in zip(self.kernel_shape, self.dilations, strict=True)]

    def on(self, size: Shape) -> Geometry:
        """Resolve the padding and the output size for an input of the given spatial size."""
        before = []
        after = []
        output = []
        for axis, (side, extent) in enumerate(zip(size, self._extents, strict=True)):
            stride = self.strides[axis]
            start, end = self.pads[axis :: self.rank] if self.auto_pad == "NOTSET" else (0, 0)
            if self.auto_pad.startswith("SAME"):
                total = max(0, (-(-side // stride) - 1) * stride + extent - side)
                start = (total + (self.auto_pad == "SAME_LOWER")) // 2
                end = total - start
            before.append(start)
            after.append(end)
            output.append((side + start + end - extent) // stride + 1)
        require(
            min(output, default=1) >= 1 and math.prod(output) <= MAX_TENSOR_ELEMENTS,
            f"A window of {list(self.kernel_shape)} does not fit an input of size {list(size)}."
            " Give data of the size that the model was made for.",
            ModelError,
        )
        ones = (size, self.kernel_shape, self.strides, self.dilations)
        size, kernel, strides, dilations = (_pair(values, 1) for values in ones)
        return Geometry(
            size, kernel, strides, dilations, _pair(before, 0), _pair(after, 0), _pair(output, 1)
        )


def _pair(values: Shape | list[int], fill: int) -> Pair:
    """Return up to two values as (height, width), with `fill` for missing leading ones."""
    height, width = (fill, fill, *values)[-2:]
    return height, width
