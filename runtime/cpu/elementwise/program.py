"""This module translates ONNX nodes into the operations of the elementwise kernel.

A node is first rewritten as a *formula*: a few operations on the node's inputs and on constants.
`Program` then numbers the formulas of all nodes of a region, and runs them.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, numpy_helper

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.nodes import attributes_of
from capmin_compiler.ops.window import Shape
from capmin_compiler.runtime.backend import Batch
from capmin_compiler.runtime.cpu.elementwise.kernel import (
    OPERATIONS,
    ElementwiseKernel,
    Operation,
    bits_of,
)
from capmin_compiler.runtime.cpu.elementwise.rows import FloatRows, SumRows, channels_last_rows
from capmin_compiler.runtime.cpu.packed_signs import Offsets, PackedSigns, SignLayout
from capmin_compiler.runtime.fusion.thresholds import Thresholds, chain_of
from capmin_compiler.runtime.graph import Graph

RESHAPING = ("Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze")
_LARGEST = float(np.finfo(np.float32).max)
_TYPES = (TensorProto.FLOAT, TensorProto.BOOL)


class Call(NamedTuple):
    """Applies an operation to operands, each of which is a `Formula`."""

    operation: str
    operands: tuple["Formula", ...]


Formula = str | NDArray[np.float32] | Call
"""A formula is the name of a tensor, a constant that broadcasts against one sample, or a call."""


def _call(operation: str, *operands: Formula) -> Call:
    return Call(operation, operands)


def _number(value: float) -> NDArray[np.float32]:
    return np.array(value, np.float32)


def _batch_norm(graph: Graph, node: NodeProto, shape: Shape) -> Formula | None:
    """Return a BatchNormalization as a product and a sum, if that gives onnxruntime's bits here."""
    tensors = [graph.constants.get(name) for name in node.input[1:]]
    arrays = [numpy_helper.to_array(tensor) for tensor in tensors if tensor is not None]
    if [(array.shape, array.dtype) for array in arrays] != [(shape[:1], np.dtype("f4"))] * 4:
        return None
    gamma, beta, mean, variance = arrays
    probe = np.random.default_rng(0).standard_normal((64, shape[0]), np.float32) * 100
    with np.errstate(all="ignore"):
        gain = 1 / np.sqrt(variance + np.float32(attributes_of(node).get("epsilon", 1e-5))) * gamma
        shift = beta - mean * gain
        found = probe * gain + shift
    if not np.array_equal(chain_of(graph, [node], node.input[:1], len(shape) + 1)(probe), found):
        return None
    column = (-1, *[1] * (len(shape) - 1))
    return _call("Add", _call("Mul", node.input[0], gain.reshape(column)), shift.reshape(column))


def _operand(graph: Graph, name: str, rank: int) -> Formula | None:
    """Return a node's input as a formula, or None unless it broadcasts within each sample."""
    if (tensor := graph.constants.get(name)) is None:
        fits = graph.is_batched(name) and len(graph.sample_shape(name) or ()) == rank
        return name if fits and graph.element_type(name) in _TYPES else None
    shape = tuple(tensor.dims)
    if tensor.data_type not in _TYPES or math.prod(shape[:-rank]) != 1:
        return None
    return numpy_helper.to_array(tensor).astype(np.float32).reshape(shape[-rank:])


