"""This module hands a model's layers to the cost model."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from capmin_compiler.costs.chip import PlacedLayer, chip_costs
from capmin_compiler.costs.energy import LayerWork, PlaneWork
from capmin_compiler.costs.summary import Costs, costs_of, sizing_of
from capmin_compiler.hardware.logic import RANDOM_ACTIVITY
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.model.design import Design
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.runtime.tables import ReadTables


def work_of(layer: AnalogLayer, design: Design) -> LayerWork:
    """Return the work that an analog layer does in one inference."""
    histogram = np.array(layer.histogram)
    work = LayerWork(layer.setup, histogram, layer.channels, layer.tiles, layer.positions)
    if not (design.circuit.has_logic or design.accelerator):
        return work
    tables = ReadTables.of(layer.readout)
    return replace(
        work,
        readings=len(np.unique(tables.codes)),
        value_bits=tables.value_bits,
        activity=RANDOM_ACTIVITY if layer.activity is None else layer.activity,
        filled=layer.filled,
        active=layer.active_shares,
    )


def _plane_work(layer: AnalogLayer, siblings: Sequence[AnalogLayer]) -> PlaneWork:
    """Return how a bit plane joins its `siblings`, which are all the planes of its source layer."""
    assert layer.plane is not None
    planes = [one.plane for one in siblings if one.plane]
    inputs = 1 + max(plane.input_plane for plane in planes)
    weights = 1 + max(plane.weight_plane for plane in planes)
    scales = np.abs([one.scale for one in siblings])
    with np.errstate(all="ignore"):
        shifts = np.log2(scales / scales.max(axis=0))
    shifts = shifts[np.isfinite(shifts)]
    one_table = all(np.ptp(x.readout.values) == np.ptp(layer.readout.values) for x in siblings)
    only_shifted = np.allclose(shifts, np.rint(shifts), rtol=0, atol=1e-4)
    only_shifted &= one_table or len(layer.readout.values) > 2
    where = layer.plane.input_plane, layer.plane.weight_plane
    return PlaneWork(*where, inputs, inputs + weights - 1, only_shifted)


def unknown_work(layers: Sequence[AnalogLayer], design: Design) -> str | None:
    """Return a clause that names the layers whose work is not known, or None if there are none."""
    if unsized := [repr(layer.name) for layer in layers if not layer.positions]:
        return f"the size of {', '.join(unsized)} is not known. Fix the shapes, or give --data"
    if not (design.circuit.has_logic or design.accelerator):
        return None
    if unpriced := [
        f"the {x.op_type} {x.name!r}" for x in (*design.skipped, *design.split) if not x.work
    ]:
        return (
            f"the work of {', '.join(unpriced)} cannot be counted. That takes a convolution, a"
            " matrix product or a recurrent layer of fixed size, outside any loop"
        )
    if design.accelerator and not all(x.work and x.work.outputs for x in design.skipped):
        return "the file does not give the sizes of its digital layers. Compile the source again"
    return None


def _input_elements(layer: AnalogLayer) -> int:
    """Return the size of a layer's input. If it was not recorded, the strides give an estimate."""
    channels = layer.reduction_length // layer.window.taps * layer.groups
    return layer.inputs or (layer.positions or 0) * channels * math.prod(layer.window.strides)


def costs_of_model(layers: Sequence[AnalogLayer], design: Design) -> Costs:
    """Return the costs of a model's computation and, if it has an accelerator, of its chip."""
    planes = defaultdict[str, list[AnalogLayer]](list)
    for layer in layers:
        planes[layer.source] += [layer] * bool(layer.plane)
    works = [
        replace(work_of(x, design), plane=_plane_work(x, planes[x.source]) if x.plane else None)
        for x in layers
    ]
    split = [layer.work for layer in design.split if planes.get(layer.name)]
    digital = [layer.work for layer in design.skipped]
    size = design.options.array_size
    costs = costs_of(works, digital, design.circuit, size, split)
    if not (design.accelerator and layers):
        return costs
    placed = [
        PlacedLayer(work, Placement(design.accelerator, layer), _input_elements(layer))
        for work, layer in zip(works, layers, strict=True)
    ]
    sizing = sizing_of(works, design.circuit, size)
    chip = chip_costs(placed, digital, design.circuit, sizing, unknown_work(layers, design), split)
    return replace(costs, chip=chip)
