"""Holds the result of a comparison of designs, and formats it as a table."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from capmin_compiler.common.records import to_json
from capmin_compiler.common.text import TITLES, in_thousands, percent, quantity
from capmin_compiler.options import Measure
from capmin_compiler.reports.columns import Table


@dataclass(frozen=True)
class ComparedDesign:
    """Holds one row of a comparison. Figures that are not known are None.

    Attributes:
        name: The design's file name, or the name of a digital design.
        kind: "analog" for a given design, and "exact" or "sign_only" for digital logic.
        method: How the design reads its tiles, in a few words.
        accuracy: Its mean accuracy over the repeats, as a fraction.
        accuracy_worst: That of the worst repeat.
        energy_per_inference_pj: The energy of an inference.
        latency_us: Its time, on an accelerator.
        area_mm2: The area of that accelerator.
        logic_for: For sign-only logic, the name of the design whose network it computes.
    """

    name: str
    kind: Literal["analog", "exact", "sign_only"]
    method: str
    accuracy: float | None
    accuracy_worst: float | None
    energy_per_inference_pj: float | None
    latency_us: float | None = None
    area_mm2: float | None = None
    logic_for: str | None = None


@dataclass(frozen=True)
class Comparison:
    """Holds what `compare_designs` found.

    Attributes:
        designs: The given designs in their order, and then the digital ones.
        samples: The number of test samples.
        measure: Whether the accuracies are shares of right classes, or R².
        notes: Sentences that say how the figures were measured.
        files: The files that were written.
    """

    designs: tuple[ComparedDesign, ...]
    samples: int
    measure: Measure
    notes: tuple[str, ...]
    files: tuple[Path, ...] = ()

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc inspect --json` prints for several files."""
        found = {"designs": to_json(self.designs), "samples": self.samples}
        return found | {"measure": self.measure, "notes": list(self.notes)}

    def table(self) -> Table:
        """Return the designs as a table. Columns in which nothing is known are left out."""
        header = ["design", TITLES[self.measure].replace("Acc", "acc"), "worst"]
        header += ["energy", "time", "area"]
        rows = [
            [
                one.name,
                percent(one.accuracy),
                percent(one.accuracy_worst),
                quantity(in_thousands(one.energy_per_inference_pj), "nJ"),
                quantity(one.latency_us, "µs"),
                quantity(one.area_mm2, "mm²"),
            ]
            for one in self.designs
        ]
        shown = [i for i in range(len(header)) if any(row[i] != "-" for row in rows)]
        header, *rows = ([row[i] for i in shown] for row in (header, *rows))
        return Table(f"One inference of each design, on {self.samples:,} samples", header, rows)
