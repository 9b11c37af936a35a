"""Estimates the energy, area and delay of digital logic from a few standard-cell constants.

The estimates cover the sums behind the analog arrays, the digital layers, and the digital reference
design, which computes the same network exactly with XNOR gates and adders.
"""

from dataclasses import dataclass

from capmin_compiler.hardware.keys import LARGEST, SMALLEST, count, number
from capmin_compiler.ops.errors import require

RANDOM_ACTIVITY = 0.5
"""The activity of random inputs. Activity is the share of inputs that change between reads."""

ENERGY_KEYS = ("xnor_pj", "adder_pj", "flip_flop_pj", "toggle_pj")


def count_bits(size: int) -> int:
    """Return the output width of an adder tree that counts `size` one-bit inputs.

    One of the inputs bypasses the tree and enters the accumulator as the carry.
    """
    return (size - 1).bit_length()


def tree_adders(size: int) -> int:
    """Return the number of full adders in a tree that counts `size` one-bit inputs."""
    return max(0, size - 1 - count_bits(size))


@dataclass(frozen=True)
class LogicKeys:
    """Holds the circuit keys that describe standard cells, and prices logic with them.

    Attributes:
        xnor_pj: The energy of an XNOR gate whose input changes.
        adder_pj: The energy of a full adder on random inputs.
        flip_flop_pj: The energy of clocking a flip-flop once.
        toggle_pj: The extra energy if the flip-flop's value changes.
        activity_exponent: An adder tree's energy grows as this power of the activity.
        low_supply_v: A lowered supply voltage for the logic.
        low_supply_share: The share of its usual energy that logic takes at that voltage.
        adder_ps: The delay of a full adder.
        low_supply_adder_ps: The same delay at `low_supply_v`.
        xnor_um2: The area of an XNOR gate.
        adder_um2: The area of a full adder.
        input_bits: The width of a digital layer's inputs, unless the graph shows that.
        weight_bits: The width of a digital layer's weights, likewise.
    """

    xnor_pj: float | None = number(None, "picojoules", (1e-6, 1), SMALLEST)
    adder_pj: float | None = number(None, "picojoules", (1e-6, 5), SMALLEST)
    flip_flop_pj: float | None = number(None, "picojoules", (1e-6, 1), SMALLEST)
    toggle_pj: float | None = number(None, "picojoules", (1e-6, 1))
    activity_exponent: float = number(1.0, "powers of the activity", (0.1, 2), most=4)
    low_supply_v: float | None = number(None, "volts", (0.1, 20), SMALLEST)
    low_supply_share: float | None = number(None, "shares of the energy", (0.01, 1), most=1)
    adder_ps: float | None = number(None, "picoseconds", (1, 1e5), SMALLEST)
    low_supply_adder_ps: float | None = number(None, "picoseconds", (1, 1e6), SMALLEST)
    xnor_um2: float | None = number(None, "square micrometres", (1e-3, LARGEST))
    adder_um2: float | None = number(None, "square micrometres", (1e-3, LARGEST))
    input_bits: int = count(8, 64)
    weight_bits: int = count(8, 64)

    def check_logic(self) -> None:
        """Refuse a group of related keys that is only partly given."""
        for keys in (ENERGY_KEYS, ("low_supply_v", "low_supply_share"), ("xnor_um2", "adder_um2")):
            missing = [key for key in keys if getattr(self, key) is None]
            require(
                len(missing) in (0, len(keys)),
                f"{', '.join(keys)} belong together. Add {', '.join(missing)}, or give none.",
            )

    @property
    def has_logic(self) -> bool:
        """Return whether the circuit gives the energies of its standard cells."""
        return self.xnor_pj is not None

    def _priced(
        self, gates: float = 0, adders: float = 0, clocks: float = 0, toggles: float = 0
    ) -> float:
        """Return the energy in pJ of these numbers of gate, adder and flip-flop operations."""
        pairs = zip(ENERGY_KEYS, (gates, adders, clocks, toggles), strict=True)
        return float(sum(getattr(self, key) * many for key, many in pairs))

    def register_pj(self, bits: int) -> float:
        """Return the energy of loading a register, assuming that half of its bits change."""
        return self._priced(clocks=bits, toggles=bits / 2)

    def counter_pj(self, counts: float) -> float:
        """Return the energy of a ripple counter, which clocks and toggles 2 flip-flops a count."""
        return self._priced(clocks=2 * counts, toggles=2 * counts)

    def gates_of_pj(self, changes: float) -> float:
        """Return the energy of this many gate transitions, each priced as an XNOR's."""
        return self._priced(gates=changes)

    def accumulator_pj(self, value_bits: int, sum_bits: int) -> float:
        """Return the energy of adding a value of `value_bits` to a sum of `sum_bits`.

        Together, the sum's bits above the value's cost about one more adder and one more toggle.
        """
        carry = min(1, sum_bits - value_bits)
        return self._priced(0, value_bits + carry, sum_bits, value_bits / 2 + carry)

    def adders_pj(self, bits: int) -> float:
        """Return the energy of adding two numbers, or of comparing a sum with its threshold."""
        return self._priced(adders=bits)

    def tree_pj(self, size: int, activity: float) -> float:
        """Return the energy of one digital tile's XNOR gates and adder tree.

        The adders' energy follows a power of `activity`, because even a few changed inputs reach
        most of the adders deep in the tree.
        """
        busy = (activity / RANDOM_ACTIVITY) ** self.activity_exponent
        return self._priced(size * activity, tree_adders(size) * busy)

    def multiply_add_pj(self, pairs: int) -> float:
        """Return the energy of one multiply-add, at a gate and an adder for each pair of bits."""
        return self._priced(pairs * RANDOM_ACTIVITY, pairs)

    def tree_um2(self, size: int) -> float | None:
        """Return the area of a digital tile's XNOR gates and adder tree, or None if unknown."""
        if self.xnor_um2 is None or self.adder_um2 is None:
            return None
        return size * self.xnor_um2 + tree_adders(size) * self.adder_um2

    def tile_ns(self, size: int, sum_bits: int) -> float | None:
        """Return the delay of a digital tile, or None if unknown.

        A change passes through the adder tree, and then ripples through the accumulator.
        """
        return self.adder_ps and (count_bits(size) + sum_bits) * self.adder_ps / 1e3
