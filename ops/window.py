"""The geometry of a convolution: which input cell meets which weight at which position."""

import math
from dataclasses import dataclass

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_TENSOR_ELEMENTS

Shape = tuple[int, ...]
Pair = tuple[int, int]

_MAX_EXTENT = 4096


@dataclass(frozen=True)
class Geometry:
    """A window placed on an input of known size. One dimension is two, with a height of 1."""

    size: Pair
    kernel: Pair
    strides: Pair
    dilations: Pair
    before: Pair
    after: Pair
    output: Pair

    @property
    def positions(self) -> int:
        return self.output[0] * self.output[1]


@dataclass(frozen=True)
class Window:
    """The attributes of ONNX's Conv and MaxPool. With no dimensions it is a matrix product."""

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
        return len(self.kernel_shape)

    @property
    def taps(self) -> int:
        return math.prod(self.kernel_shape)

    @property
    def reach(self) -> int:
        """How far the window can stick out of an input of any size."""
        if self.auto_pad.startswith("SAME"):
            return max((extent // 2 for extent in self._extents), default=0)
        return max(self.pads, default=0)

    @property
    def _extents(self) -> list[int]:
        return [(k - 1) * d + 1 for k, d in zip(self.kernel_shape, self.dilations, strict=True)]

    def on(self, size: Shape) -> Geometry:
        """Resolve the padding and the output size for an input of the given spatial size."""
        before, after, output = [], [], []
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
    height, width = (fill, fill, *values)[-2:]
    return height, width
