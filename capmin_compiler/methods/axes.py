"""The lists of a sweep, from which each method makes its points."""

from dataclasses import dataclass
from typing import Literal

from capmin_compiler.hardware.neuron_circuit import Drive
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class SweepAxes:
    """Holds the values that a sweep tries for each parameter of the methods.

    The defaults are the paper's grid, with co-design beside it. With None for `methods`, `levels`
    or `merges`, the sweep tries all methods, or the paper's range.
    """

    methods: tuple[str, ...] | None = None
    levels: tuple[int, ...] | None = None
    merge_from: int = 16
    merges: tuple[int, ...] | None = None
    sigma: tuple[float, ...] = (0.0, 0.05)
    array_size: tuple[int, ...] = (32,)
    drive: tuple[Drive, ...] = ("paper",)
    charge_cycles: tuple[float, ...] = (2.5, 6.5, 13.5)
    offset_sigma: tuple[float, ...] = (0.02, 0.05)
    ranges: Literal["per-layer", "global"] = "per-layer"

    def __post_init__(self) -> None:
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
