"""The range in which a circuit was fitted to transistors, and outside which it is a guess."""

from collections.abc import Iterable
from dataclasses import dataclass

from capmin_compiler.hardware.keys import LARGEST, count, within
from capmin_compiler.hardware.variation import Condition
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE


@dataclass(frozen=True)
class FitRange:
    """Holds the circuit keys that say what `capminc characterise` simulated. Others have None.

    Attributes:
        fitted_cells: The array size.
        fitted_celsius: The lowest and the highest temperature.
        fitted_supply: The lowest and the highest supply, as shares of the nominal one.
    """

    fitted_cells: int | None = count(None, MAX_ARRAY_SIZE)
    fitted_celsius: tuple[float, float] | None = None
    fitted_supply: tuple[float, float] | None = None

    def check_fit_range(self) -> None:
        """Refuse a range that is not two ascending numbers, and store each as a tuple."""
        for name in ("fitted_celsius", "fitted_supply"):
            if (ends := getattr(self, name)) is None:
                continue
            require(
                isinstance(ends, list | tuple)
                and len(ends) == 2
                and all(within(end, -LARGEST, LARGEST) for end in ends)
                and ends[0] <= ends[1],
                f"{name} is {ends!r}. Give the lowest and the highest value, such as [0.9, 1.1].",
            )
            object.__setattr__(self, name, tuple(map(float, ends)))

    def extrapolations(self, array_size: int, conditions: Iterable[Condition] = ()) -> list[str]:
        """Return a warning for each way in which a use lies outside the fitted range."""
        found = []
        if self.fitted_cells not in (None, array_size):
            found.append(
                f"The circuit was fitted for arrays of {self.fitted_cells} cells, so its times,"
                f" energies and errors for {array_size} are extrapolated. Fit it with `capminc"
                f" characterise --array-size {array_size}`."
            )
        for condition in conditions:
            for value, ends, unit in (
                (condition.temperature, self.fitted_celsius, "°C"),
                (condition.supply, self.fitted_supply, "times the supply"),
            ):
                if ends and not ends[0] <= value <= ends[1]:
                    found.append(
                        f"The circuit was fitted from {ends[0]:g} to {ends[1]:g} {unit}, so its"
                        f" accuracy at {value:g} is extrapolated and may be far too high. Check it"
                        " with `capminc spice --pdk`."
                    )
        return list(dict.fromkeys(found))
