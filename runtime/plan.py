"""Cuts a graph into kernels and runs of standard nodes, and runs one batch through them."""

import copy
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from onnx import NodeProto, TensorProto

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.random import drawn, is_random, result_type
from capmin_compiler.ops.standard import reads
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.runtime.backend import Backend, Batch, KernelStep, LayerStep
from capmin_compiler.runtime.graph import Graph


@dataclass(frozen=True)
class _RandomStep(KernelStep):
    """One of the graph's own random ops, which onnxruntime would not seed."""

    node: NodeProto


@dataclass(frozen=True)
class _Step:
    inputs: list[str]
    outputs: list[str]
    run: Callable[[Sequence[Any], Batch], Sequence[Any]]


Values = dict[str, Any]


def _of_kernel(step: KernelStep, kernel: Callable[..., Any]) -> _Step:
    return _Step(list(step.sources), [step.result], lambda x, batch: [kernel(x[0], batch, *x[1:])])


def _stages(items: list[NodeProto | KernelStep]) -> list[list[NodeProto] | KernelStep]:
    """Standard nodes with equally many kernels on their longest path from an input run together."""
    depth: dict[str, int] = defaultdict(int)
    nodes, kernels = defaultdict(list), defaultdict(list)
    for item in items:
        if isinstance(item, KernelStep):
            own = max((depth[name] for name in item.sources), default=0)
            kernels[own].append(item)
            depth[item.result] = own + 1
        else:
            own = max((depth[name] for name in reads(item)), default=0)
            nodes[own].append(item)
            depth.update(dict.fromkeys(item.output, own))
    stages: list[list[NodeProto] | KernelStep] = []
    for level in sorted({*nodes, *kernels}):
        stages += [nodes[level]] if level in nodes else []
        stages += kernels[level]
    return stages


class Plan:
    """Built once, with one session per run of standard nodes. Threads may share it.

    Its *front* is the steps before the first that is analog or random, which all chips share.
    """

    def __init__(self, graph: Graph, backend: Backend) -> None:
        self._graph, self._backend = graph, backend
        self._types = {value.name: graph.element_type(value.name) for value in graph.inputs}
        items = backend.plan(graph)
        self.batch_size = backend.batch_size(graph, items)
        stages = _stages(
            [self._seeded(x) if isinstance(x, NodeProto) and is_random(x) else x for x in items]
        )
        if graph.constants.keys() & set(graph.outputs):
            stages.insert(0, [])

        self._last_use: dict[str, int] = {}
        for index, stage in enumerate(stages):
            names = stage.sources if isinstance(stage, KernelStep) else _reads(stage)
            self._last_use.update(dict.fromkeys(names, index))
        self._last_use.update(dict.fromkeys(graph.outputs, len(stages)))
        self._steps = [
            self._kernel(stage) if isinstance(stage, KernelStep) else self._standard(stage, index)
            for index, stage in enumerate(stages)
        ]
        self._require_known(graph.outputs)
        self._analog = {i: stage for i, stage in enumerate(stages) if isinstance(stage, LayerStep)}
        varies = (i for i, stage in enumerate(stages) if isinstance(stage, LayerStep | _RandomStep))
        self.front_steps = next(varies, len(stages))

    def with_layers(self, layers: Mapping[str, SubMacLayer]) -> "Plan":
        """For layers that differ in their readouts, weights or scales, but not in their shapes."""
        plan = copy.copy(self)
        plan._steps = list(self._steps)
        for index, step in self._analog.items():
            plan._steps[index] = _of_kernel(step, step.kernel(layers[step.layer]))
        return plan

    def _require_known(self, names: Sequence[str]) -> None:
        missing = [name for name in names if name not in self._types]
        require(
            not missing,
            f"The graph is damaged: nothing computes {missing[:3]} in time. Compile the source"
            " model again.",
            ModelError,
        )

    def _seeded(self, node: NodeProto) -> KernelStep:
        graph = self._graph
        fixed = next(
            (tuple(graph.constants[n].dims) for n in node.input if n in graph.constants), None
        )

        def run(inputs: Sequence[Any], batch: Batch) -> list[Any]:
            like, kind = tuple(inputs[0].shape) if inputs else fixed, self._types[node.output[0]]
            samples = 1 if graph.fixed_batch_size else batch.size
            return [
                self._backend.upload(
                    drawn(node, like, kind, batch.noise.seed, batch.first, samples)
                )
            ]

        sources = tuple(name for name in node.input if name not in graph.constants)
        return _RandomStep(sources, node.output[0], run, node)

    def _kernel(self, step: KernelStep) -> _Step:
        self._require_known(step.sources)
        if isinstance(step, _RandomStep):
            given = (
                self._types[step.sources[0]]
                if step.sources
                else self._graph.element_type(step.result)
            )
            self._types[step.result] = result_type(step.node, given)
            return _Step(list(step.sources), [step.result], step.kernel)
        require(
            all(self._types[name] == TensorProto.FLOAT for name in step.sources),
            "The graph is damaged: a layer's input is not float32. Compile the source model again.",
            ModelError,
        )
        self._types[step.result] = TensorProto.FLOAT
        if isinstance(step, LayerStep):
            return _of_kernel(step, step.kernel(self._graph.layers[step.layer]))
        return _of_kernel(step, step.kernel)

    def _standard(self, nodes: list[NodeProto], index: int) -> _Step:
        constants = self._graph.constants
        made = dict.fromkeys(name for node in nodes for name in node.output if name)
        inputs = [name for name in _reads(nodes) if name not in made and name not in constants]
        self._require_known(inputs)
        outputs = [name for name in made if self._last_use.get(name, index) > index]
        if not nodes:
            outputs = [name for name in self._graph.outputs if name in constants]
        model = self._graph.extract(nodes, {name: self._types[name] for name in inputs}, outputs)
        session, types = self._backend.session(model)
        for name, kind in zip(outputs, types, strict=True):
            require(
                kind.startswith("tensor("),
                f"Value {name!r} is a {kind}. Only tensors can be outputs or pass a binary layer;"
                " export the model with plain tensors.",
                ModelError,
            )
            self._types[name] = TensorProto.DataType.Value(kind[len("tensor(") : -1].upper())
        return _Step(inputs, outputs, lambda x, batch: session(x))

    def _advance(self, values: Values, steps: range, batch: Batch) -> Values:
        for index in steps:
            step = self._steps[index]
            results = step.run([values[name] for name in step.inputs], batch)
            values.update(zip(step.outputs, results, strict=True))
            del results
            for name in set(step.inputs):
                if self._last_use[name] == index:
                    del values[name]
        return values

    def front(self, inputs: Sequence[NDArray[Any]], batch: Batch) -> Values:
        values = {
            value.name: self._backend.upload(array)
            for value, array in zip(self._graph.inputs, inputs, strict=True)
        }
        return self._advance(values, range(self.front_steps), batch)

    def finish(self, front: Values, batch: Batch) -> list[NDArray[Any]]:
        """The outputs. `front` is used up."""
        values = self._advance(front, range(self.front_steps, len(self._steps)), batch)
        return self._backend.download([values[name] for name in self._graph.outputs])


def _reads(nodes: list[NodeProto]) -> list[str]:
    return list(dict.fromkeys(name for node in nodes for name in reads(node)))
