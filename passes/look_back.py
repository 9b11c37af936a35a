"""A second look at an elementwise result, from the tensors that stand shortly before it.

Its operands may be related, as a + b and ab are. And after many time steps on one current, a spike
is a wild function of that current but a plain one of its membrane.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import onnx_ir as ir

from capmin_compiler.passes.intervals import STEPS, Bounds, applied
from capmin_compiler.passes.pieces import few, merged, refined

_MAX_NODES = 12
_MAX_COMBINATIONS = 4096
_BY_AXIS = ("DequantizeLinear", "QuantizeLinear")
"""Their scales do not broadcast as other operands do."""

_BoundsOf = Callable[[ir.Value | None], Bounds]


def _operands(node: ir.Node) -> list[ir.Value | None]:
    return list(node.inputs[:1] if node.op_type == "CastLike" else node.inputs)


def _evaluated(chain: list[ir.Node], given: dict[ir.Value, Bounds], known: _BoundsOf) -> Bounds:
    found = dict(given)
    for node in chain:
        operands = [None if v is None else found.get(v) or known(v) for v in _operands(node)]
        found[node.outputs[0]] = applied(node, operands)
    return found[chain[-1].outputs[0]]


def _count(bounds: Bounds) -> float:
    return math.inf if (values := few(bounds)) is None else len(values)


def _from(sources: list[ir.Value], chain: list[ir.Node], known: _BoundsOf) -> Bounds | None:
    """The chain's result on every combination of few values, or on the pieces of one range."""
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
    """Fewer values than `first`, if they are found. `places` orders the elementwise nodes."""
    best, chain, sources = first, list[ir.Node](), list[ir.Value]()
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
