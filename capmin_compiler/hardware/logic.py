"""Digital logic, priced from a few constants of its standard cells: sums, and the exact rival."""

from dataclasses import dataclass

from capmin_compiler.hardware.keys import LARGEST, SMALLEST, count, number
from capmin_compiler.ops.errors import require

RANDOM_ACTIVITY = 0.5
"""The share of random inputs that differ from the read before."""

ENERGY_KEYS = ("xnor_pj", "adder_pj", "flip_flop_pj", "toggle_pj")


def count_bits(size: int) -> int:
    """Of an adder tree's output. One of its inputs enters the accumulator as the carry."""
    return (size - 1).bit_length()


def tree_adders(size: int) -> int:
    return max(0, size - 1 - count_bits(size))


@dataclass(frozen=True)
class LogicKeys:
    """An XNOR takes `xnor_pj` when its input changes, and an adder `adder_pj` on random inputs.

    A flip-flop takes `flip_flop_pj` for a clock, and `toggle_pj` more if it changes.
    `input_bits` and `weight_bits` are the widths of what is not binary in a digital layer.
    """

    xnor_pj: float | None = number(None, "picojoules", (1e-6, 1), SMALLEST)
    adder_pj: float | None = number(None, "picojoules", (1e-6, 5), SMALLEST)
    flip_flop_pj: float | None = number(None, "picojoules", (1e-6, 1), SMALLEST)
    toggle_pj: float | None = number(None, "picojoules", (1e-6, 1))
    activity_exponent: float = number(1.0, "powers of the activity", (0.1, 2), most=4)
    low_supply_v: float | None = number(None, "volts", (0.1, 20), SMALLEST)
    low_supply_share: float | None = number(None, "shares of the energy", (0.01, 1), most=1)
    adder_ps: float | None = number(None, "picoseconds", (1, 1e5), SMALLEST)
    xnor_um2: float | None = number(None, "square micrometres", (1e-3, LARGEST))
    adder_um2: float | None = number(None, "square micrometres", (1e-3, LARGEST))
    input_bits: int = count(8, 64)
    weight_bits: int = count(8, 64)

    def check_logic(self) -> None:
        for keys in (ENERGY_KEYS, ("low_supply_v", "low_supply_share"), ("xnor_um2", "adder_um2")):
            missing = [key for key in keys if getattr(self, key) is None]
            require(
                len(missing) in (0, len(keys)),
                f"{', '.join(keys)} belong together. Add {', '.join(missing)}, or give none.",
            )

    @property
    def has_logic(self) -> bool:
        return self.xnor_pj is not None

    def _priced(
        self, gates: float = 0, adders: float = 0, clocks: float = 0, toggles: float = 0
    ) -> float:
        pairs = zip(ENERGY_KEYS, (gates, adders, clocks, toggles), strict=True)
        return float(sum(getattr(self, key) * many for key, many in pairs))

    def register_pj(self, bits: int) -> float:
        """A new value changes half of its bits."""
        return self._priced(clocks=bits, toggles=bits / 2)

    def counter_pj(self, counts: float) -> float:
        """A ripple counter clocks and changes two flip-flops for each count."""
        return self._priced(clocks=2 * counts, toggles=2 * counts)

    def gates_of_pj(self, changes: float) -> float:
        return self._priced(gates=changes)

    def accumulator_pj(self, value_bits: int, sum_bits: int) -> float:
        """The bits above the value's add up to about one more adder, and to one more toggle."""
        carry = min(1, sum_bits - value_bits)
        return self._priced(0, value_bits + carry, sum_bits, value_bits / 2 + carry)

    def threshold_pj(self, sum_bits: int) -> float:
        return self._priced(adders=sum_bits)

    def tree_pj(self, size: int, activity: float) -> float:
        """XNORs and adders. Deep in the tree, a few changes still reach most adders."""
        busy = (activity / RANDOM_ACTIVITY) ** self.activity_exponent
        return self._priced(size * activity, tree_adders(size) * busy)

    def multiply_add_pj(self, binary_input: bool, binary_weights: bool) -> float:
        """A gate and an adder for each pair of bits."""
        pairs = (1 if binary_input else self.input_bits) * (
            1 if binary_weights else self.weight_bits
        )
        return self._priced(pairs * RANDOM_ACTIVITY, pairs)

    def tree_um2(self, size: int) -> float | None:
        if self.xnor_um2 is None or self.adder_um2 is None:
            return None
        return size * self.xnor_um2 + tree_adders(size) * self.adder_um2

    def tile_ns(self, size: int, sum_bits: int) -> float | None:
        """A change passes the tree, and then ripples through the accumulator."""
        return self.adder_ps and (count_bits(size) + sum_bits) * self.adder_ps / 1e3
