"""These records hold the costs of a whole chip. Their field names are the keys in the JSON."""

from dataclasses import astuple, dataclass, fields
from typing import Any, Self

from capmin_compiler.common.records import to_json
from capmin_compiler.costs.counts import LayerCounts
from capmin_compiler.hardware.accelerator import Accelerator


@dataclass(frozen=True)
class ChipEnergy:
    """Holds the energy of one inference on a chip, or of one layer in it, by part and in pJ.

    Attributes:
        neurons: The arrays and their neurons or, in a digital design, the XNORs and adder trees.
        rows: Driving the arrays' input rows.
        sums: Adding up the tiles and applying the thresholds.
        weights: Loading weights from their memory into the fabric.
        buffers: Writing and reading activations and unfinished sums.
        digital_layers: The multiply-adds of the layers that stay digital.
        leakage: The leakage of all stored bits while the inference runs.
    """

    neurons: float = 0.0
    rows: float = 0.0
    sums: float = 0.0
    weights: float = 0.0
    buffers: float = 0.0
    digital_layers: float = 0.0
    leakage: float = 0.0

    def __add__(self, other: Self) -> Self:
        return type(self)(*map(sum, zip(astuple(self), astuple(other), strict=True)))

    @property
    def total(self) -> float:
        return float(sum(astuple(self)))


@dataclass(frozen=True)
class ChipArea:
    """Holds the area of a chip by part, in mm².

    Attributes:
        arrays: The cells, each with its stored bit and its share of a neuron or an adder tree.
        weights: The memory of the weights that are not resident in a fabric.
        buffers: The memory of the activations and unfinished sums.
        digital_layers: The gates of the layers that stay digital.
    """

    arrays: float
    weights: float
    buffers: float
    digital_layers: float

    @property
    def total(self) -> float:
        return float(sum(astuple(self)))


CHIP_PARTS = tuple(part.name for part in fields(ChipEnergy))


@dataclass(frozen=True)
class LayerShare:
    """Holds one layer's share of an inference. Both figures are None if the chip has no total."""

    energy_breakdown_pj: ChipEnergy | None = None
    latency_us: float | None = None

    @property
    def energy_pj(self) -> float | None:
        return self.energy_breakdown_pj.total if self.energy_breakdown_pj else None

    def to_json(self) -> dict[str, Any]:
        return {"energy_pj": self.energy_pj, **to_json(self)}


@dataclass(frozen=True)
class ChipFigures:
    """Holds the results of one design on a chip. They are None if the chip has no total.

    Attributes:
        area_mm2: The area of the whole chip.
        cycles: The clock cycles of one inference. A batch takes `batch` times as many.
        latency_us: The time of those cycles.
        inferences_per_s: The throughput. Layers run one after another, also on a resident chip.
        energy_per_inference_pj: The sum of `energy_breakdown_pj`.
        tops_per_w: The efficiency, at two operations for each multiply-add of any layer.
        utilisation: The share of the working fabric's cells that hold a weight while it computes.
        low_supply_energy_per_inference_pj: The energy if all logic runs at the circuit's
            `low_supply_v`. Neurons, memories and the wires to the memories keep their supply.
        low_supply_latency_us: The time at that supply.
    """

    area_mm2: float | None = None
    area_breakdown_mm2: ChipArea | None = None
    cycles: float | None = None
    latency_us: float | None = None
    inferences_per_s: float | None = None
    energy_per_inference_pj: float | None = None
    energy_breakdown_pj: ChipEnergy | None = None
    tops_per_w: float | None = None
    utilisation: float | None = None
    low_supply_energy_per_inference_pj: float | None = None
    low_supply_latency_us: float | None = None


@dataclass(frozen=True)
class ChipCosts:
    """Holds the costs of a design on an accelerator, beside those of two digital designs.

    Attributes:
        accelerator: The chip.
        own: The design's figures.
        exact: Those of logic that computes every sum exactly.
        sign_only: Those of logic that gives only a tile's sign wherever the design reads one bit.
            It is None if the design does so nowhere.
        counts: The counts of each analog layer, or None where its size is not known.
        layers: Each analog layer's share of `own`.
        skipped: Each digital layer's share.
        neurons: The number of neurons on the chip.
        unused_neurons: How many of them no layer uses.
        no_total_because: Why the design has no figures, as a clause, or None if it has them.
    """

    accelerator: Accelerator
    own: ChipFigures
    exact: ChipFigures
    sign_only: ChipFigures | None
    counts: tuple[LayerCounts | None, ...]
    layers: tuple[LayerShare, ...]
    skipped: tuple[LayerShare, ...]
    neurons: int
    unused_neurons: int
    no_total_because: str | None = None

    @property
    def designs(self) -> dict[str, ChipFigures]:
        """Return the figures of each design that has a total, by its name in reports."""
        found = {
            "this design": self.own,
            "exact logic": self.exact,
            "sign-only logic": self.sign_only,
        }
        return {name: one for name, one in found.items() if one and one.energy_per_inference_pj}

    def to_json(self) -> dict[str, Any]:
        """Return what stands under `accelerator` in the JSON output."""
        return {
            **to_json(self.accelerator),
            **to_json(self.own),
            "neurons": self.neurons,
            "unused_neurons": self.unused_neurons,
            "no_total_because": self.no_total_because,
            "digital": {"exact": to_json(self.exact), "sign_only": to_json(self.sign_only)},
        }
