"""The settings of a compilation. docs/commands.md explains each."""

import re
from dataclasses import dataclass
from typing import Any, Literal

from capmin_compiler.common.records import parse
from capmin_compiler.hardware.neuron import Spread
from capmin_compiler.methods.capmin import Drive
from capmin_compiler.ops.errors import OptionError, require
from capmin_compiler.ops.limits import MAX_ARRAY_SIZE, MIN_ARRAY_SIZE

Method = Literal["capmin", "capmin-v", "codesign", "exact"]

DEFAULT_LEVELS = 14
DEFAULT_MERGES = 2
CALIBRATION_SAMPLES = 20_000

# Option: the methods that it applies to.
_METHODS = {
    "levels": ("capmin", "capmin-v"),
    "clip": ("capmin", "capmin-v"),
    "merges": ("capmin-v",),
    "budget": ("capmin", "capmin-v", "codesign"),
    "charge_cycles": ("codesign",),
}
_EXCLUSIVE = (
    ("clip", "levels"),
    ("budget", "levels"),
    ("budget", "clip"),
    ("budget", "charge_cycles"),
)


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


@dataclass(frozen=True)
class Options:
    """None stands for a default that depends on the other settings."""

    array_size: int = 32
    method: Method = "capmin"
    levels: int | None = None
    ranges: Literal["per-layer", "global"] = "per-layer"
    clip: tuple[int, int] | None = None
    sigma: float = 0.0
    offset_sigma: float = 0.0
    monte_carlo: int | None = None
    merges: int | None = None
    drive: Drive | None = None
    budget: float | None = None
    charge_cycles: float | None = None
    calibration_samples: int = CALIBRATION_SAMPLES
    exclude: tuple[str, ...] = ()
    parity: bool = True
    seed: int = 0

    @classmethod
    def of(cls, **settings: Any) -> "Options":
        """From a caller's keywords, which may spell `clip` as "LO:HI" and `exclude` as one name."""
        if isinstance(clip := settings.get("clip"), str):
            if not (found := re.fullmatch(r"\s*(-?\d{1,9})\s*:\s*(-?\d{1,9})\s*", clip)):
                raise OptionError(f"--clip must be two levels such as 9:22, not {clip!r}.")
            settings["clip"] = (int(found[1]), int(found[2]))
        if isinstance(settings.get("exclude"), str):
            settings["exclude"] = [settings["exclude"]]
        return parse(cls, settings)

    def __post_init__(self) -> None:
        self._check_ranges()
        for name, methods in _METHODS.items():
            require(
                getattr(self, name) is None or self.method in methods,
                f"{_flag(name)} does not apply to --method {self.method}. Leave it out, or use"
                f" --method {methods[0]}.",
            )
        for first, second in _EXCLUSIVE:
            require(
                getattr(self, first) is None or getattr(self, second) is None,
                f"{_flag(first)} already decides what {_flag(second)} sets. Give one of them.",
            )
        require(
            self.method != "capmin-v" or self.sigma > 0 or self.offset_sigma > 0,
            "--method capmin-v merges the spike times that variation confuses. Add --sigma, such"
            " as 0.05.",
        )
        require(
            self.method != "codesign"
            or (self.drive in (None, "offset") and self.ranges == "per-layer"),
            "--method codesign gives each layer an offset of its own. Leave out --drive and"
            " --ranges.",
        )
        require(
            not self.spread.offset_sigma or self.chosen_drive == "offset",
            "--offset-sigma needs an offset source. Add --drive offset or --method codesign.",
        )

    def _check_ranges(self) -> None:
        a = self.array_size
        require(
            MIN_ARRAY_SIZE <= a <= MAX_ARRAY_SIZE,
            f"--array-size must be from {MIN_ARRAY_SIZE} to {MAX_ARRAY_SIZE}, not {a}.",
        )
        require(
            self.levels is None or 2 <= self.levels <= a + 1,
            f"--levels must be from 2 to {a + 1} for an array of {a}, not {self.levels}.",
        )
        low, high = self.clip or (0, a)
        require(
            0 <= low < high <= a,
            f"--clip needs 0 <= LO < HI <= {a} for an array of {a}, not {low}:{high}.",
        )
        require(
            self.merges is None or self.merges >= 0,
            f"--merges must not be negative, and is {self.merges}.",
        )
        require(
            self.budget is None or 0 <= self.budget <= 100,
            f"--budget must be from 0 to 100 points of accuracy, not {self.budget}.",
        )
        require(
            self.charge_cycles is None or 0.1 <= self.charge_cycles <= 1e7,
            f"--charge-cycles must be from 0.1 to 10,000,000, not {self.charge_cycles}.",
        )
        require(
            self.calibration_samples >= 1,
            f"--calibration-samples must be at least 1, not {self.calibration_samples}.",
        )

    @property
    def spread(self) -> Spread:
        return Spread(self.sigma, self.offset_sigma, self.monte_carlo, self.seed)

    @property
    def chosen_drive(self) -> Drive:
        return self.drive or ("offset" if self.method == "codesign" else "paper")

    @property
    def chosen_levels(self) -> int:
        if self.method == "exact":
            return self.array_size + 1
        if self.clip:
            return self.clip[1] - self.clip[0] + 1
        return self.levels or min(DEFAULT_LEVELS, self.array_size)

    @property
    def chosen_merges(self) -> int:
        return (
            0
            if self.method != "capmin-v"
            else DEFAULT_MERGES
            if self.merges is None
            else self.merges
        )
