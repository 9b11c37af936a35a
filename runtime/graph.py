"""This module gives the runtime an indexed view of a lowered model's nodes and values."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from onnx import ModelProto, NodeProto, TensorProto, ValueInfoProto, helper

from capmin_compiler.ops.nodes import DOMAIN
from capmin_compiler.ops.standard import reads
from capmin_compiler.ops.submac import SubMacLayer


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph is a lowered ONNX model together with its analog layers and the outputs to compute.

    Attributes:
        model: The ONNX model.
        layers: The layer of each sub-MAC node, by the name of the node's output.
        outputs: The names of the values to compute, which may include intermediate values.
    """

    model: ModelProto
    layers: Mapping[str, SubMacLayer]
    outputs: tuple[str, ...]

    @cached_property
    def constants(self) -> dict[str, TensorProto]:
        """Return the model's initializers by name."""
        return {tensor.name: tensor for tensor in self.model.graph.initializer}

    @cached_property
    def inputs(self) -> list[ValueInfoProto]:
        """Return the model's inputs, leaving out those that are initializers."""
        return [value for value in self.model.graph.input if value.name not in self.constants]

    @cached_property
    def nodes(self) -> list[NodeProto]:
        """Return the nodes that the outputs depend on, in execution order."""
        needed = set(self.outputs)
        kept = []
        for node in reversed(self.model.graph.node):
            if needed.intersection(node.output):
                kept.append(node)
                needed.update(reads(node))
        return kept[::-1]

    @cached_property
    def producers(self) -> dict[str, NodeProto]:
        """Return the node that computes each value, by the value's name."""
        return {name: node for node in self.nodes for name in node.output}

    @cached_property
    def consumers(self) -> dict[str, list[NodeProto]]:
        """Return the nodes that read each value, by the value's name."""
        found = defaultdict(list)
        for node in self.nodes:
            for name in reads(node):
                found[name].append(node)
        return found

    @cached_property
    def _declared(self) -> dict[str, ValueInfoProto]:
        """Return the type and shape that the model declares for each value, by name."""
        graph = self.model.graph
        return {value.name: value for value in (*graph.value_info, *graph.output, *graph.input)}

    @property
    def fixed_batch_size(self) -> int:
        """Return the only batch size that the model accepts, or 0 if it accepts any."""
        return max(0, *(value.type.tensor_type.shape.dim[0].dim_value for value in self.inputs))

    @property
    def input_elements(self) -> int:
        """Return the number of input elements per sample. An input of unknown size counts 2**20."""
        return sum(math.prod(self.sample_shape(value.name) or [2**20]) for value in self.inputs)

    def element_type(self, name: str) -> int:
        """Return a value's ONNX element type, or UNDEFINED if the model does not declare it."""
        value = self._declared.get(name)
        return value.type.tensor_type.elem_type if value else TensorProto.UNDEFINED

    def sample_shape(self, name: str) -> tuple[int, ...] | None:
        """Return a value's shape without its first axis, or None if that is not fixed or empty."""
        value = self._declared.get(name)
        sizes = [dim.dim_value for dim in value.type.tensor_type.shape.dim[1:]] if value else []
        return tuple(sizes) if sizes and min(sizes) > 0 else None

    def is_batched(self, name: str) -> bool:
        """Return whether a value is declared with a first axis of no fixed size."""
        value = self._declared.get(name)
        axes = value.type.tensor_type.shape.dim if value else []
        return bool(axes) and not axes[0].HasField("dim_value")

    def extract(
        self, nodes: Sequence[NodeProto], inputs: dict[str, int], outputs: Iterable[str]
    ) -> ModelProto:
        """Return a separate model that consists of these standard nodes.

        `inputs` maps the name of each of its inputs to the element type.
        """
        outputs = list(outputs)
        used = dict.fromkeys([*(name for node in nodes for name in reads(node)), *outputs])
        graph = helper.make_graph(
            nodes,
            "standard",
            [helper.make_tensor_value_info(name, kind, None) for name, kind in inputs.items()],
            [helper.make_empty_tensor_value_info(name) for name in outputs],
            [self.constants[name] for name in used if name in self.constants],
        )
        opsets = [opset for opset in self.model.opset_import if opset.domain != DOMAIN]
        return helper.make_model(graph, opset_imports=opsets, ir_version=self.model.ir_version)
