"""Describes a circuit's random errors, and the temperature and supply at which it runs.

The errors are grouped by when they are drawn: once per chip, once per neuron, or for every read. A
kind of neuron inherits the groups that apply to it. Every kind also has the faults of single cells,
which are in faults.py.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from capmin_compiler.hardware.keys import LARGEST, fraction, number
from capmin_compiler.ops.errors import require

MAX_SAMPLES = 1_000_000
MONTE_CARLO_SAMPLES = 1000
"""The samples for each level that a Monte Carlo run takes by default, as in the paper."""


@dataclass(frozen=True)
class ChipErrors:
    """Holds the errors that are drawn once per chip, and that all of its neurons share.

    Attributes:
        chip_current_sigma: The relative standard deviation of the cells' current.
        chip_capacitance_sigma: The relative standard deviation of the capacitance.
    """

    chip_current_sigma: float = fraction("chip")
    chip_capacitance_sigma: float = fraction("chip")


@dataclass(frozen=True)
class NeuronErrors:
    """Holds the mismatch that is drawn once per neuron.

    Attributes:
        cell_sigma: The relative standard deviation of one cell's current.
        comparator_sigma_mv: The standard deviation of the comparator's offset.
    """

    cell_sigma: float = fraction("neuron")
    comparator_sigma_mv: float = number(0.0, "millivolts", (0.1, LARGEST), drawn="neuron")


@dataclass(frozen=True)
class ReadErrors:
    """Holds the circuit key that says how much noise each read has.

    Other cells conduct in each read, so a part of their mismatch acts as noise. `pattern_sigma` is
    the standard deviation of that part, as a fraction of one cell's current. It is 0 by default.
    """

    pattern_sigma: float = fraction("read")


@dataclass(frozen=True)
class CurrentVariation:
    """Holds the paper's model of variation, which belongs to a design and not to its circuit.

    Attributes:
        sigma: The array's current is multiplied by 1 + sigma·N(0, 1).
        offset_sigma: The same for the offset current, which is subtracted from the array's.
        monte_carlo: The samples per level from which P_map, the probability of each reading at each
            level, is counted. None uses the closed form.
        seed: The seed of those samples.
    """

    sigma: float = 0.0
    offset_sigma: float = 0.0
    monte_carlo: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        for option, value in (("--sigma", self.sigma), ("--offset-sigma", self.offset_sigma)):
            require(0 <= value <= 1, f"{option} must be from 0 to 1 (0.05 means 5%), not {value}.")
        require(
            self.monte_carlo is None or 1 <= self.monte_carlo <= MAX_SAMPLES,
            f"--samples must be from 1 to {MAX_SAMPLES:,}, not {self.monte_carlo}.",
        )
        require(self.seed >= 0, f"--seed must not be negative, and is {self.seed}.")


@dataclass(frozen=True)
class Condition:
    """Holds the temperature and supply at which a chip runs. Calibration uses the defaults.

    Attributes:
        temperature: The temperature in °C.
        supply: The supply voltages V0 and VDD, as a share of their nominal values.
    """

    temperature: float = 27.0
    supply: float = 1.0

    def __post_init__(self) -> None:
        require(
            -55 <= self.temperature <= 150,
            f"--temperature must be from -55 to 150 °C, not {self.temperature}.",
        )
        require(
            0.5 <= self.supply <= 1.5,
            f"--supply must be from 0.5 to 1.5 (0.95 is 5% low), not {self.supply}.",
        )


NOMINAL = Condition()


@dataclass(frozen=True)
class ConditionCoefficients:
    """Holds the temperature and supply coefficients of the cells' current.

    A condition multiplies the current by exp(current_per_celsius · ΔT) · supply^current_per_supply,
    where ΔT is the difference from 27 °C. None means that the coefficient is unknown.
    """

    current_per_celsius: float | None = number(None, "shares per °C", (-0.02, 0.02), -0.1, most=0.1)
    current_per_supply: float | None = number(None, "exponents", (-10, 10), -50, most=50)

    def check_condition(self, condition: Condition) -> None:
        """Refuse a condition that needs a coefficient which the circuit does not give."""
        for flag, key, differs in (
            ("--temperature", "current_per_celsius", condition.temperature != NOMINAL.temperature),
            ("--supply", "current_per_supply", condition.supply != NOMINAL.supply),
        ):
            require(
                getattr(self, key) is not None or not differs,
                f"The circuit does not say how it moves with {flag}. Give it {key} (and the other"
                " keys that end so), as `capminc characterise` does.",
            )

    def drift(self, name: str, condition: Condition) -> float:
        """Return the factor by which a condition multiplies a quantity.

        `name` is the prefix of the quantity's coefficients, such as "current" or "delay".
        """
        per_celsius, per_supply = (
            getattr(self, f"{name}_per_{x}") or 0 for x in ("celsius", "supply")
        )
        warmer = condition.temperature - NOMINAL.temperature
        return math.exp(per_celsius * warmer) * float(condition.supply**per_supply)


def conditions_of(
    temperatures: ArrayLike | None, supplies: ArrayLike | None
) -> tuple[Condition, ...]:
    """Return every combination of a temperature and a supply.

    Each argument may be one number, a list, or None for the nominal value.
    """
    lists = [
        dict.fromkeys(np.ravel(np.asarray(default if given is None else given, float)).tolist())
        for given, default in ((temperatures, NOMINAL.temperature), (supplies, NOMINAL.supply))
    ]
    require(all(lists), "--temperature and --supply each need a number.")
    return tuple(Condition(*pair) for pair in product(*lists))
