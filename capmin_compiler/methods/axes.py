"""Defines the parameter lists of a sweep, from which each method builds the designs to measure."""

from dataclasses import dataclass
from typing import Literal

from capmin_compiler.hardware.neuron_circuit import Drive
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class SweepAxes:
    """Holds the values that a sweep tries for each parameter of the methods.

    The defaults are the paper's grid, plus some co-designs.

    Attributes:
        methods: The names of the methods. None tries all.
        levels: CapMin's numbers k of kept levels. None takes the paper's range.
        merge_from: The k from which CapMin-V starts.
        merges: CapMin-V's numbers of merges. None takes the paper's range.
        sigma: The relative standard deviations of the array's current.
        array_size: The numbers of cells in an array.
        drive: The ways in which CapMin and CapMin-V turn kept levels into currents.
        charge_cycles: Co-design's values of T, each of which fixes a capacitor.
        offset_sigma: The relative standard deviations of co-design's offset current.
        ranges: Whether each layer keeps its own levels, or all layers keep the same.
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
