"""This module replaces a chain of monotone ops and a binarizer with two thresholds per channel.

The thresholds are found by bisection on onnxruntime's own results, not by algebra. Rounding, ties,
and negative or zero BatchNorm gammas therefore give the same signs as without fusion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto

from capmin_compiler.ops.standard import onnxruntime_errors, open_session
from capmin_compiler.ops.submac import Floats
from capmin_compiler.runtime.graph import Graph

MonotoneFunction = Callable[[Floats], Floats]
"""Such a function maps a [row, channel] array to another, and is monotone in each channel."""

_LARGEST = np.float32(1e30)


@dataclass(frozen=True)
class Thresholds:
    """Two thresholds per channel convert a float x to a sign of -1, 0 or +1.

    The sign is (x >= low) + (x >= high) - 1, negated where `falling` is 1.

    Attributes:
        low: The smallest x that passes the first threshold, for each channel.
        high: The smallest x that passes the second threshold, for each channel.
        falling: 1 for channels whose sign decreases as x grows, and 0 for the others.
    """

    low: Floats
    high: Floats
    falling: NDArray[np.uint8]

    @classmethod
    def of_sign(cls) -> "Thresholds":
        """Return the thresholds of the plain sign function, shared by all channels."""
        tiny = np.finfo(np.float32).smallest_subnormal
        return cls(np.zeros(1, np.float32), np.full(1, tiny, np.float32), np.zeros(1, np.uint8))

    @property
    def arrays(self) -> tuple[Floats, Floats, NDArray[np.uint8]]:
        """Return (low, high, falling)."""
        return self.low, self.high, self.falling


def chain_of(
    graph: Graph, nodes: Sequence[NodeProto], wiring: Sequence[str], rank: int
) -> MonotoneFunction:
    """Return a function that runs `nodes` one after the other in onnxruntime.

    `wiring[i]` is the name of the one non-constant input of node i. `rank` is the number of axes
    that the nodes expect, including the batch.
    """
    if not nodes:
        return lambda x: x
    copies = []
    previous = wiring[0]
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


def _ends(chain: MonotoneFunction, channels: int) -> Floats:
    """Return [2, channel]: the chain's outputs for the inputs -1e30 and +1e30."""
    return chain(np.repeat(np.array([[-_LARGEST], [_LARGEST]]), channels, axis=1))


def directions(chain: MonotoneFunction, channels: int) -> Floats:
    """Return -1 for each channel in which the chain is decreasing, and +1 for the others."""
    first, last = _ends(chain, channels)
    return np.where(first > last, np.float32(-1), np.float32(1))


def _nth_float(order: NDArray[np.int64]) -> Floats:
    """Return the float32 that is `order` representable values above zero (below, if negative)."""
    return np.copysign(np.abs(order).astype(np.uint32).view(np.float32), order.astype(np.float32))


def find_thresholds(chain: MonotoneFunction, channels: int) -> Thresholds | None:
    """Return thresholds that give the sign of the chain's output for all |x| <= 1e30.

    Return None if the chain overflows to NaN at either end of that range.
    """
    ends = _ends(chain, channels)
    if np.isnan(ends).any():
        return None
    falling = np.sign(ends[0]) > np.sign(ends[1])
    wanted = np.array([[0], [1]])
    beyond = int(_LARGEST.view(np.uint32)) + 1
    # `no` is a float known to fall short of the wanted sign, and `yes` one known to reach it.
    no = np.full((2, channels), -beyond)
    yes = np.full((2, channels), beyond)
    while (unsettled := yes - no > 1).any():
        middle = (no + yes) // 2
        reached = np.sign(chain(_nth_float(middle))) * np.where(falling, -1, 1) >= wanted
        yes = np.where(unsettled & reached, middle, yes)
        no = np.where(unsettled & ~reached, middle, no)
    found = np.where(no == -beyond, -np.inf, np.where(yes == beyond, np.inf, _nth_float(yes)))
    low, high = found.astype(np.float32)
    return Thresholds(low, high, falling.astype(np.uint8))
