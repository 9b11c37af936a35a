"""What varies, by when it is drawn. A kind of neuron inherits the groups that apply to it.

Every kind has the faults of single cells, in faults.py.
"""

from dataclasses import dataclass

from capmin_compiler.hardware.keys import LARGEST, number, share
from capmin_compiler.ops.errors import require

MAX_SAMPLES = 1_000_000


@dataclass(frozen=True)
class ChipErrors:
    """Relative deviations that all of a chip's neurons share."""

    chip_current_sigma: float = share("chip")
    chip_capacitance_sigma: float = share("chip")


@dataclass(frozen=True)
class NeuronErrors:
    """Mismatch: of one cell's current, and the comparator's offset."""

    cell_sigma: float = share("neuron")
    comparator_sigma_mv: float = number(0.0, "millivolts", (0.1, LARGEST), drawn="neuron")


@dataclass(frozen=True)
class ReadErrors:
    """Which cells conduct changes from read to read, so a part of their mismatch is noise."""

    pattern_sigma: float = share("read")


@dataclass(frozen=True)
class Spread:
    """The paper's variation, which belongs to a design and not to its circuit.

    The array's current is multiplied by 1 + sigma·N(0, 1), and the offset likewise. P_map is in
    closed form, or counted from `monte_carlo` samples a level.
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
    """Where a chip runs: °C, and the share of V0 and VDD. It is calibrated at the defaults."""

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
