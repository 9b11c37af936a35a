"""This module emits one loop that applies a list of elementwise operations to rows of samples.

Every operation rounds as onnxruntime's does. A boolean is the float 0 or 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from capmin_compiler.runtime.cpu.arrays import aligned
from capmin_compiler.runtime.cpu.elementwise.rows import FloatRows, SumRows
from capmin_compiler.runtime.cpu.jit import call
from capmin_compiler.runtime.cpu.packed_signs import IDLE, SAMPLES, Offsets
from capmin_compiler.runtime.cpu.vectors import F32, U8, U16, U32, KernelBuilder, Pointer, Value

_WHOLE_FROM = 2.0**23
"""Every float of this size is a whole number, so adding it to a smaller one rounds that one."""


def _rounded(x: Value) -> Value:
    """Round half to even, without the instruction for that, which some CPUs lack."""
    size = abs(x)
    return (size < _WHOLE_FROM).select((size + _WHOLE_FROM - _WHOLE_FROM).with_sign_of(x), x)


def _floor(x: Value) -> Value:
    nearest = _rounded(x)
    return (nearest > x).select(nearest - 1, nearest)


def _number(condition: Value) -> Value:
    return condition.to(U32).to(F32)


def _unless_nan(x: Value, result: Value) -> Value:
    return (x >= x).select(result, x)


OPERATIONS: dict[str, Callable[..., Value]] = {
    "Abs": abs,
    "Add": lambda a, b: a + b,
    "And": lambda a, b: a * b,
    "AtLeast": lambda x, limit: (limit > x).select(limit, x),
    "AtMost": lambda x, limit: (limit < x).select(limit, x),
    "Ceil": lambda x: _floor(x * -1) * -1,
    "Div": lambda a, b: a / b,
    "Equal": lambda a, b: _number((a >= b) & (b >= a)),
    "Floor": _floor,
    "Greater": lambda a, b: _number(a > b),
    "GreaterOrEqual": lambda a, b: _number(a >= b),
    "Less": lambda a, b: _number(b > a),
    "LessOrEqual": lambda a, b: _number(b >= a),
    "Max": lambda a, b: _unless_nan(a, (a > b).select(a, b)),
    "Min": lambda a, b: _unless_nan(a, (a < b).select(a, b)),
    "Mod": lambda a, b: (a - _floor(abs(a) / b).with_sign_of(a) * b).with_sign_of(a),
    "Mul": lambda a, b: a * b,
    "Neg": lambda x: x * -1,
    "Not": lambda x: _number(x < 0.5),
    "Or": lambda a, b: _number(a + b > 0),
    "PRelu": lambda x, slope: (x >= 0).select(x, x * slope),
    "Round": _rounded,
    "Sign": lambda x: _unless_nan(x, _number(x > 0) - _number(x < 0)),
    "Sub": lambda a, b: a - b,
    "Where": lambda condition, yes, no: (condition > 0.5).select(yes + 0.0, no),
}
"""The operations, by the names of their ONNX ops. AtLeast and AtMost are the two halves of Clip.

Mod is exact only for a power of two. NaN and -0 are treated as onnxruntime treats them.
"""

Operation = tuple[str, tuple[int, ...]]
"""An operation's name, and the numbers of its operands.