def formula_of(graph: Graph, node: NodeProto) -> Formula | None:
    """Return what a node computes, or None if the kernel cannot compute it exactly."""
    result = node.output[0]
    shape = graph.sample_shape(result)
    if node.domain or len(node.output) != 1 or not (shape and graph.is_batched(result)):
        return None
    if graph.element_type(result) not in _TYPES or not node.input:
        return None
    op_type = node.op_type
    first = node.input[0]
    if op_type in RESHAPING:
        same_size = math.prod(graph.sample_shape(first) or (0,)) == math.prod(shape)
        fixed = all(name in graph.constants for name in node.input[1:])
        return first if same_size and fixed and graph.is_batched(first) else None
    if op_type == "BatchNormalization":
        usable = isinstance(_operand(graph, first, len(shape)), str)
        return _batch_norm(graph, node, shape) if usable else None
    found = [_operand(graph, name, len(shape)) for name in node.input if name]
    operands = [operand for operand in found if operand is not None]
    if len(operands) < len(found) or not any(isinstance(x, str) for x in operands):
        return None
    attributes = attributes_of(node)
    if op_type == "Cast":
        return first if graph.element_type(first) == TensorProto.BOOL else None
    if op_type == "Relu":
        return _call("AtLeast", first, _number(0))
    if op_type == "LeakyRelu":
        return _call("PRelu", first, _number(attributes.get("alpha", 0.01)))
    if op_type == "Clip":
        given = dict(zip(filter(None, node.input), operands, strict=True))
        low, high = [*node.input[1:], "", ""][:2]
        raised = _call("AtLeast", operands[0], given.get(low, _number(-_LARGEST)))
        return _call("AtMost", raised, given.get(high, _number(_LARGEST)))
    if op_type == "Mod":
        divisor = operands[1]
        exact = isinstance(divisor, np.ndarray) and (np.frexp(divisor)[0] == 0.5).all()
        return _call("Mod", *operands) if exact and np.min(divisor) >= 1 else None
    if op_type in ("Max", "Min", "Sum"):
        return Call(op_type.replace("Sum", "Add"), tuple(operands)) if len(operands) == 2 else None
    return Call(op_type, tuple(operands)) if op_type in OPERATIONS else None


def tensors_in(formula: Formula) -> list[str]:
    """Return the names of the tensors that a formula reads."""
    if isinstance(formula, Call):
        return [name for operand in formula.operands for name in tensors_in(operand)]
    return [formula] if isinstance(formula, str) else []


@dataclass(frozen=True)
class SignOutput:
    """Describes one tensor of packed signs that a program stores.

    Attributes:
        source: The name of the floats that are thresholded.
        thresholds: Their thresholds, for each channel or for all.
        layout: Where the signs are stored.
        shape: One sample's shape as the next layer sees it.
    """

    source: str
    thresholds: Thresholds
    layout: SignLayout
    shape: Shape


