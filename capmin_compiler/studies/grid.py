"""The points of a sweep: the exact model, and what each method asks for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.methods.axes import Axes
from capmin_compiler.methods.exact import Exact
from capmin_compiler.methods.method import METHODS, OF_ANY_METHOD, Method
from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class Grid(Axes):
    def __post_init__(self) -> None:
        super().__post_init__()
        known = tuple(name for name in METHODS if name != Exact.method)
        if self.methods is None:
            object.__setattr__(self, "methods", known)
        for name in self.methods or ():
            require(name in known, f"methods must be one of {', '.join(known)}, not {name!r}.")

    def _shared(self, array_size: int) -> dict[str, Any]:
        return {"array_size": array_size} | {name: getattr(self, name) for name in OF_ANY_METHOD}

    def exact(self, array_size: int, circuit: NeuronCircuit) -> Exact:
        return Exact(**self._shared(array_size)).on(circuit)

    def points(self, circuit: NeuronCircuit, earlier: Sequence["Grid"] = ()) -> list[Method]:
        """By array size; within one, by drive and sigma, and the tuned methods last.

        The points of `earlier` grids come before the new ones of their size.
        """
        found = [point for grid in earlier for point in grid.points(circuit)]
        for size in self.array_size:
            points = [
                x.on(circuit)
                for kind in self._kinds(circuit)
                for x in kind.points(self, self._shared(size), circuit)
            ]
            for point in points:
                point.check(circuit)
            found += [self.exact(size, circuit), *sorted(points, key=self._place)]
        sizes = [point.array_size for point in found]
        return sorted(dict.fromkeys(found), key=lambda point: sizes.index(point.array_size))

    def _kinds(self, circuit: NeuronCircuit) -> list[type[Method]]:
        """Of several methods, a neuron that times no spikes takes those that apply to it."""
        kinds = [kind for name, kind in METHODS.items() if name in (self.methods or ())]
        if isinstance(circuit, ThresholdCircuit):
            return kinds
        return [kind for kind in kinds if kind.tuned] or kinds

    def _place(self, point: Method) -> tuple[int, int]:
        if point.tuned or point.chosen_drive not in self.drive:
            return len(self.drive), 0
        return self.drive.index(point.chosen_drive), self.sigma.index(point.sigma)
