"""This module splits a graph into kernels and groups of standard nodes, and runs a batch."""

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
from capmin_compiler.runtime.backend import Backend, Batch, KernelStep, LayerStep, ListStep
from capmin_compiler.runtime.graph import Graph


@dataclass(frozen=True)
class _RandomStep(ListStep):
    """A random step computes one of the graph's own random ops, which onnxruntime would not seed.

    Attributes:
        node: The random op.
    """

    node: NodeProto


@dataclass(frozen=True)
class _Step:
    """A step is one executable unit of a plan: a kernel or an onnxruntime session.

    Attributes:
        inputs: The names of the values that it reads.
        outputs: The names of the values that it computes.
        run: The function from the input tensors and the batch to the output tensors.
    """

    inputs: list[str]
    outputs: list[str]
    run: Callable[[Sequence[Any], Batch], Sequence[Any]]


Values = dict[str, Any]


def _of_kernel(step: KernelStep, kernel: Callable[..., Any]) -> _Step:
    """Wrap a kernel as a step with the sources and the result of `step`."""
    return _Step(list(step.sources), [step.result], lambda x, batch: [kernel(x[0], batch)])


def _stages(items: list[NodeProto | KernelStep]) -> list[list[NodeProto] | KernelStep]:
    """Group the items into stages, each of which is one kernel or a list of standard nodes.

    Standard nodes share a stage if they have the same depth. A node's depth is the largest number
    of kernels on any path from an input to it.
    """
    depth: dict[str, int] = defaultdict(int)
    nodes = defaultdict(list)
    kernels = defaultdict(list)
    for item in items:
        if isinstance(item, KernelStep):
            own = max((depth[name] for name in item.sources), default=0)
            kernels[own].append(item)
            depth.update(dict.fromkeys(item.results, own + 1))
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
    """A plan is the sequence of steps that computes a graph on one back end.

    It is built once, with one onnxruntime session per group of standard nodes. Threads may share
    it.

    Attributes:
        batch_size: The back end's default batch size for this graph.
        prefix_steps: The number of steps in the *digital prefix*, which is the steps before the
            first analog or random one. The prefix gives the same result on every chip.
    """

    def __init__(self, graph: Graph, backend: Backend) -> None:
        self._graph = graph
        self._backend = backend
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
        self._last_read = dict(self._last_use)
        self._last_use.update(dict.fromkeys(graph.outputs, len(stages)))
        self._steps = [
            self._kernel(stage) if isinstance(stage, KernelStep) else self._standard(stage, index)
            for index, stage in enumerate(stages)
        ]
        self._require_known(graph.outputs)
        self._analog = {i: stage for i, stage in enumerate(stages) if isinstance(stage, LayerStep)}
        varies = (i for i, stage in enumerate(stages) if isinstance(stage, LayerStep | _RandomStep))
        self.prefix_steps = next(varies, len(stages))

    def with_layers(self, layers: Mapping[str, SubMacLayer]) -> "Plan":
        """Return a copy of the plan that runs other layers, reusing all its other steps.

        The layers may differ in their readouts, weights or scales, but not in their shapes.
        """
        plan = copy.copy(self)
        plan._steps = list(self._steps)
        for index, step in self._analog.items():
            plan._steps[index] = _of_kernel(step, step.kernel(layers[step.layer]))
        return plan

    def _require_known(self, names: Sequence[str]) -> None:
        """Raise a ModelError unless each value is an input or the output of a step built so far."""
        missing = [name for name in names if name not in self._types]
        require(
            not missing,
            f"The graph is damaged: nothing computes {missing[:3]} in time. Compile the source"
            " model again.",
            ModelError,
        )

    def _seeded(self, node: NodeProto) -> KernelStep:
        """Return a step that computes a random op from the run's seed and the samples' indices."""
        graph = self._graph
        fixed = next(
            (tuple(graph.constants[n].dims) for n in node.input if n in graph.constants), None
        )

        def run(inputs: Sequence[Any], batch: Batch) -> list[Any]:
            like = tuple(inputs[0].shape) if inputs else fixed
            kind = self._types[node.output[0]]
            samples = 1 if graph.fixed_batch_size else batch.size
            return [
                self._backend.upload(
                    drawn(node, like, kind, batch.noise.seed, batch.first, samples)
                )
            ]

        sources = tuple(name for name in node.input if name not in graph.constants)
        return _RandomStep(sources, node.output[0], run, (), node)

    def _kernel(self, step: KernelStep) -> _Step:
        """Check the inputs of a kernel step, record its result's type and make it executable."""
        self._require_known(step.sources)
        if isinstance(step, _RandomStep):
            given = (
                self._types[step.sources[0]]
                if step.sources
                else self._graph.element_type(step.result)
            )
            self._types[step.result] = result_type(step.node, given)
        elif isinstance(step, ListStep):
            self._types |= {
                x: self._graph.element_type(x) or TensorProto.FLOAT for x in step.results
            }
        if isinstance(step, ListStep):
            return _Step(list(step.sources), list(step.results), step.kernel)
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
        """Return the step that runs the standard nodes of stage `index` in one session.

        A stage without nodes produces the graph outputs that are constants.
        """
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

    def advance(self, values: Values, steps: Sequence[int], batch: Batch) -> Values:
        """Run these steps, updating `values` in place and dropping each after its last use."""
        for index in steps:
            step = self._steps[index]
            results = step.run([values[name] for name in step.inputs], batch)
            values.update(zip(step.outputs, results, strict=True))
            del results
            for name in set(step.inputs):
                if self._last_use[name] == index:
                    del values[name]
        return values

    def uploaded(self, inputs: Sequence[NDArray[Any]]) -> Values:
        """Return the model's inputs as the values from which the first step starts."""
        pairs = zip(self._graph.inputs, inputs, strict=True)
        return {value.name: self._backend.upload(array) for value, array in pairs}

    def first_step_after(self, layers: int) -> int:
        """Return the first step that runs an analog layer other than the first `layers`."""
        later = (i for i, x in self._analog.items() if self._graph.layers[x.layer].index >= layers)
        return next(later, len(self._steps))

    def is_read_from(self, name: str, step: int) -> bool:
        """Return whether this step or a later one reads the value."""
        return self._last_read.get(name, -1) >= step

    def run_until(self, output: str, values: Values, step: int, batch: Batch) -> Any:
        """Run the steps from `step` on that one of the graph's outputs needs, and return it."""
        needed = {output}
        steps = []
        for index in reversed(range(step, len(self._steps))):
            if needed.intersection(self._steps[index].outputs):
                needed.update(self._steps[index].inputs)
                steps.append(index)
        return self.advance(values, steps[::-1], batch)[output]

    def run_prefix(self, inputs: Sequence[NDArray[Any]], batch: Batch) -> Values:
        """Run the digital prefix on the model's inputs, and return the values for `finish`."""
        return self.advance(self.uploaded(inputs), range(self.prefix_steps), batch)

    def finish(self, front: Values, batch: Batch) -> list[NDArray[Any]]:
        """Run the steps after the digital prefix, and return the model's outputs.

        `front` is the result of the prefix. It is modified and cannot be used again.
        """
        values = self.advance(front, range(self.prefix_steps, len(self._steps)), batch)
        return self._backend.download([values[name] for name in self._graph.outputs])


def _reads(nodes: list[NodeProto]) -> list[str]:
    """Return the names of the values that the nodes read, in order and without duplicates."""
    return list(dict.fromkeys(name for node in nodes for name in reads(node)))
