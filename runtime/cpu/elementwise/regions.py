"""This module finds the regions of a plan that the elementwise kernel runs, and replaces them.

A *region* is a connected group of elementwise nodes with equally many elements, and of the
binarizers behind them. Whatever else lies between two such nodes, such as an analog layer, puts
them into different regions, so that no region has to wait for its own result.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from onnx import NodeProto

from capmin_compiler.ops.standard import reads
from capmin_compiler.runtime.backend import KernelFactory, KernelStep, LayerStep, ListStep
from capmin_compiler.runtime.cpu.elementwise.program import (
    RESHAPING,
    Formula,
    Program,
    SignOutput,
    formula_of,
    tensors_in,
)
from capmin_compiler.runtime.graph import Graph

Item = NodeProto | KernelStep

ROWS = "\0rows"
"""A tensor's name gets this ending while the tensor is stored in rows of samples."""

_FEWEST_NODES = 3
_FEWEST_ELEMENTS = 128
"""Smaller regions are left to onnxruntime, since converting their tensors would cost more."""


def _inputs(item: Item) -> list[str]:
    return list(item.sources) if isinstance(item, KernelStep) else reads(item)


def _outputs(item: Item) -> list[str]:
    return list(item.results) if isinstance(item, KernelStep) else list(item.output)


@dataclass
class _Regions:
    """Groups the items of a plan, which are known by their indices.

    Attributes:
        formulas: The formula of each node that a region can hold.
        levels: For each item, how many other steps lie before it on the longest path.
        groups: The items of each region that is worth fusing, in order.
    """

    formulas: dict[int, Formula]
    levels: list[int]
    groups: list[list[int]]


def _find(graph: Graph, items: list[Item], binarizers: Mapping[str, SignOutput]) -> _Regions:
    """Return the regions among the items."""
    found = _Regions({}, [], [])
    sizes = dict[int, int]()
    makers = dict[str, int]()
    members = dict[int, frozenset[int]]()
    for index, item in enumerate(items):
        name = _outputs(item)[0]
        if isinstance(item, KernelStep):
            name = binarizers[name].source if name in binarizers else ""
        size = math.prod(graph.sample_shape(name) or ())
        if size >= _FEWEST_ELEMENTS:
            if isinstance(item, KernelStep):
                sizes[index] = size
            elif (formula := formula_of(graph, item)) is not None:
                sizes[index] = size
                found.formulas[index] = formula
        before = [makers[one] for one in _inputs(item) if one in makers]
        steps = (index not in sizes or sizes.get(one, size) != size for one in before)
        level = max(
            (found.levels[x] + step for x, step in zip(before, steps, strict=True)), default=0
        )
        found.levels.append(level)
        if index in sizes:
            same = (x for x in before if x in found.formulas and found.levels[x] == level)
            joined = frozenset([index]).union(*(members[x] for x in same))
            members |= dict.fromkeys(joined, joined)
        makers |= dict.fromkeys(_outputs(item), index)

    analog = {index for index, item in enumerate(items) if isinstance(item, LayerStep)}
    for group in sorted(map(sorted, set(members.values()))):
        nodes = [item for index in group if isinstance(item := items[index], NodeProto)]
        feeds_a_layer = len(nodes) < len(group)
        follows_a_layer = any(makers.get(name) in analog for node in nodes for name in node.input)
        work = sum(node.op_type not in RESHAPING for node in nodes) + feeds_a_layer
        if work >= _FEWEST_NODES and (feeds_a_layer or follows_a_layer):
            found.groups.append(group)
    # Within a level, the other steps come first, because the regions read their results.
    found.levels = [2 * level + (index in sizes) for index, level in enumerate(found.levels)]
    return found


def with_regions(
    graph: Graph,
    items: list[Item],
    binarizers: Mapping[str, SignOutput],
    layer_as_rows: Callable[[], KernelFactory],
) -> list[Item]:
    """Return the plan with each region as one step.

    `binarizers` describes the binarizer steps that a region may take in, by their results. A layer
    whose floats only regions read gets the kernels of `layer_as_rows`.
    """
    regions = _find(graph, items, binarizers)
    if not regions.groups:
        return items
    group_of = {index: group[0] for group in regions.groups for index in group}
    readers = defaultdict[str, set[int | None]](set, {name: {None} for name in graph.outputs})
    for index, item in enumerate(items):
        for name in _inputs(item):
            readers[name].add(group_of.get(index))

    steps = {index: item for index, item in enumerate(items) if index not in group_of}
    in_rows = {_outputs(items[index])[0] for index in group_of}
    for index, step in steps.items():
        if isinstance(step, LayerStep) and step.result == step.layer:
            layer = graph.layers[step.layer]
            shape = graph.sample_shape(step.result) or ()
            plain = len(shape) == layer.window.rank + 1 and shape[0] == layer.channels
            if plain and None not in readers[step.result]:
                in_rows.add(step.result)
                steps[index] = replace(step, result=step.result + ROWS, kernel=layer_as_rows())

    for group in regions.groups:
        formulas = {
            _outputs(items[i])[0]: regions.formulas[i] for i in group if i in regions.formulas
        }
        signs = [_outputs(items[index])[0] for index in group if index not in regions.formulas]
        read = dict.fromkeys(name for one in formulas.values() for name in tensors_in(one))
        inputs = [name for name in read if name not in formulas]
        as_rows = [name for name in formulas if readers[name] - {None, group[0]}]
        as_onnx = [name for name in formulas if None in readers[name]]
        program = Program(graph, formulas, inputs, as_rows, as_onnx, [binarizers[x] for x in signs])
        first, *others = *(name + ROWS for name in as_rows), *as_onnx, *signs
        sources = tuple(name + ROWS * (name in in_rows) for name in inputs)
        steps[group[0]] = ListStep(sources, first, program, tuple(others))
    return [steps[index] for index in sorted(steps, key=lambda x: (regions.levels[x], x))]
