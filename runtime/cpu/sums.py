"""Adds codes up over tiles, in the narrowest lanes that hold them.

Small codes are added as bytes for a *burst* of tiles, and as 16-bit numbers for a *run*.
"""

from capmin_compiler.runtime.cpu.vectors import U8, U16, U32, Code, Value, Variable

BYTE, _PAIR, _WORD = 31, 255, 2**31 - 1
RUN = 255
"""How many tiles 16 bits can hold."""


def size_class_of(largest: int) -> int:
    return next(limit for limit in (BYTE, _PAIR, _WORD) if largest <= limit)


class Sum:
    """The running sum of one vector over a run of tiles. `carry` must end every burst."""

    def __init__(self, code: Code, size_class: int) -> None:
        self._class, self._zero = size_class, code.constant(U8, 0, code.lanes)
        element, count = {BYTE: (U16, 1), _PAIR: (U16, 2), _WORD: (U32, 1)}[size_class]
        self._bytes, self._settle = Variable(self._zero), code.settle
        self._sums = [
            Variable(code.constant(element, 0, code.lanes // count)) for _ in range(count)
        ]

    def add(self, part: Value) -> None:
        if self._class == BYTE:
            self._bytes.value = self._settle(self._bytes.value + part)
        else:
            self._add(*([part.view(U16), part.view(U16) >> 8] if self._class == _PAIR else [part]))

    def carry(self) -> None:
        if self._class == BYTE:
            self._add(self._bytes.value)
            self._bytes.value = self._zero

    def _add(self, *terms: Value) -> None:
        for total, term in zip(self._sums, terms, strict=True):
            total.value = total.value + term.to(total.value.element)

    def total(self) -> Value:
        if self._class != _PAIR:
            return self._sums[0].value.to(U32)
        both, odd = (total.value for total in self._sums)
        return (both - (odd << 8)).interleave(odd).to(U32)


def burst_of(largest: tuple[int, ...]) -> int:
    """How many tiles a byte can hold."""
    return min(255 // max(top, 1) if top <= BYTE else RUN for top in largest)
