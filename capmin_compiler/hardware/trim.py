"""Models a neuron's trim: a digital setting that scales its capacitor or its reference voltage."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from capmin_compiler.hardware.keys import SMALLEST, within
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class TrimKeys:
    """Holds the circuit keys that describe a trim. All are None if the neuron has no trim.

    Attributes:
        trim: The part that the trim scales.
        trim_range: The largest relative change, where 0.3 means ±30%.
        trim_bits: The width of the setting.
    """

    trim: Literal["capacitor", "reference"] | None = None
    trim_range: float | None = None
    trim_bits: int | None = None

    def check_trim(self) -> None:
        """Refuse a trim whose keys are incomplete or out of range."""
        require(
            (self.trim, self.trim_range, self.trim_bits) == (None, None, None)
            or (
                self.trim in ("capacitor", "reference")
                and within(self.trim_range, SMALLEST, 0.95)
                and within(self.trim_bits, 1, 12, whole=True)
            ),
            'A trim needs three keys: trim = "capacitor" or "reference", a trim_range of up to 0.95'
            " (0.3 means ±30%), and trim_bits from 1 to 12. Mend or add them.",
        )

    @property
    def trim_settings(self) -> range:
        """Return the possible settings. Setting 0 changes nothing, and always exists."""
        half = 2 ** (self.trim_bits - 1) if self.trim_bits else 0
        return range(-half, max(half, 1))

    def trimmed(self, settings: ArrayLike) -> Numbers:
        """Return the factor by which each setting multiplies the capacitor or the reference."""
        step = (self.trim_range or 0) / max(1, -self.trim_settings.start)
        return np.asarray(1 + step * np.asarray(settings, np.float64))

    @property
    def largest_trim(self) -> float:
        """Return the factor of the highest setting."""
        return float(self.trimmed(self.trim_settings[-1]))