class Program:
    """A Program runs the formulas of one region of a graph, and is the kernel of that step.

    All `formulas`, given by the name of their result, have equally many elements. The program takes
    the tensors `inputs`. It returns the tensors `as_rows` as `FloatRows`, those `as_onnx` as
    arrays, and then the `signs`.
    """

    def __init__(
        self,
        graph: Graph,
        formulas: dict[str, Formula],
        inputs: Sequence[str],
        as_rows: Sequence[str],
        as_onnx: Sequence[str],
        signs: Sequence[SignOutput],
    ) -> None:
        self._graph = graph
        self._inputs = inputs
        self._as_rows = as_rows
        self._as_onnx = as_onnx
        self._signs = signs
        last = self._shape(list(formulas)[-1])
        # The loop takes the elements in the order in which the analog kernels store them.
        self._rows = channels_last_rows(last[0], math.prod(last[1:]))
        self._order = np.argsort(self._rows)

        self._loads: dict[tuple[str, Shape], Offsets] = {}
        self._constants: list[tuple[NDArray[np.float32], Shape]] = []
        self._calls: list[tuple[str, tuple[tuple[int, int], ...]]] = []
        self._results: dict[str, tuple[int, int]] = {}
        for name, formula in formulas.items():
            self._results[name] = self._add(formula, self._shape(name))
        thresholded = [self._add_thresholds(one) for one in signs]

        starts = (0, len(self._loads), len(self._loads) + len(self._constants))

        def numbers(places: Sequence[tuple[int, int]]) -> Any:
            return tuple(starts[kind] + index for kind, index in places)

        self._stored = list(dict.fromkeys([*as_rows, *as_onnx]))
        operations: tuple[Operation, ...] = tuple((name, numbers(x)) for name, x in self._calls)
        floats = numbers([self._results[name] for name in self._stored])
        self._body = len(self._constants), operations, floats, tuple(map(numbers, thresholded))
        self._table = self._table_of_constants()
        self._sign_offsets = [one.layout.elements[self._order] for one in signs]

    def _shape(self, name: str) -> Shape:
        return self._graph.sample_shape(name) or ()

    def _sources(self, own: Shape, shape: Shape) -> Offsets:
        """Return which element of a tensor each turn of the loop reads, if it becomes `shape`."""
        elements = np.arange(math.prod(own))
        if len(elements) < len(self._order):
            elements = np.broadcast_to(elements.reshape(own), shape).ravel()
        return elements[self._order]

    def _add(self, formula: Formula, shape: Shape) -> tuple[int, int]:
        """Add a formula whose result has this shape, and return where the result is.

        That is 0, 1 or 2 for a load, a constant or a call, and its index among those.
        """
        if isinstance(formula, Call):
            self._calls.append(
                (formula.operation, tuple(self._add(x, shape) for x in formula.operands))
            )
            return 2, len(self._calls) - 1
        if not isinstance(formula, str):
            self._constants.append((formula, shape))
            return 1, len(self._constants) - 1
        if formula in self._results:
            return self._results[formula]
        if (formula, shape) not in self._loads:
            self._loads[formula, shape] = self._sources(self._shape(formula), shape)
        return 0, list(self._loads).index((formula, shape))

    def _add_thresholds(self, output: SignOutput) -> list[tuple[int, int]]:
        shape = self._shape(output.source)
        column = (-1, *[1] * (len(shape) - 1))
        arrays = (array.astype(np.float32).reshape(column) for array in output.thresholds.arrays)
        return [self._results[output.source], *(self._add(array, shape) for array in arrays)]

    def _table_of_constants(self) -> tuple[NDArray[np.float32], Offsets]:
        """Return the distinct sets of constants, and the set that each turn of the loop takes."""
        forms = dict.fromkeys((array.shape, shape) for array, shape in self._constants)
        sources = {form: self._sources(*form) for form in forms if math.prod(form[0]) > 1}
        which = np.zeros(len(self._order), np.int64)
        first = np.zeros(1, np.int64)
        for source in sources.values():
            _, first, which = np.unique(which * len(source) + source, True, True)
        table = np.zeros((len(first), max(1, len(self._constants))), np.float32)
        for column, (array, shape) in zip(table.T, self._constants, strict=False):
            source = sources.get((array.shape, shape), 0 * which)
            column[:] = array.ravel()[source[first]]
        return table, which

    def _as_input(self, name: str, tensor: Any) -> FloatRows | SumRows:
        if isinstance(tensor, np.ndarray):
            self._require(tensor.shape[1:] == self._shape(name), name)
            return FloatRows.of(tensor)
        assert isinstance(tensor, FloatRows | SumRows)
        self._require(len(tensor.rows) >= math.prod(self._shape(name)), name)
        return tensor

    @staticmethod
    def _require(fits: bool, name: str) -> None:
        """Refuse a tensor of another shape, since the kernel does not check its bounds."""
        require(
            fits,
            f"The tensor {name!r} does not have the shape that the model declares. Compile the"
            " source model again.",
            ModelError,
        )

    def __call__(self, tensors: Sequence[Any], batch: Batch) -> list[Any]:
        pairs = zip(self._inputs, tensors, strict=True)
        given = {name: self._as_input(name, tensor) for name, tensor in pairs}
        images = given[self._inputs[0]].images
        for name, tensor in given.items():
            self._require(tensor.images == images, name)
        inputs = [(given[name].rows[at], given[name]) for (name, _), at in self._loads.items()]
        signs = [
            PackedSigns(one.layout.allocate(images), one.layout, (images, *one.shape), images)
            for one in self._signs
        ]
        places = zip(signs, self._sign_offsets, strict=True)
        kernel = ElementwiseKernel(tuple(bits_of(tensor) for _, tensor in inputs), *self._body)
        data = kernel(inputs, self._table, tuple((x.data, at, x.layout.block) for x, at in places))
        floats = {
            x: FloatRows(d, self._rows, images) for x, d in zip(self._stored, data, strict=True)
        }
        arrays = [floats[name].to_onnx(self._shape(name)) for name in self._as_onnx]
        typed = [
            array != 0 if self._graph.element_type(name) == TensorProto.BOOL else array
            for name, array in zip(self._as_onnx, arrays, strict=True)
        ]
        return [*(floats[name] for name in self._as_rows), *typed, *signs]
