"""This module tightens the bounds of an elementwise result by recomputing it from nearby tensors.

That helps the analysis in `value_sets` in two cases. First, an op's operands may be related, as a +
b and ab are, so that not every combination of their values occurs. Second, after many time steps
with the same input current, a spiking neuron's output is a complicated function of that current but
a simple function of its membrane potential.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.analysis.interval_subdivision import few, merged, refined
from capmin_compiler.passes.analysis.intervals import STEPS, Bounds, applied

_MAX_NODES = 12
_MAX_COMBINATIONS = 4096
_BY_AXIS = ("DequantizeLinear", "QuantizeLinear")
"""These ops apply their scales along an axis, and do not broadcast them as other ops do."""

_BoundsOf = Callable[[ir.Value | None], Bounds]


def _operands(node: ir.Node) -> list[ir.Value | None]:
    """Return the inputs whose values affect the result. CastLike's second gives only a type."""
    return list(node.inputs[:1] if node.op_type == "CastLike" else node.inputs)


def _evaluated(chain: list[ir.Node], given: dict[ir.Value, Bounds], known: _BoundsOf) -> Bounds:
    """Bound the last result of `chain`, using the bounds in `given` and otherwise `known`."""
    found = dict(given)
    for node in chain:
        operands = [None if v is None else found.get(v) or known(v) for v in _operands(node)]
        found[node.outputs[0]] = applied(node, operands)
    return found[chain[-1].outputs[0]]


def _count(bounds: Bounds) -> float:
    """Return the number of values that the bounds allow, or infinity for a range."""
    return math.inf if (values := few(bounds)) is None else len(values)


def _from(sources: list[ir.Value], chain: list[ir.Node], known: _BoundsOf) -> Bounds | None:
    """Bound the result of `chain` as a function of the tensors `sources`.

    If the sources hold few values, try every combination. If there is a single source and the chain
    has a step function, subdivide the source's range. Otherwise return None.
    """
    if math.prod(_count(known(value)) for value in sources) <= _MAX_COMBINATIONS:
        grids = np.meshgrid(*(known(value).low for value in sources))
        given = {v: Bounds(x.ravel(), x.ravel()) for v, x in zip(sources, grids, strict=True)}
        return merged([_evaluated(chain, given, known)])
    if len(sources) > 1 or not any(node.op_type in STEPS for node in chain):
        return None
    (x,) = sources
    return refined(known(x), x.dtype, chain, lambda pieces: _evaluated(chain, {x: pieces}, known))


def looked_back(
    node: ir.Node, first: Bounds, known: _BoundsOf, places: Mapping[ir.Node, int]
) -> Bounds | None:
    """Return bounds on the node's output with fewer values than `first`, or None if none are found.

    The search grows a chain of nodes backwards from `node`, one producer at a time. `known` returns
    the current bounds of a tensor, and `places` numbers the elementwise nodes in graph order.
    """
    best = first
    chain = list[ir.Node]()
    sources = list[ir.Value]()
    while _count(best) > 2 and len(chain) < _MAX_NODES and node.op_type not in _BY_AXIS:
        chain.insert(0, node)
        sources = [value for value in sources if value.producer() is not node]
        for value in _operands(node):
            if value is not None and value not in sources and _count(known(value)) > 1:
                sources.append(value)
        if (found := _from(sources, chain, known)) is not None:
            best = min(best, found, key=_count)
            if any(few(known(value)) is None for value in sources):
                break
        makers = [maker for v in sources if (maker := v.producer()) is not None and maker in places]
        if not makers:
            break
        node = max(makers, key=places.__getitem__)
    return None if best is first else best
