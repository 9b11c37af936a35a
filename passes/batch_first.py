"""This pass moves the batch to the first axis of a model's inputs and outputs.

Spiking networks, for example, often have time there instead. The pass inserts Transposes after the
inputs and before the outputs, so that the lowered model takes samples first.

Unless the user names the batch axis, trial runs find it: it is the axis along which changing one
slice of the inputs changes only that slice of the outputs.
"""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import onnx_ir as ir

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_TENSOR_ELEMENTS
from capmin_compiler.passes.analysis.probe_runs import Values, random_input, trial

_TRIED_SIZE = 3

_log = logging.getLogger(__name__)


def _sizes(value: ir.Value) -> list[int]:
    """Return a value's shape, with _TRIED_SIZE in place of each unknown dimension."""
    return [dim if isinstance(dim, int) and dim > 0 else _TRIED_SIZE for dim in value.shape or ()]


def _too_large(model: ir.Model) -> bool:
    """Return whether any input of a trial run would exceed the limit on tensor size."""
    return max(math.prod(_sizes(v)) for v in model.graph.inputs) > MAX_TENSOR_ELEMENTS


class _AxisProbe:
    """A _AxisProbe tests whether a model treats the slices along one input axis independently.

    It runs the model three times: on random inputs, then with their first slice along the axis
    redrawn, and then with their last slice redrawn. `size` is the length of that axis.
    """

    def __init__(self, model: ir.Model, axis: int) -> None:
        rng = np.random.default_rng(0)
        inputs = model.graph.inputs
        self.size = _sizes(inputs[0])[axis]
        batches: list[Values] = [{v.name or "": random_input(v, _sizes(v), rng) for v in inputs}]
        for index in (0, -1):
            batches.append({name: x.copy() for name, x in batches[0].items()})
            for value in inputs:
                other = np.moveaxis(random_input(value, _sizes(value), rng), axis, 0)
                np.moveaxis(batches[-1][value.name or ""], axis, 0)[index] = 3 * other[index]
        self._runs = trial(model, [value.name or "" for value in model.graph.outputs], batches)

    def rank(self, name: str) -> int:
        """Return the number of axes of the output `name`."""
        return np.ndim(self._runs[0][name])

    def spreads(self, name: str, axis: int) -> tuple[bool, bool] | None:
        """Return whether the first and the last input slice each affect other output slices.

        The output `name` is sliced along `axis`. Return None if it has no such axis, or if that
        axis differs in length from the probed input axis.
        """
        plain, *others = (np.asarray(run[name]) for run in self._runs)
        if plain.ndim <= axis or any(y.shape[axis] != self.size for y in (plain, *others)):
            return None
        first, last = (
            np.moveaxis(~np.isclose(y, plain, 1e-2, 1e-3, True), axis, 0) for y in others
        )
        return bool(first[1:].any()), bool(last[:-1].any())

    def place_in(self, name: str, axes: Sequence[int]) -> int | None:
        """Return the first of `axes` along which each output slice follows only its input slice.

        Return None if the output `name` has no such axis.
        """
        return next((axis for axis in axes if self.spreads(name, axis) == (False, False)), None)


def _time_is_first(model: ir.Model) -> bool:
    """Return whether trial runs show that the inputs have time on axis 0 and batch on axis 1."""
    inputs = model.graph.inputs
    names = [value.name or "" for value in model.graph.outputs]
    shapes = [list(value.shape or ()) for value in inputs]
    if any(
        len(s) < 3
        or not isinstance(s[0], int)
        or s[0] < 2
        or not all(isinstance(d, int) for d in s[2:])
        for s in shapes
    ):
        return False
    if _too_large(model):
        return False
    first = _AxisProbe(model, 0)
    spreads = [first.spreads(name, 0) for name in names]
    if (False, False) in spreads:
        return False
    second = _AxisProbe(model, 1)
    # An axis of length 1 always looks independent. In that case, require evidence that axis 0 is
    # time: it is summed over, or a step affects later steps and no earlier ones.
    shown = second.size > 1 or all(found in (None, (True, False)) for found in spreads)
    return shown and all(second.place_in(name, (1, 0)) is not None for name in names)


def _to_front(axis: int, rank: int) -> list[int]:
    """Return the permutation that moves `axis` to the front."""
    return [axis, *(other for other in range(rank) if other != axis)]


def _turn_output(graph: ir.Graph, index: int, order: list[int]) -> None:
    """Transpose the graph's output number `index` by the permutation `order`, keeping its name."""
    output = graph.outputs[index]
    name = output.name
    output.name = f"{output.name}/inner"
    graph.append(node := ir.node("Transpose", [output], {"perm": order}))
    node.outputs[0].name = name
    node.outputs[0].type = output.type
    graph.outputs[index] = node.outputs[0]


def _turn_records(model: ir.Model) -> bool:
    """Transpose outputs that have time first, in a model whose inputs have the batch first.

    Such an output is a recording of every time step. Return whether any output was transposed.
    """
    graph = model.graph
    turned = False
    sizes = [value.shape[0] if value.shape else None for value in graph.inputs]
    suspects = [
        index
        for index, value in enumerate(graph.outputs)
        if value.shape is None
        or len(value.shape) > 2
        or (
            len(value.shape) == 2 and isinstance(value.shape[0], int) and value.shape[0] != sizes[0]
        )
    ]
    if not suspects or _too_large(model):
        return False
    with suppress(ModelError):  # the trial can fail where input sizes were only guessed
        probe = _AxisProbe(model, 0)
        for index in suspects:
            if probe.place_in(name := graph.outputs[index].name or "", (0, 1)):
                _turn_output(graph, index, _to_front(1, probe.rank(name)))
                _log.info("The output %r has time first. It is given with the samples first.", name)
                turned = True
    return turned


class BatchFirst(ir.passes.InPlacePass):
    """This pass makes the batch the first axis of every input and output.

    `axis` is the batch axis of the inputs, or None to detect it. The pass requires inferred shapes,
    and they must be inferred again afterwards.
    """

    def __init__(self, axis: int | None = None) -> None:
        super().__init__()
        self._axis = axis

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Find the batch axis, and transpose the inputs and outputs that do not have it first."""
        graph = model.graph
        axis = self._axis
        if axis is None and _time_is_first(model):
            axis = 1
            _log.info(
                "The model takes time first. Give its data with the samples first, then time."
            )
        if not axis:
            return ir.passes.PassResult(model, modified=_turn_records(model))
        require(
            all(axis < len(value.shape or ()) for value in graph.inputs),
            f"--batch-axis {axis} is past the last axis of an input. Count the axes from 0.",
        )
        probe = _AxisProbe(model, axis)
        for index, output in enumerate(list(graph.outputs)):
            place = probe.place_in(name := output.name or "", (axis, *range(axis)))
            if place is None:
                raise ModelError(
                    f"No axis of the output {name!r} follows axis {axis} of the input alone. Mend"
                    " --batch-axis."
                )
            if place:
                _turn_output(graph, index, _to_front(place, probe.rank(name)))
        for value in graph.inputs:
            assert value.shape is not None
            order = _to_front(axis, len(value.shape))
            uses = list(value.uses())
            node = ir.node("Transpose", [value], {"perm": np.argsort(order).tolist()})
            graph.insert_before(graph[0], node)
            node.outputs[0].name = f"{value.name}/inner"
            for user, position in uses:
                user.replace_input_with(position, node.outputs[0])
            value.shape = ir.Shape([value.shape[other] for other in order])
        return ir.passes.PassResult(model, modified=True)
