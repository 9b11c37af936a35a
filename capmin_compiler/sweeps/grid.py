"""Defines the settings of a sweep, and expands them into points: one design to measure each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

from capmin_compiler.common.keywords import names_of, pick
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.methods.axes import SweepAxes
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import METHODS, DesignTarget, Method
from capmin_compiler.ops.errors import require
from capmin_compiler.options import CompileOptions, Scenario, SearchOptions
from capmin_compiler.passes.options import LoweringOptions

_DEFAULT_REPEATS = 3


@dataclass(frozen=True)
class Grid:
    """Holds the settings of a sweep, and lists the designs that it will measure.

    Each such design is called a point of the sweep.

    Attributes:
        axes: The values that are swept.
        lowering: How every point is lowered. Its array size comes from the axes.
        search: How many training samples the designs are made on.
        scenario: How every point is tested.
        limit: The most test samples to score.
    """

    axes: SweepAxes
    lowering: LoweringOptions
    search: SearchOptions
    scenario: Scenario
    limit: int | None = None

    @staticmethod
    def keywords() -> list[str]:
        """Return the names under which `sweep` takes these settings."""
        return [*names_of(SweepAxes, LoweringOptions, Scenario), "calibration_samples", "limit"]

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> Self:
        """Build the grid from a caller's keywords. Without `methods`, all are swept."""
        axes = pick(SweepAxes, given)
        known = tuple(name for name in METHODS if name != Exact.name)
        for name in axes.methods or ():
            require(name in known, f"methods must be one of {', '.join(known)}, not {name!r}.")
        limit = given.get("limit")
        require(
            limit is None or isinstance(limit, Integral), f"limit must be a number, not {limit!r}."
        )
        return cls(
            axes=replace(axes, methods=known) if axes.methods is None else axes,
            lowering=pick(LoweringOptions, {**given, "array_size": axes.array_size[0]}),
            search=pick(SearchOptions, given),
            scenario=pick(Scenario, {"repeats": _DEFAULT_REPEATS, **given}),
            limit=None if limit is None else int(limit),
        )

    def stored_form(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the flat dict that a study stores, from each group's plain values."""
        flat: dict[str, Any] = values["lowering"] | values["axes"] | values["scenario"]
        return flat | {"calibration_samples": self.search.design_samples, "limit": self.limit}

    def options(self, method: Method, array_size: int, circuit: NeuronCircuit) -> CompileOptions:
        """Return the options with which `compile` would make one point's design."""
        lowering = replace(self.lowering, array_size=array_size)
        options = CompileOptions(method, lowering, self.search, Scenario(seed=self.scenario.seed))
        return options.with_defaults(circuit)

    def points(
        self, circuit: NeuronCircuit, earlier: Sequence["Grid"] = ()
    ) -> list[CompileOptions]:
        """Return the points by array size. Each size begins with the exact model.

        Within a size they are ordered by drive and σ, with the tuned methods last. The points of
        `earlier` grids come before the new ones of their size.
        """
        found = [point for grid in earlier for point in grid.points(circuit)]
        for size in self.axes.array_size:
            target = DesignTarget(circuit, size, self.scenario.seed)
            methods = [
                one for kind in self._kinds(circuit) for one in kind.sweep_points(self.axes, target)
            ]
            points = [self.options(one, size, circuit) for one in sorted(methods, key=self._place)]
            for point in points:
                point.check(circuit)
            found += [self.options(Exact(), size, circuit), *points]
        sizes = [point.array_size for point in found]
        return sorted(dict.fromkeys(found), key=lambda point: sizes.index(point.array_size))

    def _kinds(self, circuit: NeuronCircuit) -> list[type[Method]]:
        """Return the chosen methods that apply to the neuron, or all of them if none does."""
        kinds = [kind for name, kind in METHODS.items() if name in (self.axes.methods or ())]
        return [kind for kind in kinds if kind.applies_to(circuit)] or kinds

    def _place(self, method: Method) -> tuple[int, int]:
        """Return a method's sort key: the index of its drive, then of its σ. Tuned is last."""
        axes = self.axes
        if method.tuned or method.chosen_drive not in axes.drive:
            return len(axes.drive), 0
        return axes.drive.index(method.chosen_drive), axes.sigma.index(method.sigma)