The inputs have the first numbers, the constants the next, and then each operation's result one.
"""


def _loader(code: KernelBuilder, bits: int, row: Value, arrays: Any) -> Callable[[Value], Value]:
    """Emit the set-up for one row of an input, and return the emitter of a block of its samples.

    `bits` is 0 for `FloatRows`, and otherwise the width of the integers in `SumRows`.
    """
    if not bits:
        data, width = arrays
        return lambda block: (data + row * width + block * SAMPLES).load(SAMPLES)
    data, whole_terms, real_terms, row_size, slab_size = arrays
    base, step = (whole_terms[row * 2 + i].repeat(SAMPLES) for i in (0, 1))
    scale, bias = (real_terms[row * 2 + i].repeat(SAMPLES) for i in (0, 1))
    words = code.lanes // 4

    def load(block: Value) -> Value:
        slab = block >> words.bit_length() - 1
        own = data + slab * slab_size + row * row_size + (block & words - 1)
        total = code.constant(U16 if bits <= 16 else U32, 0, SAMPLES)
        for bit in range(bits):
            total = own[bit * words].as_lanes().select(total | 1 << bit, total)
        output: Value = (total.to(U32) * step + base).to(F32) * scale + bias
        return output

    return load


@dataclass(frozen=True)
class ElementwiseKernel:
    """An ElementwiseKernel describes one loop over the elements and samples of some tensors.

    Attributes:
        input_bits: The form of each input, as `_loader` takes it.
        constants: The number of constants. Each may differ from element to element.
        operations: The operations, in order.
        floats: The numbers of the values that are stored as floats.
        signs: For each tensor of packed signs that is stored, the numbers of its value and of the
            three constants of its `Thresholds`.
    """

    input_bits: tuple[int, ...]
    constants: int
    operations: tuple[Operation, ...]
    floats: tuple[int, ...]
    signs: tuple[tuple[int, int, int, int], ...] = ()

    def emit(
        self,
        code: KernelBuilder,
        sizes: tuple[Value, Value],
        inputs: tuple[Any, ...],
        table: tuple[Pointer, Pointer],
        floats: tuple[Pointer, ...],
        signs: tuple[Any, ...],
    ) -> None:
        """Emit the loops. Each input and each tensor of signs has its own place for each element.

        `table` holds the distinct sets of constants, and which of them each element takes.
        """
        elements, blocks = sizes
        with code.loop(elements) as element:
            loaders = [
                _loader(code, bits, rows[element], arrays)
                for bits, (rows, arrays) in zip(self.input_bits, inputs, strict=True)
            ]
            own = table[0] + table[1][element] * self.constants
            constants = [own[index].repeat(SAMPLES) for index in range(self.constants)]
            places = [data + offsets[element] for data, offsets, _ in signs]
            with code.loop(blocks) as block:
                values = [load(block) for load in loaders] + constants
                for name, operands in self.operations:
                    values.append(OPERATIONS[name](*(values[index] for index in operands)))
                for number, out in zip(self.floats, floats, strict=True):
                    (out + (element * blocks + block) * SAMPLES).store(values[number])
                for numbers, place, (_, _, size) in zip(self.signs, places, signs, strict=True):
                    (place + block * size).store(_sign(code, *(values[n] for n in numbers)))

    def __call__(
        self,
        inputs: Sequence[tuple[Offsets, FloatRows | SumRows]],
        table: tuple[Any, Offsets],
        signs: tuple[Any, ...] = (),
    ) -> list[Any]:
        """Run the loop, and return the data of each float result, with a row for each element.

        Each input comes with its row for each element of the loop.
        """
        elements = len(table[1])
        blocks = -(-inputs[0][1].images // SAMPLES)
        floats = tuple(aligned((elements, blocks * SAMPLES), np.float32) for _ in self.floats)
        operands = tuple((rows, _arrays(tensor)) for rows, tensor in inputs)
        call(self, (elements, blocks), operands, table, floats, signs)
        return list(floats)


def _sign(code: KernelBuilder, x: Value, low: Value, high: Value, falling: Value) -> Value:
    """Return the bytes of packed signs for a block of floats."""
    sign = code.constant(U8, IDLE, SAMPLES)
    sign = (x < low).select(sign - IDLE, sign)
    sign = (x >= high).select(sign + IDLE, sign)
    return (falling > 0).select(code.constant(U8, 2 * IDLE, SAMPLES) - sign, sign)


def _arrays(tensor: FloatRows | SumRows) -> tuple[Any, ...]:
    """Return an input as the arguments that `_loader` takes."""
    if isinstance(tensor, FloatRows):
        return tensor.data, tensor.data.shape[1]
    data = tensor.data
    return data, tensor.whole_terms, tensor.real_terms, data[0, 0].size, data[0].size


def bits_of(tensor: FloatRows | SumRows) -> int:
    """Return a tensor's entry in `ElementwiseKernel.input_bits`."""
    return tensor.bits if isinstance(tensor, SumRows) else 0


def as_floats(sums: SumRows) -> FloatRows:
    """Return a layer's output as floats."""
    rows = np.arange(sums.data.shape[1])
    no_constants = np.zeros(1, np.float32), 0 * rows
    (data,) = ElementwiseKernel((sums.bits,), 0, (), (0,))([(rows, sums)], no_constants)
    return FloatRows(data, sums.rows, sums.images)
