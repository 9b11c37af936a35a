"""The settings of a sweep, from which each method makes its points."""

from dataclasses import dataclass
from typing import Literal

from capmin_compiler.hardware.errors import Condition, conditions_of
from capmin_compiler.ops.draws import Variation
from capmin_compiler.ops.errors import require

Drive = Literal["paper", "offset", "direct"]

PROFILE_SAMPLES = 20_000


@dataclass(frozen=True)
class Axes:
    """The defaults are the paper's grid, with co-design beside it. No `methods` means all."""

    methods: tuple[str, ...] | None = None
    levels: tuple[int, ...] | None = None
    merge_from: int = 16
    merges: tuple[int, ...] | None = None
    sigma: tuple[float, ...] = (0.0, 0.05)
    array_size: tuple[int, ...] = (32,)
    drive: tuple[Drive, ...] = ("paper",)
    charge_cycles: tuple[float, ...] = (2.5, 6.5, 13.5)
    offset_sigma: tuple[float, ...] = (0.02, 0.05)
    repeats: int = 3
    variation: Variation = "read"
    ranges: Literal["per-layer", "global"] = "per-layer"
    calibration_samples: int = PROFILE_SAMPLES
    limit: int | None = None
    exclude: tuple[str, ...] = ()
    parity: bool = True
    seed: int = 0
    binary_input: bool | tuple[str, ...] = False
    batch_axis: int | None = None
    calibrate: bool = False
    alternate: bool | None = None
    temperature: tuple[float, ...] | None = None
    supply: tuple[float, ...] | None = None

    @property
    def conditions(self) -> tuple[Condition, ...]:
        return conditions_of(self.temperature, self.supply)

    def __post_init__(self) -> None:
        require(self.repeats >= 1, f"--repeats must be at least 1, not {self.repeats}.")
        require(
            self.array_size and self.sigma and self.drive,
            "--array-size, --sigma and --drive each need a value.",
        )
        for merges in self.merges or ():
            require(
                0 <= merges <= self.merge_from - 2,
                f"--merges must be from 0 to {self.merge_from - 2} when merging from"
                f" {self.merge_from} levels, not {merges}.",
            )
