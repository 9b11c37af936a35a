"""Named vector helpers over LLVM, so that a kernel reads like the arithmetic it performs.

Kernels are Python functions that run once, at compile time, and emit code. Python loops and
lists unroll into registers; `Code.loop` makes a loop of the machine's. Integers are unsigned
unless a method says otherwise, and an operation acts on every lane.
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
    """The widest byte shuffle of the CPU: its lanes, and its intrinsic if there is one."""

    lanes: int
    shuffle: str | None

    @classmethod
    def with_features(cls, features: str) -> "Target":
        choices = {
            "+avx512bw": cls(64, "llvm.x86.avx512.pshuf.b.512"),
            "+avx2": cls(32, "llvm.x86.avx2.pshuf.b"),
            "+ssse3": cls(16, "llvm.x86.ssse3.pshuf.b.128"),
            "+neon": cls(16, "llvm.aarch64.neon.tbl1.v16i8"),
        }
        present = features.split(",")
        return next((choices[name] for name in choices if name in present), cls(16, None))


def _suffix(kind: Any) -> str:
    if isinstance(kind, ir.VectorType):
        return f"v{kind.count}{_suffix(kind.element)}"
    return "f32" if kind == F32 else f"i{kind.width}"


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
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
    """A scalar or a vector. A Python number or a scalar beside a vector fills every lane."""

    def __init__(self, builder: Any, raw: Any) -> None:
        self.builder, self.raw = builder, raw
        vector = isinstance(raw.type, ir.VectorType)
        self.lanes: int = raw.type.count if vector else 0
        self.element = raw.type.element if vector else raw.type

    def _new(self, raw: Any) -> "Value":
        return Value(self.builder, raw)

    def _like(self, element: Any) -> Any:
        return ir.VectorType(element, self.lanes) if self.lanes else element

    def _operand(self, other: "Value | float") -> Any:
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
        kind, operands = self.raw.type, map(self._operand, others)
        return self._new(
            _call(self.builder, f"llvm.{name}.{_suffix(kind)}", kind, self.raw, *operands)
        )

    def __add__(self, other: "Value | float") -> "Value":
        return self._binary("add", "fadd", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._binary("sub", "fsub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._binary("mul", "fmul", other)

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
        return self._new(self.builder.select(self.raw, yes.raw, yes._operand(no)))

    def minimum(self, other: "Value | int") -> "Value":
        return self._intrinsic("umin", other)

    def maximum(self, other: "Value | int") -> "Value":
        return self._intrinsic("umax", other)

    def greatest(self) -> "Value":
        """Of all lanes."""
        name = f"llvm.vector.reduce.umax.{_suffix(self.raw.type)}"
        return self._new(_call(self.builder, name, self.element, self.raw))

    def minus_or_zero(self, other: "Value | int") -> "Value":
        return self._intrinsic("usub.sat", other)

    def ones(self) -> "Value":
        """How many bits are set."""
        return self._intrinsic("ctpop")

    def multiply_add(self, factor: "Value", addend: "Value") -> "Value":
        return self._intrinsic("fmuladd", factor, addend)

    def average(self, other: "Value") -> "Value":
        """(self + other + 1) // 2 of bytes, without overflow. It is one instruction."""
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
        """The same bits as lanes of another integer type."""
        lanes = self.lanes * self.element.width // element.width
        return self._new(self.builder.bitcast(self.raw, ir.VectorType(element, lanes)))

    def as_bits(self) -> "Value":
        """The lanes of a comparison as one integer, with lane 0 in its lowest bit."""
        return self._new(self.builder.bitcast(self.raw, ir.IntType(self.lanes)))

    def as_lanes(self) -> "Value":
        """The inverse of `as_bits`."""
        flags = ir.VectorType(ir.IntType(1), self.element.width)
        return self._new(self.builder.bitcast(self.raw, flags))

    def pick(self, lanes: Sequence[int], other: "Value | None" = None) -> "Value":
        """The given lanes of this vector followed by `other`."""
        mask = ir.Constant(ir.VectorType(U32, len(lanes)), list(lanes))
        return self._new(self.builder.shuffle_vector(self.raw, (other or self).raw, mask))

    def repeat(self, lanes: int) -> "Value":
        """A scalar or a short vector, repeated to fill `lanes`."""
        if self.lanes:
            return self.pick([lane % self.lanes for lane in range(lanes)])
        blank = ir.Constant(ir.VectorType(self.element, 1), None)
        return self._new(self.builder.insert_element(blank, self.raw, U32(0))).repeat(lanes)

    def interleave(self, other: "Value") -> "Value":
        return self.pick([i + half for i in range(self.lanes) for half in (0, self.lanes)], other)


