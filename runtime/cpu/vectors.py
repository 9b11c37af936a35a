"""This module wraps LLVM's vector instructions, so that a kernel reads like its arithmetic.

Kernels are Python functions that run once, at compile time, and emit code. Python loops are
therefore unrolled, and Python lists of values become registers. `KernelBuilder.loop` emits a loop
that runs at run time.

A *lane* is one element of a vector, and an operation acts on every lane. Integers are unsigned
unless a method says otherwise.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import ir

U8, U16, U32, U64 = (ir.IntType(bits) for bits in (8, 16, 32, 64))
F32 = ir.FloatType()


@dataclass(frozen=True)
class Target:
    """A Target describes the CPU's widest byte shuffle, a 16-entry table look-up in every byte.

    Attributes:
        lanes: The number of bytes in a vector.
        shuffle: The name of the LLVM intrinsic, or None if the CPU has no such instruction.
    """

    lanes: int
    shuffle: str | None

    @classmethod
    def with_features(cls, features: str) -> "Target":
        """Return the widest target that a comma-separated list of LLVM features allows."""
        choices = {
            "+avx512bw": cls(64, "llvm.x86.avx512.pshuf.b.512"),
            "+avx2": cls(32, "llvm.x86.avx2.pshuf.b"),
            "+ssse3": cls(16, "llvm.x86.ssse3.pshuf.b.128"),
            "+neon": cls(16, "llvm.aarch64.neon.tbl1.v16i8"),
        }
        present = features.split(",")
        return next((choices[name] for name in choices if name in present), cls(16, None))


def _suffix(kind: Any) -> str:
    """Return a type's name as it appears in the names of LLVM intrinsics, such as "v16i8"."""
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{_suffix(kind.element)}"
    return "f32" if kind == F32 else f"i{kind.width}"


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call to an intrinsic, declaring it on first use."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
    return builder.call(function, arguments)


def _stack_slot(builder: Any, kind: Any) -> Any:
    with builder.goto_entry_block():
        return builder.alloca(kind)


def _constant(kind: Any, number: float) -> Any:
    if isinstance(kind, ir.VectorType):
        return ir.Constant(kind, [ir.Constant(kind.element, number)] * kind.count)
    return ir.Constant(kind, number)


