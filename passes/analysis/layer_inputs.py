"""This module analyses the inputs of a graph's layers, given what the user says of the data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile

import onnx_ir as ir

from capmin_compiler.ops.errors import OptionError, suggestion
from capmin_compiler.passes.analysis.diagnostics import input_scale
from capmin_compiler.passes.analysis.integer_grids import IntegerGrids
from capmin_compiler.passes.analysis.layer_sizes import is_layer, varying_input
from capmin_compiler.passes.analysis.value_sets import ValueSets
from capmin_compiler.passes.analysis.weight_planes import MOST_LEVELS

Claim = tuple[float, ...] | None
"""The values that the model's inputs are assumed to hold, or None for any."""

_BINARY_DATA = ((-1.0, 0.0, 1.0), (-1.0, 1.0), (0.0, 1.0))
"""--binary-input may mean any of these sets of values."""


@dataclass(frozen=True)
class LayerInputs:
    """Holds the analyses of some nodes, under one claim about the model's inputs.

    Attributes:
        nodes: The nodes that were analysed.
        claim: The values that the model's inputs were assumed to hold.
        sets: The few values, or the range, of each tensor.
    """

    nodes: Sequence[ir.Node]
    claim: Claim
    sets: ValueSets

    @cached_property
    def grids(self) -> IntegerGrids:
        """Return which tensors hold integers times a scale."""
        return IntegerGrids(self.nodes, self.sets)

    def is_binary(self, value: ir.Value | None) -> bool:
        return input_scale(self.sets, value) is not None

    def is_low_bit(self, value: ir.Value | None) -> bool:
        """Return whether a tensor is binary, or can be split into bit planes."""
        grid = self.grids.of(value)
        return self.is_binary(value) or bool(grid and grid.step and grid.levels <= MOST_LEVELS)


def analysed(
    graph: ir.Graph,
    binary_input: bool | Sequence[str],
    bit_serial: bool,
    claims: Sequence[Claim] = (),
) -> LayerInputs:
    """Analyse a graph under the claim that gives the most layers an input that can be lowered.

    The `claims` to choose from are by default all that `binary_input` may mean.
    """
    names = () if isinstance(binary_input, bool) else binary_input
    taken = [value.name or "" for value in graph.inputs]
    for name in set(names) - set(taken):
        hint = suggestion(name, taken, f"It has {taken}.")
        raise OptionError(f"--binary-input: the model has no input {name!r}. {hint}")
    inputs = [varying_input(node) for node in graph.all_nodes() if is_layer(node)]

    def merit(found: LayerInputs) -> tuple[int, int]:
        low_bit = sum(map(found.is_low_bit, inputs)) if bit_serial else 0
        return low_bit, sum(map(found.is_binary, inputs))

    tried = claims or (_BINARY_DATA if binary_input else [None])
    return max((LayerInputs(list(graph), x, ValueSets(graph, x, names)) for x in tried), key=merit)


def binary_data_would_help(node: ir.Node, bit_serial: bool) -> bool:
    """Return whether binary data would give this layer an input that can be lowered."""
    assert isinstance(node.graph, ir.Graph)
    before = list(takewhile(lambda other: other is not node, node.graph))
    value = varying_input(node)
    for claim in _BINARY_DATA[1:]:
        found = LayerInputs(before, claim, ValueSets(node.graph, claim, nodes=before))
        if found.is_low_bit(value) if bit_serial else found.is_binary(value):
            return True
    return False
