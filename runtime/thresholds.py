"""Replaces a chain of monotone ops and a binarizer with two thresholds per channel.

The thresholds are found by bisection on onnxruntime's own results, not by algebra. Rounding,
ties, and negative or zero BatchNorm gammas therefore come out as they do without the fusion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto

from capmin_compiler.ops.standard import onnxruntime_errors, open_session
from capmin_compiler.ops.submac import Floats
from capmin_compiler.runtime.graph import Graph

Chain = Callable[[Floats], Floats]
"""Maps [row, channel] to [row, channel], monotonically in each channel."""

_LARGEST = np.float32(1e30)


@dataclass(frozen=True)
class Thresholds:
    """The sign of x is (x >= low) + (x >= high) - 1, negated where `falling` is 1."""

    low: Floats
    high: Floats
    falling: NDArray[np.uint8]

    @classmethod
    def of_sign(cls) -> "Thresholds":
        tiny = np.finfo(np.float32).smallest_subnormal
        return cls(np.zeros(1, np.float32), np.full(1, tiny, np.float32), np.zeros(1, np.uint8))

    @property
    def arrays(self) -> tuple[Floats, Floats, NDArray[np.uint8]]:
        return self.low, self.high, self.falling


def chain_of(graph: Graph, nodes: Sequence[NodeProto], wiring: Sequence[str], rank: int) -> Chain:
    """`nodes` as a function. Node i takes its one varying input under the name `wiring[i]`."""
    if not nodes:
        return lambda x: x
    copies, previous = [], wiring[0]
    for node, varying in zip(nodes, wiring, strict=True):
        inputs = [previous if name == varying else name for name in node.input]
        copies.append(
            NodeProto(
                op_type=node.op_type, input=inputs, output=node.output, attribute=node.attribute
            )
        )
        previous = node.output[0]
    session = open_session(graph.extract(copies, {wiring[0]: TensorProto.FLOAT}, [previous]))

    def run(x: Floats) -> Floats:
        with onnxruntime_errors():
            (y,) = session.run(None, {wiring[0]: x.reshape(x.shape + (1,) * (rank - 2))})
        return np.asarray(y, np.float32).reshape(x.shape)

    return run


def _ends(chain: Chain, channels: int) -> Floats:
    return chain(np.repeat(np.array([[-_LARGEST], [_LARGEST]]), channels, axis=1))


def directions(chain: Chain, channels: int) -> Floats:
    """-1 for the channels in which the chain falls, and +1 for the others."""
    first, last = _ends(chain, channels)
    return np.where(first > last, np.float32(-1), np.float32(1))


def _nth_float(order: NDArray[np.int64]) -> Floats:
    """The float32 that lies `order` floats above zero."""
    return np.copysign(np.abs(order).astype(np.uint32).view(np.float32), order.astype(np.float32))


def find_thresholds(chain: Chain, channels: int) -> Thresholds | None:
    """Thresholds that give the chain's sign for |x| <= 1e30, or None if it overflows there."""
    ends = _ends(chain, channels)
    if np.isnan(ends).any():
        return None
    falling = np.sign(ends[0]) > np.sign(ends[1])
    wanted = np.array([[0], [1]])
    beyond = int(_LARGEST.view(np.uint32)) + 1
    # `no` is a float known to fall short of the wanted sign, and `yes` one known to reach it.
    no, yes = np.full((2, channels), -beyond), np.full((2, channels), beyond)
    while (unsettled := yes - no > 1).any():
        middle = (no + yes) // 2
        reached = np.sign(chain(_nth_float(middle))) * np.where(falling, -1, 1) >= wanted
        yes = np.where(unsettled & reached, middle, yes)
        no = np.where(unsettled & ~reached, middle, no)
    found = np.where(no == -beyond, -np.inf, np.where(yes == beyond, np.inf, _nth_float(yes)))
    low, high = found.astype(np.float32)
    return Thresholds(low, high, falling.astype(np.uint8))