def transpose(rows: list[Value]) -> list[Value]:
    """The columns of n vectors, by log2(n) rounds of interleaving."""
    count, lanes = len(rows), rows[0].lanes
    for _ in range(count.bit_length() - 1):
        woven = [rows[i].interleave(rows[i + count // 2]) for i in range(count // 2)]
        rows = [both.pick(range(start, start + lanes)) for both in woven for start in (0, lanes)]
    return [row.pick(range(at, at + count)) for row in rows for at in range(0, lanes, count)]


class Memory:
    """A flat array. `memory + n` starts n elements further on. Nothing checks bounds."""

    def __init__(self, builder: Any, pointer: Any, element: Any) -> None:
        self.builder, self.pointer, self.element = builder, pointer, element

    def __add__(self, offset: Value | int) -> "Memory":
        index = offset.to(U64).raw if isinstance(offset, Value) else U64(offset)
        return Memory(self.builder, self.builder.gep(self.pointer, [index]), self.element)

    def _typed(self, kind: Any) -> Any:
        return self.builder.bitcast(self.pointer, kind.as_pointer())

    def __getitem__(self, index: Value | int) -> Value:
        return Value(self.builder, self.builder.load((self + index).pointer))

    def view(self, element: Any) -> "Memory":
        return Memory(self.builder, self._typed(element), element)

    def load(self, lanes: int) -> Value:
        pointer = self._typed(ir.VectorType(self.element, lanes))
        return Value(self.builder, self.builder.load(pointer, align=1))

    def store(self, value: Value) -> None:
        self.builder.store(value.raw, self._typed(value.raw.type), align=1)

    def prefetch(self) -> None:
        """Start to bring this line into the second-level cache. Any address is safe."""
        hints = (U32(0), U32(2), U32(1))
        _call(self.builder, "llvm.prefetch.p0", ir.VoidType(), self._typed(U8), *hints)


class Variable:
    """A value that changes from one pass of a machine loop to the next."""

    def __init__(self, initial: Value) -> None:
        self._builder = initial.builder
        self._slot = _stack_slot(self._builder, initial.raw.type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(self._builder, self._builder.load(self._slot))

    @value.setter
    def value(self, value: Value) -> None:
        self._builder.store(value.raw, self._slot)


class Code:
    """The function being emitted."""

    def __init__(self, builder: Any, target: Target) -> None:
        self.builder, self.lanes, self._shuffle = builder, target.lanes, target.shuffle

    def constant(self, element: Any, number: float, lanes: int = 0) -> Value:
        kind = ir.VectorType(element, lanes) if lanes else element
        return Value(self.builder, _constant(kind, number))

    def scratch(self, element: Any, count: int) -> Memory:
        slot = _stack_slot(self.builder, ir.ArrayType(element, count))
        slot.align = 64
        return Memory(self.builder, self.builder.bitcast(slot, element.as_pointer()), element)

    @contextmanager
    def loop(
        self, stop: Value | int, start: Value | int = 0, step: Value | int = 1
    ) -> Iterator[Value]:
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
        """Pin a running sum to a register here. LLVM otherwise delays its adds, and spills."""
        if self._shuffle is None:
            return value
        kind, register = value.raw.type, "w" if "aarch64" in self._shuffle else "v"
        signature = ir.FunctionType(kind, [kind])
        return Value(
            self.builder, self.builder.asm(signature, "", f"={register},0", [value.raw], True)
        )

    def add_bits(self, a: Value, b: Value, c: Value) -> tuple[Value, Value]:
        """A full adder in every bit of three vectors of words: the sums, and the carries."""
        if self.lanes != 64:
            differ = a ^ b
            return differ ^ c, (a & b) | (differ & c)
        # LLVM does not find by itself that AVX-512 has each in one instruction.
        name, operands = "llvm.x86.avx512.pternlog.d.512", (a.raw, b.raw, c.raw)
        odd, most = (_call(self.builder, name, a.raw.type, *operands, U32(n)) for n in (0x96, 0xE8))
        return Value(self.builder, odd), Value(self.builder, most)

    def table(self, memory: Memory) -> Value:
        """Sixteen bytes, ready for `look_up`."""
        return memory.load(16).repeat(self.lanes)

    def look_up(self, table: Value, index: Value) -> Value:
        """table[index] in every byte lane, for indices below 16. It is one instruction."""
        if self._shuffle is None:
            entries = self.scratch(U8, table.lanes)
            entries.store(table)
            return self.gather(entries, index)
        raw = _call(self.builder, self._shuffle, index.raw.type, table.raw, index.raw)
        return Value(self.builder, raw)

    def gather(self, memory: Memory, index: Value) -> Value:
        """memory[index] in every lane, one lane at a time: for tables too large to shuffle."""
        indices = self.scratch(index.element, index.lanes)
        found = self.scratch(memory.element, index.lanes)
        indices.store(index)
        with self.loop(index.lanes) as lane:
            (found + lane).store(memory[indices[lane]])
        return found.load(index.lanes)
