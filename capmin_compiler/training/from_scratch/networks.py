"""Builds the paper's networks (its Table II) and an MLP.

The first layer of each takes the real-valued image, not a binarized one.
"""

import math
from collections import OrderedDict
from collections.abc import Callable

from torch import Tensor, nn
from torch.nn import functional

from capmin_compiler.training.layers import BinaryActivation, BinaryConv2d, BinaryLinear, binarize

ImageShape = tuple[int, int, int]

_BRANCH_SCALE = 0.25
"""A skip block's convolutions start this weak, so that it first passes its input on."""

_POOLED_BIAS = -1.0
"""A pooled block starts with this bias, so that the largest value in a window is close to 0.

With a bias of 0, it would take hundreds of steps before a pooled sign could be -1.
"""

_SUM_WINDOW = 2.0
"""A block's last sign passes the gradient where its input is within this distance of 0.

The skip connection alone is ±1, so the usual distance of 1 would stop half of the gradient in every
block.
"""


def _conv(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> BinaryConv2d:
    return BinaryConv2d(inputs, outputs, size, stride, padding=size // 2, bias=False)


def _classifier(features: int, hidden: list[int], classes: int) -> dict[str, nn.Module]:
    """Return the named layers of a fully connected head with these hidden widths."""
    layers: dict[str, nn.Module] = {"flatten": nn.Flatten()}
    for index, width in enumerate(hidden, 1):
        layers[f"fc{index}"] = BinaryLinear(features, width, bias=False)
        layers[f"fc{index}_norm"] = nn.BatchNorm1d(width)
        layers[f"fc{index}_sign"] = BinaryActivation()
        features = width
    layers[f"fc{len(hidden) + 1}"] = BinaryLinear(features, classes, bias=False)
    return layers


def _vgg(shape: ImageShape, convs: list[tuple[int, bool]], hidden: int, classes: int) -> nn.Module:
    """Return a VGG network. `convs` has (output channels, whether pooled) for each convolution."""
    channels, height, width = shape
    layers: dict[str, nn.Module] = {}
    for index, (outputs, pooled) in enumerate(convs, 1):
        layers[f"conv{index}"] = _conv(channels, outputs)
        if pooled:
            layers[f"conv{index}_pool"] = nn.MaxPool2d(2)
            height = height // 2
            width = width // 2
        layers[f"conv{index}_norm"] = nn.BatchNorm2d(outputs)
        layers[f"conv{index}_sign"] = BinaryActivation()
        channels = outputs
    layers |= _classifier(channels * height * width, [hidden], classes)
    return nn.Sequential(OrderedDict(layers))


def vgg3(shape: ImageShape, classes: int) -> nn.Module:
    """Return VGG3: two convolutions, a hidden layer of 2,048 units and the output layer."""
    return _vgg(shape, [(64, True), (64, True)], 2048, classes)


def vgg7(shape: ImageShape, classes: int) -> nn.Module:
    """Return VGG7: six convolutions, a hidden layer of 1,024 units and the output layer."""
    convs = [(width, pooled) for width in (128, 256, 512) for pooled in (False, True)]
    return _vgg(shape, convs, 1024, classes)


def mlp(shape: ImageShape, classes: int) -> nn.Module:
    """Return a fully connected network with two hidden layers of 512 units."""
    return nn.Sequential(OrderedDict(_classifier(math.prod(shape), [512, 512], classes)))


class _SkipBlock(nn.Module):
    """Implements ResNet's basic block, with ±1 activations going in and coming out.

    With `pool`, the block ends in max pooling over windows of that height and width. It pools
    before it takes the sign. The outputs are the same in either order, but signs tie, so pooling
    them would send the gradient to an arbitrary position instead of the one that decided.
    """

    def __init__(
        self, inputs: int, outputs: int, stride: int, pool: tuple[int, int] | None = None
    ) -> None:
        super().__init__()
        self.conv1 = _conv(inputs, outputs, stride=stride)
        self.norm1 = nn.BatchNorm2d(outputs)
        self.conv2 = _conv(outputs, outputs)
        self.norm2 = nn.BatchNorm2d(outputs)
        self.sign = BinaryActivation()
        self.skip: nn.Module = nn.Identity()
        if stride != 1 or inputs != outputs:
            self.skip = nn.Sequential(_conv(inputs, outputs, 1, stride), nn.BatchNorm2d(outputs))
        self.pool: nn.Module = nn.Identity() if pool is None else nn.MaxPool2d(pool)
        nn.init.constant_(self.norm2.weight, _BRANCH_SCALE)
        if pool is not None:
            nn.init.constant_(self.norm2.bias, _POOLED_BIAS)

    def forward(self, x: Tensor) -> Tensor:
        """Return the sign of the two convolutions' result plus the skip connection."""
        inner = self.sign(self.norm1(self.conv1(x)))
        total = self.pool(self.norm2(self.conv2(inner)) + self.skip(x))
        if self.training:
            total = functional.hardtanh(total, -_SUM_WINDOW, _SUM_WINDOW)
        return binarize(total)


def resnet18(shape: ImageShape, classes: int) -> nn.Module:
    """Return a binarized ResNet-18: one convolution, four stages and the output layer."""

    def stage(
        inputs: int, outputs: int, stride: int, pool: tuple[int, int] | None = None
    ) -> nn.Module:
        first = _SkipBlock(inputs, outputs, stride)
        return nn.Sequential(first, _SkipBlock(outputs, outputs, 1, pool))

    # The side of the last feature map: 4 for the paper's 64 x 64 images.
    height, width = (math.ceil((math.ceil(side / 4) // 2) / 2) for side in shape[1:])
    layers: dict[str, nn.Module] = {
        "conv1": _conv(shape[0], 64),
        "conv1_norm": nn.BatchNorm2d(64),
        "conv1_sign": BinaryActivation(),
        "stage1": stage(64, 64, 1),
        "stage2": stage(64, 128, 2),
        "stage3": stage(128, 256, 2, pool=(2, 2)),
        "stage4": stage(256, 512, 2, pool=(height, width)),
    }
    return nn.Sequential(OrderedDict(layers | _classifier(512, [], classes)))


NETWORKS: dict[str, Callable[[ImageShape, int], nn.Module]] = {
    "vgg3": vgg3,
    "vgg7": vgg7,
    "resnet18": resnet18,
    "mlp": mlp,
}
SMALLEST_SIDES = {"vgg3": 4, "vgg7": 8, "resnet18": 8, "mlp": 1}