class Value:
    """A Value is a scalar or a vector in the emitted code, and its operators emit instructions.

    A *lane* is one element of a vector. `lanes` is their number, or 0 for a scalar. If the right
    operand of a vector is a Python number or a scalar, it is broadcast to every lane.
    """

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder = builder
        self.raw = raw
        vector = isinstance(raw.type, ir.VectorType)
        self.lanes: int = raw.type.count if vector else 0
        self.element = raw.type.element if vector else raw.type

    def _new(self, raw: Any) -> "Value":
        return Value(self.builder, raw)

    def _like(self, element: Any) -> Any:
        """Return the type with this value's number of lanes and the given element type."""
        return ir.VectorType(element, self.lanes) if self.lanes else element

    def _operand(self, other: "Value | float") -> Any:
        """Return `other` as an LLVM value, broadcast to this value's lanes if necessary."""
        if not isinstance(other, Value):
            return _constant(self.raw.type, other)
        if other.lanes == self.lanes:
            return other.raw
        return other.to(self.element).repeat(self.lanes).raw

    def _binary(self, integer: str, real: str, other: "Value | float") -> "Value":
        operation = getattr(self.builder, real if self.element == F32 else integer)
        return self._new(operation(self.raw, self._operand(other)))

    def _compare(self, relation: str, other: "Value | float") -> "Value":
        compare = self.builder.fcmp_ordered if self.element == F32 else self.builder.icmp_unsigned
        return self._new(compare(relation, self.raw, self._operand(other)))

    def _intrinsic(self, name: str, *others: "Value | float") -> "Value":
        kind = self.raw.type
        operands = map(self._operand, others)
        return self._new(
            _call(self.builder, f"llvm.{name}.{_suffix(kind)}", kind, self.raw, *operands)
        )

    def __add__(self, other: "Value | float") -> "Value":
        return self._binary("add", "fadd", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._binary("sub", "fsub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._binary("mul", "fmul", other)

    def __truediv__(self, other: "Value | float") -> "Value":
        return self._binary("", "fdiv", other)

    def __abs__(self) -> "Value":
        return self._intrinsic("fabs")

    def with_sign_of(self, other: "Value") -> "Value":
        """Return each float's magnitude with the sign of the other's."""
        return self._intrinsic("copysign", other)

    def __and__(self, other: "Value | int") -> "Value":
        return self._binary("and_", "", other)

    def __or__(self, other: "Value | int") -> "Value":
        return self._binary("or_", "", other)

    def __xor__(self, other: "Value | int") -> "Value":
        return self._binary("xor", "", other)

    def __invert__(self) -> "Value":
        return self ^ -1

    def __lshift__(self, other: int) -> "Value":
        return self._binary("shl", "", other)

    def __rshift__(self, other: "Value | int") -> "Value":
        return self._binary("lshr", "", other)

    def __gt__(self, other: "Value | float") -> "Value":
        return self._compare(">", other)

    def __ge__(self, other: "Value | float") -> "Value":
        return self._compare(">=", other)

    def __lt__(self, other: "Value | float") -> "Value":
        return self._compare("<", other)

    def select(self, yes: "Value", no: "Value | float") -> "Value":
        """Return `yes` in the lanes where this condition holds, and `no` in the others."""
        return self._new(self.builder.select(self.raw, yes.raw, yes._operand(no)))

    def minimum(self, other: "Value | int") -> "Value":
        """Return the smaller of two integers in each lane."""
        return self._intrinsic("umin", other)

    def maximum(self, other: "Value | int") -> "Value":
        """Return the larger of two integers in each lane."""
        return self._intrinsic("umax", other)

    def greatest(self) -> "Value":
        """Return the maximum over all lanes, as a scalar."""
        name = f"llvm.vector.reduce.umax.{_suffix(self.raw.type)}"
        return self._new(_call(self.builder, name, self.element, self.raw))

    def minus_or_zero(self, other: "Value | int") -> "Value":
        """Subtract `other`, saturating at 0."""
        return self._intrinsic("usub.sat", other)

    def ones(self) -> "Value":
        """Return the number of set bits in each lane (the popcount)."""
        return self._intrinsic("ctpop")

    def multiply_add(self, factor: "Value", addend: "Value") -> "Value":
        """Return self * factor + addend, as a fused multiply-add where the CPU has one."""
        return self._intrinsic("fmuladd", factor, addend)

    def average(self, other: "Value") -> "Value":
        """Return (self + other + 1) // 2 for bytes, in one instruction and without overflow."""
        return ((self.to(U16) + other.to(U16) + 1) >> 1).to(U8)

    def to(self, element: Any) -> "Value":
        """Convert each lane. An integer becomes a float as a signed number."""
        if element == self.element:
            return self
        if element == F32:
            return self._new(self.builder.sitofp(self.raw, self._like(F32)))
        convert = self.builder.zext if element.width > self.element.width else self.builder.trunc
        return self._new(convert(self.raw, self._like(element)))

    def view(self, element: Any) -> "Value":
        """Reinterpret the same bits as lanes of another integer type."""
        lanes = self.lanes * self.element.width // element.width
        return self._new(self.builder.bitcast(self.raw, ir.VectorType(element, lanes)))

    def as_bits(self) -> "Value":
        """Return the lanes of a comparison as one integer, with lane 0 in its lowest bit."""
        return self._new(self.builder.bitcast(self.raw, ir.IntType(self.lanes)))

    def as_lanes(self) -> "Value":
        """Return an integer's bits as a vector of conditions. This is the inverse of `as_bits`."""
        flags = ir.VectorType(ir.IntType(1), self.element.width)
        return self._new(self.builder.bitcast(self.raw, flags))

    def pick(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """Return the given lanes of the concatenation of this vector and `other`."""
        mask = ir.Constant(ir.VectorType(U32, len(lanes)), list(lanes))
        return self._new(self.builder.shuffle_vector(self.raw, (other or self).raw, mask))

    def repeat(self, lanes: int) -> "Value":
        """Repeat a scalar or a short vector to fill `lanes` lanes."""
        if self.lanes:
            return self.pick([lane % self.lanes for lane in range(lanes)])
        blank = ir.Constant(ir.VectorType(self.element, 1), None)
        return self._new(self.builder.insert_element(blank, self.raw, U32(0))).repeat(lanes)

    def interleave(self, other: "Value") -> "Value":
        """Return a vector of twice the length whose lanes alternate between the two."""
        return self.pick([i + half for i in range(self.lanes) for half in (0, self.lanes)], other)


def transpose(rows: list[Value]) -> list[Value]:
    """Return the columns of n row vectors, computed in log2(n) rounds of interleaving."""
    count = len(rows)
    lanes = rows[0].lanes
    for _ in range(count.bit_length() - 1):
        woven = [rows[i].interleave(rows[i + count // 2]) for i in range(count // 2)]
        rows = [both.pick(range(start, start + lanes)) for both in woven for start in (0, lanes)]
    return [row.pick(range(at, at + count)) for row in rows for at in range(0, lanes, count)]


class Pointer:
    """A Pointer is a pointer to a flat array in the emitted code.

    `memory + n` points n elements further on, and `memory[n]` loads one element. Bounds are not
    checked.
    """

    def __init__(self, builder: Any, pointer: Any, element: Any) -> None:
        self.builder = builder
        self.pointer = pointer
        self.element = element

    def __add__(self, offset: Value | int) -> "Pointer":
        index = offset.to(U64).raw if isinstance(offset, Value) else U64(offset)
        return Pointer(self.builder, self.builder.gep(self.pointer, [index]), self.element)

    def _typed(self, kind: Any) -> Any:
        return self.builder.bitcast(self.pointer, kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        return Value(self.builder, self.builder.load((self + index).pointer))

    def view(self, element: Any) -> "Pointer":
        """Return the same address as a pointer to another element type."""
        return Pointer(self.builder, self._typed(element), element)

    def load(self, lanes: int) -> Value:
        """Emit the load of a vector of `lanes` elements, which need not be aligned."""
        pointer = self._typed(ir.VectorType(self.element, lanes))
        return Value(self.builder, self.builder.load(pointer, align=1))

    def store(self, value: Value) -> None:
        """Emit the store of a scalar or a vector, which need not be aligned."""
        self.builder.store(value.raw, self._typed(value.raw.type), align=1)

    def prefetch(self) -> None:
        """Emit a prefetch of this cache line into the second-level cache. Any address is safe."""
        hints = (U32(0), U32(2), U32(1))
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), self._typed(U8), *hints)


class Variable:
    """A Variable holds a value that can change between the iterations of a `KernelBuilder.loop`."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        self._slot = _stack_slot(self._builder, initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Value:
        """Emit a load of the current value. Assigning to this property emits a store."""
        return Value(self._builder, self._builder.load(self._slot))

    @value.setter
    def value(self, value: Value) -> None:
        self._builder.store(value.raw, self._slot)


class KernelBuilder:
    """A KernelBuilder emits the loops, constants and table look-ups of one kernel as LLVM IR.

    `lanes` is the width of the CPU's vectors in bytes.
    """

    def __init__(self, builder: Any, target: Target) -> None:
        self.builder = builder
        self.lanes = target.lanes
        self._shuffle = target.shuffle

    def constant(self, element: Any, number: float, lanes: int = 0) -> Value:
        """Return a constant scalar or, with `lanes`, a vector that has it in every lane."""
        kind = ir.VectorType(element, lanes) if lanes else element
        return Value(self.builder, _constant(kind, number))

    def scratch(self, element: Any, count: int) -> Pointer:
        """Return uninitialised stack memory for `count` elements, aligned to a cache line."""
        slot = _stack_slot(self.builder, ir.ArrayType(element, count))
        slot.align = 64
        return Pointer(self.builder, self.builder.bitcast(slot, element.as_pointer()), element)

    @contextmanager
    def loop(
        self, stop: Value | int, start: Value | int = 0, step: Value | int = 1
    ) -> Iterator[Value]:
        """Emit a run-time loop around the body of the `with` statement, and yield its index."""
        builder = self.builder
        first, last, stride = (
            n.raw if isinstance(n, Value) else U64(n) for n in (start, stop, step)
        )
        before = builder.block
        (test, body, after) = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        index = builder.phi(U64)
        index.add_incoming(first, before)
        builder.cbranch(builder.icmp_signed("<", index, last), body, after)
        builder.position_at_end(body)
        yield Value(builder, index)
        index.add_incoming(builder.add(index, stride, flags=["nsw"]), builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    def settle(self, value: Value) -> Value:
        """Force a running sum into a register at this point, and return it.

        Otherwise LLVM delays the additions and spills their operands to the stack.
        """
        if self._shuffle is None:
            return value
        kind = value.raw.type
        register = "w" if "aarch64" in self._shuffle else "v"
        signature = ir.FunctionType(kind, [kind])
        return Value(
            self.builder, self.builder.asm(signature, "", f"={register},0", [value.raw], True)
        )

    def add_bits(self, a: Value, b: Value, c: Value) -> tuple[Value, Value]:
        """Emit a full adder for every bit of three vectors, and return the sums and carries."""
        if self.lanes != 64:
            differ = a ^ b
            return differ ^ c, (a & b) | (differ & c)
        # LLVM does not find by itself that AVX-512 has each in one instruction.
        name = "llvm.x86.avx512.pternlog.d.512"
        operands = (a.raw, b.raw, c.raw)
        odd, most = (_call(self.builder, name, a.raw.type, *operands, U32(n)) for n in (0x96, 0xE8))
        return Value(self.builder, odd), Value(self.builder, most)

    def table(self, memory: Pointer) -> Value:
        """Load a table of 16 bytes in the form that `look_up` takes."""
        return memory.load(16).repeat(self.lanes)

    def look_up(self, table: Value, index: Value) -> Value:
        """Return table[index] in every byte lane, for indices below 16.

        This is one instruction if the CPU has a byte shuffle, and a `gather` otherwise.
        """
        if self._shuffle is None:
            entries = self.scratch(U8, table.lanes)
            entries.store(table)
            return self.gather(entries, index)
        raw = _call(self.builder, self._shuffle, index.raw.type, table.raw, index.raw)
        return Value(self.builder, raw)

    def gather(self, memory: Pointer, index: Value) -> Value:
        """Return memory[index] in every lane, for tables that are too large to shuffle.

        The lanes are loaded one at a time.
        """
        indices = self.scratch(index.element, index.lanes)
        found = self.scratch(memory.element, index.lanes)
        indices.store(index)
        with self.loop(index.lanes) as lane:
            (found + lane).store(memory[indices[lane]])
        return found.load(index.lanes)
