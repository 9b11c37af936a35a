"""Implements the standard ONNX ops of BNNs in PyTorch, with a gradient through every binarizer.

`OPS` has one entry for each op. It takes a `NodeInfo` and then the node's inputs. Booleans and
floats of all widths are float32 here, so that a gradient can pass a comparison.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import torch
from onnx import TensorProto
from torch import Tensor
from torch.nn import functional

from capmin_compiler.ops.nodes import window_of

_STATISTICS_FROM = 32


@dataclass(frozen=True)
class NodeInfo:
    """Holds what an op needs to know about its ONNX node.

    Attributes:
        attributes: The node's attributes by name.
        binarizes: Whether a sign or comparison here turns continuous values into binary ones. It is
            false if an input already has only a few possible values.
        outputs: The number of outputs.
    """

    attributes: dict[str, Any]
    binarizes: bool = True
    outputs: int = 1

    def get(self, name: str, default: Any = None) -> Any:
        """Return an attribute, or `default` if the node lacks it."""
        return self.attributes.get(name, default)


class NoGradientError(Exception):
    """Signals that `OPS` lacks an op, or does not support the mode that a node uses."""


class _Surrogate(torch.autograd.Function):
    """Passes `value` forward, and a surrogate gradient back to `x`, for ops that are steps.

    The gradient is multiplied by `rise`. With `near_zero`, it passes only where `x` is within one
    standard deviation of 0, and is divided by that deviation. Otherwise it passes everywhere.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Tensor, rise: float, near_zero: bool) -> Tensor:
        """Return `value` unchanged, and save what the backward pass needs."""
        ctx.save_for_backward(x)
        ctx.rise = rise
        ctx.near_zero = near_zero
        return value.view_as(value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        """Return the surrogate gradient of `x`."""
        (x,) = ctx.saved_tensors
        rise = ctx.rise
        if not ctx.near_zero:
            return gradient * rise, None, None, None
        some = x if x.dim() <= 2 else x[:_STATISTICS_FROM]
        axes = [axis for axis in range(x.dim()) if axis != 1 or x.numel() < 8 * x.shape[1]]
        centred = some - some.mean(axes, keepdim=True)
        width = centred.square_().mean(axes, keepdim=True).sqrt_()
        width = width.clamp_min(1e-3 * width.mean() + 1e-12)
        inside = torch.ops.aten.hardtanh_backward(gradient, x / width, -1, 1)
        return inside.mul_(rise / width), None, None, None


def _through(x: Tensor, value: Tensor, rise: float = 1.0, near_zero: bool = False) -> Tensor:
    """Return `value`, with the gradient of `_Surrogate` if `x` needs one."""
    if not x.requires_grad:
        return value
    result: Tensor = _Surrogate.apply(x, value.detach(), rise, near_zero)  # type: ignore[no-untyped-call]
    return result


def sign(node: NodeInfo, x: Tensor) -> Tensor:
    """Return the sign of `x`, with a surrogate gradient."""
    return _through(x, torch.sign(x.detach()), 1.0, node.binarizes)


def _comparison(compare: Callable[..., Tensor], rise: float) -> Callable[..., Tensor]:
    """Return an op that gives `compare(a, b)` as 0 or 1, with the slope `rise` in a - b."""

    def run(node: NodeInfo, a: Tensor, b: Tensor) -> Tensor:
        difference = a if b.numel() == 1 and not b.requires_grad and not b.any() else a - b
        value = torch.empty_like(difference, dtype=torch.float32)
        compare(a.detach(), b.detach(), out=value)
        return _through(difference, value, rise, node.binarizes)

    return run


def _where(node: NodeInfo, condition: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    """Return ONNX's Where, with a gradient for the condition too."""
    if yes.numel() == no.numel() == 1 and yes.is_floating_point() and (yes == -no).all():
        return (2 * condition - 1) * yes
    value = torch.where(condition != 0, yes, no)
    if not condition.requires_grad:
        return value
    return value + (condition - condition.detach()) * (yes - no).detach().nan_to_num(0, 0, 0)


def _cast(node: NodeInfo, x: Tensor) -> Tensor:
    kind = node.get("to")
    if kind in (TensorProto.FLOAT, TensorProto.DOUBLE):
        return x.float()
    if kind == TensorProto.FLOAT16:
        return _through(x, x.detach().half().float())
    if kind == TensorProto.BOOL:
        return _through(x, (x != 0).float())
    return _through(x, x.detach().trunc()) if x.requires_grad else x.long()


def _clip(
    node: NodeInfo, x: Tensor, low: Tensor | None = None, high: Tensor | None = None
) -> Tensor:
    bounds = (None if bound is None else bound.item() for bound in (low, high))
    return x if low is None and high is None else torch.clamp(x, *bounds)


def _div(node: NodeInfo, a: Tensor, b: Tensor) -> Tensor:
    return a / b if a.is_floating_point() else torch.div(a, b, rounding_mode="trunc")


def _batch_norm(node: NodeInfo, x: Tensor, *statistics: Tensor) -> Tensor:
    """Return BatchNorm in onnxruntime's order of operations, so that ties round the same way."""
    gamma, beta, mean, variance = (t.view(-1, *[1] * (x.dim() - 2)) for t in statistics)
    gain = 1 / torch.sqrt(variance + node.get("epsilon", 1e-5)) * gamma
    return x * gain + (beta - mean * gain)


def _windowed(node: NodeInfo, x: Tensor, kernel: Any, fill: float) -> tuple[Tensor, Any]:
    """Return the input as padded 2-D images, and the geometry of the window on them."""
    if x.dim() not in (3, 4) or node.get("ceil_mode") or node.outputs > 1:
        raise NoGradientError
    geometry = window_of({"kernel_shape": tuple(kernel)} | node.attributes).on(tuple(x.shape[2:]))
    (top, left) = geometry.before
    (bottom, right) = geometry.after
    x = x if x.dim() == 4 else x.unsqueeze(2)
    if top or left or bottom or right:
        x = functional.pad(x, (left, right, top, bottom), value=fill)
    return x.contiguous(memory_format=torch.channels_last), geometry


def _conv(node: NodeInfo, x: Tensor, weights: Tensor, bias: Tensor | None = None) -> Tensor:
    images, g = _windowed(node, x, weights.shape[2:], 0)
    weights = weights.reshape(*weights.shape[:2], *g.kernel).to(memory_format=torch.channels_last)
    y = functional.conv2d(images, weights, bias, g.strides, 0, g.dilations, node.get("group", 1))
    return y if x.dim() == 4 else y.squeeze(2)


def _max_pool(node: NodeInfo, x: Tensor) -> Tensor:
    images, g = _windowed(node, x, node.get("kernel_shape"), -math.inf)
    y: Tensor = functional.max_pool2d(images, g.kernel, g.strides, 0, g.dilations)
    return y if x.dim() == 4 else y.squeeze(2)


def _average_pool(node: NodeInfo, x: Tensor) -> Tensor:
    def pooled(values: Tensor) -> Tensor:
        images, g = _windowed(node, values, node.get("kernel_shape"), 0)
        if max(g.dilations) > 1:
            raise NoGradientError
        means: Tensor = functional.avg_pool2d(images, g.kernel, g.strides)
        return means

    y: Tensor = (
        pooled(x)
        if node.get("count_include_pad")
        else pooled(x) / pooled(torch.ones_like(x[:1, :1]))
    )
    return y if x.dim() == 4 else y.squeeze(2)


def _gemm(node: NodeInfo, a: Tensor, b: Tensor, c: Tensor | None = None) -> Tensor:
    y: Tensor = (a.T if node.get("transA") else a) @ (b.T if node.get("transB") else b)
    y = y * float(node.get("alpha", 1))
    return y if c is None else y + c * float(node.get("beta", 1))


def _axes(node: NodeInfo, axes: Tensor | None) -> list[int]:
    """Return a node's axes, from its input if it has one and otherwise from its attribute."""
    return list(node.get("axes", ())) if axes is None else axes.tolist()


def _reduction(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return an ONNX Reduce op that is computed by this torch function."""

    def run(node: NodeInfo, x: Tensor, axes: Tensor | None = None) -> Tensor:
        if not _axes(node, axes) and node.get("noop_with_empty_axes"):
            return x
        return function(x, _axes(node, axes) or list(range(x.dim())), bool(node.get("keepdims", 1)))

    return run


def _reshape(node: NodeInfo, x: Tensor, shape: Tensor) -> Tensor:
    copies = not node.get("allowzero")
    return x.reshape([x.shape[i] if n == 0 and copies else n for i, n in enumerate(shape.tolist())])


def _unsqueeze(node: NodeInfo, x: Tensor, axes: Tensor | None = None) -> Tensor:
    rank = x.dim() + len(_axes(node, axes))
    return reduce(torch.unsqueeze, sorted(axis % rank for axis in _axes(node, axes)), x)


def _gather(node: NodeInfo, x: Tensor, indices: Tensor) -> Tensor:
    axis = node.get("axis", 0) % x.dim()
    found = x.index_select(axis, indices.flatten() % x.shape[axis])
    return found.reshape((*x.shape[:axis], *indices.shape, *x.shape[axis + 1 :]))


def _slice(
    node: NodeInfo, x: Tensor, starts: Tensor, ends: Tensor, *optional: Tensor | None
) -> Tensor:
    axes, steps, *_ = (*optional, None, None)
    for i, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
        axis = i if axes is None else int(axes[i])
        step = 1 if steps is None else int(steps[i])
        kept = list(range(x.shape[axis])[start:end:step])
        x = x.index_select(axis, torch.tensor(kept, dtype=torch.int64, device=x.device))
    return x


def _split(node: NodeInfo, x: Tensor, sizes: Tensor | None = None) -> tuple[Tensor, ...]:
    axis = node.get("axis", 0)
    parts = -(-x.shape[axis] // node.outputs) if sizes is None else sizes.tolist()
    return tuple(torch.split(x, parts, axis))


def _pad(
    node: NodeInfo, x: Tensor, pads: Tensor, value: Tensor | None = None, *axes: Any
) -> Tensor:
    if node.get("mode", "constant") != "constant" or any(axis is not None for axis in axes):
        raise NoGradientError
    widths = pads.view(2, -1).T.flip(0).flatten().tolist()
    return functional.pad(x, widths, value=0 if value is None else value.item())


def _along_axis(node: NodeInfo, x: Tensor, values: Tensor | None) -> Tensor | int:
    """Return a quantizer's scale or zero point shaped to broadcast against `x`, or 0 for None."""
    if values is None:
        return 0
    return (
        values.view(-1, *[1] * (x.dim() - 1 - node.get("axis", 1) % x.dim()))
        if values.numel() > 1
        else values
    )


def _quantise(node: NodeInfo, x: Tensor, scale: Tensor, zero: Tensor | None = None) -> Tensor:
    steps = x / _along_axis(node, x, scale)
    limits = np.iinfo(node.get("type"))
    return (_through(steps, steps.detach().round()) + _along_axis(node, x, zero)).clamp(
        limits.min, limits.max
    )


def _scatter(node: NodeInfo, x: Tensor, indices: Tensor, updates: Tensor) -> Tensor:
    if node.get("reduction", "none") != "none":
        raise NoGradientError
    return x.index_put(indices.unbind(-1), updates)


def _plain(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Return an op that calls `function` on the inputs and ignores the node's attributes."""
    return lambda node, *inputs: function(*inputs)


def _rounding(function: Callable[[Tensor], Tensor]) -> Callable[..., Tensor]:
    """Return an op that rounds with `function` and passes the gradient straight through."""
    return lambda node, x: _through(x, function(x.detach()))


OPS: dict[str, Callable[..., Tensor | tuple[Tensor, ...]]] = {
    "Abs": _plain(torch.abs),
    "Add": _plain(torch.add),
    "And": _plain(torch.mul),
    "AveragePool": _average_pool,
    "BatchNormalization": _batch_norm,
    "Cast": _cast,
    "Ceil": _rounding(torch.ceil),
    "Clip": _clip,
    "Concat": lambda node, *xs: torch.cat(xs, node.get("axis")),
    "Conv": _conv,
    "DequantizeLinear": lambda node, x, scale, zero=None: (
        (x - _along_axis(node, x, zero)) * _along_axis(node, x, scale)
    ),
    "Div": _div,
    "Dropout": lambda node, x, *_: (x, torch.ones_like(x))[: node.outputs],
    "Equal": lambda node, a, b: (a == b).float(),
    "Exp": _plain(torch.exp),
    "Expand": lambda node, x, shape: x * x.new_ones(shape.tolist()),
    "Flatten": lambda node, x: x.reshape(math.prod(x.shape[: node.get("axis", 1)]), -1),
    "Floor": _rounding(torch.floor),
    "Gather": _gather,
    "Gemm": _gemm,
    "GlobalAveragePool": lambda node, x: x.mean(list(range(2, x.dim())), keepdim=True),
    "GlobalMaxPool": lambda node, x: x.amax(list(range(2, x.dim())), keepdim=True),
    "Greater": _comparison(torch.gt, 0.5),
    "GreaterOrEqual": _comparison(torch.ge, 0.5),
    "HardSigmoid": lambda node, x: (x * node.get("alpha", 0.2) + node.get("beta", 0.5)).clamp(0, 1),
    "Identity": lambda node, x: x,
    "LeakyRelu": lambda node, x: functional.leaky_relu(x, node.get("alpha", 0.01)),
    "Less": _comparison(torch.lt, -0.5),
    "LessOrEqual": _comparison(torch.le, -0.5),
    "Log": _plain(torch.log),
    "LogSoftmax": lambda node, x: x.log_softmax(node.get("axis", -1)),
    "MatMul": _plain(torch.matmul),
    "Max": lambda node, *xs: reduce(torch.maximum, xs),
    "MaxPool": _max_pool,
    "Min": lambda node, *xs: reduce(torch.minimum, xs),
    "Mod": lambda node, a, b: torch.fmod(a, b) if node.get("fmod") else torch.remainder(a, b),
    "Mul": _plain(torch.mul),
    "Neg": _plain(torch.neg),
    "Not": lambda node, x: 1 - x,
    "Or": lambda node, a, b: a + b - a * b,
    "PRelu": lambda node, x, slope: torch.where(x < 0, x * slope, x),
    "Pad": _pad,
    "Pow": _plain(torch.pow),
    "QuantizeLinear": _quantise,
    "Reciprocal": _plain(torch.reciprocal),
    "ReduceMax": _reduction(torch.amax),
    "ReduceMean": _reduction(torch.mean),
    "ReduceMin": _reduction(torch.amin),
    "ReduceSum": _reduction(torch.sum),
    "Relu": _plain(torch.relu),
    "Reshape": _reshape,
    "Round": _rounding(torch.round),
    "ScatterND": _scatter,
    "Shape": lambda node, x: torch.tensor(
        x.shape[node.get("start") : node.get("end")], device=x.device
    ),
    "Sigmoid": _plain(torch.sigmoid),
    "Sign": sign,
    "Slice": _slice,
    "Softmax": lambda node, x: x.softmax(node.get("axis", -1)),
    "Split": _split,
    "Sqrt": _plain(torch.sqrt),
    "Squeeze": lambda node, x, axes=None: x.squeeze(_axes(node, axes) or list(range(x.dim()))),
    "Sub": _plain(torch.sub),
    "Sum": lambda node, *xs: reduce(torch.add, xs),
    "Tanh": _plain(torch.tanh),
    "Transpose": lambda node, x: x.permute(node.get("perm") or list(range(x.dim()))[::-1]),
    "Unsqueeze": _unsqueeze,
    "Where": _where,
    "Xor": lambda node, a, b: a + b - 2 * a * b,
}
