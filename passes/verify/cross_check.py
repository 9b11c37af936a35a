"""This module compares a lowered graph with its source model by running both.

The check keeps an unsound rewrite from silently giving wrong numbers.

A rounding difference at a threshold would spread through all later layers. So each analog layer's
result is compared separately, and the lowered graph then continues from the source's result. A
result counts as different if it differs in more than half of the batches.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass

import numpy as np
from onnx import ModelProto, NodeProto, TensorProto, helper, numpy_helper

from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import ModelError
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.passes.analysis.diagnostics import scales
from capmin_compiler.passes.analysis.probe_runs import Values, differs, trial


@dataclass(frozen=True)
class CrossCheckResult:
    """A CrossCheckResult records where a lowered graph disagrees with its source.

    Attributes:
        layers: The analog layers whose results differ, or whose inputs turned out not to be binary.
        outputs: The graph outputs that differ. It is filled only if no layer explains them.
        in_a_batch: Whether the graph fails, or gives other results, when the batches run as one.
        skipped_because: Why the source could not be run, if so. Nothing was compared then.
    """

    layers: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    in_a_batch: bool = False
    skipped_because: str | None = None


def _as_product(node: NodeProto, layer: SubMacLayer) -> tuple[list[NodeProto], list[TensorProto]]:
    """Return standard nodes and initializers that compute the layer with an exact readout.

    Like an analog array, they use only the signs of the input.
    """
    (result,) = node.output
    window = layer.window
    x, weights, sums, scale, scaled, bias = (f"{result}/check_{number}" for number in range(6))
    if window.rank:
        shape = {key: value for key, value in asdict(window).items() if value}
        del shape["auto_pad" if window.auto_pad == "NOTSET" else "pads"]
        product = helper.make_node("Conv", [x, weights], [sums], group=layer.groups, **shape)
        signs = layer.weights.reshape(layer.channels, -1, *window.kernel_shape)
    else:
        product = helper.make_node("MatMul", [x, weights], [sums])
        signs = layer.weights.T
    steps = [
        helper.make_node("Sign", node.input[:1], [x]),
        helper.make_node("Cast", [f"{weights}/bytes"], [weights], to=TensorProto.FLOAT),
        product,
        helper.make_node("Mul", [sums, scale], [scaled]),
        helper.make_node("Add", [scaled, bias], [result]),
    ]
    column = (-1, *[1] * window.rank)
    return steps, [
        numpy_helper.from_array(signs, f"{weights}/bytes"),
        numpy_helper.from_array(layer.scale.reshape(column), scale),
        numpy_helper.from_array(layer.bias.reshape(column), bias),
    ]


def _own(name: str) -> str:
    """Return the name under which the lowered graph's own result for a tensor is kept."""
    return f"{name}/own"


def _cut_open(lowered: ModelProto, given: Values) -> ModelProto:
    """Return a copy of the lowered model in which the `given` tensors are graph inputs.

    The graph still computes each of them, under its `_own` name. Standard ops replace the sub-MAC
    nodes.
    """
    model = ModelProto()
    constants = {t.name: t for t in lowered.graph.initializer}
    model.CopyFrom(lowered)
    graph = model.graph
    del graph.node[:]
    for node in lowered.graph.node:
        steps = [node]
        tensors = list[TensorProto]()
        if node.domain == nodes.DOMAIN:
            steps, tensors = _as_product(node, nodes.from_node(node, constants))
        graph.node.extend(steps)
        graph.initializer.extend(tensors)
    for node in graph.node:
        node.output[:] = [_own(name) if name in given else name for name in node.output]
    for name, array in given.items():
        kind = helper.np_dtype_to_tensor_dtype(array.dtype)
        graph.input.append(helper.make_tensor_value_info(name, kind, None))
    return model


def cross_check(
    source: ModelProto,
    lowered: ModelProto,
    batches: Sequence[Values],
    together: bool,
    sources: Mapping[str, str] | None = None,
) -> CrossCheckResult:
    """Run the source and the lowered model on `batches`, and return where they differ.

    Each batch must have the source's own batch size. If `together` is true, the lowered model also
    runs on all batches concatenated into one. `sources` names the source layer of each bit plane.
    """
    analog = {n.name: n.input[0] for n in lowered.graph.node if n.domain == nodes.DOMAIN}
    source_of = {name: name for name in analog} | dict(sources or {})
    made = {name for node in lowered.graph.node for name in node.output}
    results = {n.output[0]: n.name for n in source.graph.node if n.name in source_of.values()}
    results = {name: layer for name, layer in results.items() if name in made}
    outputs = [v.name for v in source.graph.output if v.name in made and v.name not in results]
    copy = ModelProto()
    copy.CopyFrom(source)
    try:
        expected = trial(copy, [*results, *outputs], list(batches))
    except ModelError as error:
        return CrossCheckResult(skipped_because=str(error))

    feeds = [
        x | {name: y[name] for name in results} for x, y in zip(batches, expected, strict=True)
    ]
    model = _cut_open(lowered, {name: expected[0][name] for name in results})
    names = {name: _own(name) for name in results} | {name: name for name in outputs}
    inputs = {layer: names.get(name, name) for layer, name in analog.items()}
    watched = list(dict.fromkeys([*names.values(), *inputs.values()]))
    whole = {name: np.concatenate([np.atleast_1d(x[name]) for x in feeds]) for name in feeds[0]}
    try:
        found = trial(model, watched, [*feeds, *[whole] * together])
        fails = False
    except ModelError:
        found = trial(model, watched, feeds)
        fails = True

    def wrong(name: str, own: Sequence[np.ndarray]) -> bool:
        """Return whether `own` differs from the source's `name` in more than half the batches."""
        pairs = zip(own, expected, strict=False)
        return 2 * sum(differs(y, source[name]) for y, source in pairs) > len(expected)

    apart = [name for name, own in names.items() if wrong(name, [x[own] for x in found])]
    layers = [results[name] for name in apart if name in results]
    for layer, name in inputs.items():
        rounded = [x[name].reshape(1, -1).astype(np.float16) for x in found]
        layers += [source_of[layer]] * any(
            scales(x) is None and np.isfinite(x).all() for x in rounded
        )
    if together and not fails:
        batch = {name: np.atleast_1d(found[-1][own]) for name, own in names.items()}
        parts = {name: np.array_split(y, len(feeds)) for name, y in batch.items()}
        fails = any(wrong(name, parts[name]) for name in names if name not in apart)
    unexplained = () if layers else tuple(apart)
    return CrossCheckResult(tuple(dict.fromkeys(layers)), unexplained, fails)
