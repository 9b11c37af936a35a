"""Builds the self-contained HTML page of `capminc inspect --html`, and its figures."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from capmin_compiler.common.files import check_output, write_file
from capmin_compiler.hardware.levels import Numbers
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.hardware.neurons.threshold_setup import ThresholdSetup
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.model.description import LayerDescription
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.readout import DRAWS
from capmin_compiler.reports.chip_plots import energy_and_area, placement_figure
from capmin_compiler.reports.drawing import draw
from capmin_compiler.reports.energy import stacked_bars
from capmin_compiler.reports.notes import PRIOR, conclusions, notes
from capmin_compiler.reports.pages import (
    BLUE,
    GREY,
    ORANGE,
    data_url,
    figure_bytes,
    new_figure,
    render,
)
from capmin_compiler.reports.tables import breakdowns, level_table, summary_tables
from capmin_compiler.simulation.attribution import Attribution
from capmin_compiler.simulation.population import ChipPopulation

_CHIPS = _NEURONS = 8
_MAX_CURVES = 33
_MAX_CLOCK_EDGES = 120


def _histogram(axes: Any, layer: LayerDescription) -> None:
    """Plot how often each level occurs in a layer.

    The clipped levels are grey, unless the layer's readout gives only one bit.
    """
    shares = np.array(layer.histogram)
    (low, high) = layer.clip
    edges = np.arange(len(shares) + 1) - 0.5
    axes.set(xlabel="level", ylabel="share of the reads")
    if layer.readings == 2:
        axes.stairs(shares, edges, fill=True, color=BLUE)
        return
    axes.stairs(shares, edges, fill=True, color=GREY, label="clipped")
    axes.stairs(
        shares[low : high + 1],
        edges[low : high + 2],
        fill=True,
        color=BLUE,
        label=f"kept, {low}:{high}",
    )
    axes.legend(frameon=False, fontsize=8, loc="upper left")


def _p_map(axes: Any, layer: LayerDescription) -> None:
    """Plot a layer's P_map: the probability of each reading, for each level."""
    image = axes.imshow(
        layer.p_map,
        origin="lower",
        aspect="auto",
        cmap="Blues",
        vmin=0,
        vmax=1,
        interpolation="none",
    )
    ticks = range(0, len(layer.values), -(-len(layer.values) // 7))
    axes.set_xticks(ticks, [f"{layer.values[tick]:.3g}" for tick in ticks])
    axes.set(xlabel="value read", ylabel="level", title="P_map")
    axes.figure.colorbar(image, ax=axes)


def _charging(
    axes: Any, setup: NeuronSetup | None, circuit: NeuronCircuit, latency_ns: float | None
) -> None:
    """Plot each level's membrane voltage over time, and the clock edge that latches its spike.

    If the design has no timed threshold neuron, as with a user's own table, show a note instead.
    """
    if not (
        latency_ns and isinstance(setup, ThresholdSetup) and isinstance(circuit, ThresholdCircuit)
    ):
        axes.text(0.5, 0.5, "A table says nothing\nof the capacitor.", ha="center", va="center")
        axes.set_axis_off()
        return
    stop = latency_ns * circuit.clock_ghz + 1
    times = np.linspace(0, np.sqrt(stop), 60) ** 2
    crossings = np.unique(setup.crossings[np.isfinite(setup.crossings)])
    crossings = crossings[:: -(-len(crossings) // _MAX_CURVES) or 1]
    if stop <= _MAX_CLOCK_EDGES:
        axes.vlines(np.arange(1, stop), 0, circuit.v0_v, color="#e3e7ec", linewidth=0.7)
    named = {0, len(crossings) // 2, len(crossings) - 1}
    for index, crossing in enumerate(crossings):
        volts = circuit.v0_v * (
            1 - (1 - circuit.vth_v / circuit.v0_v) ** (times / (crossing - setup.delay_cycles))
        )
        label = (
            f"level {np.flatnonzero(setup.crossings == crossing)[-1]}" if index in named else None
        )
        colour = colormaps["viridis"](index / len(crossings))
        axes.plot(times, volts, color=colour, linewidth=0.9, label=label)
    axes.axhline(circuit.vth_v, color="black", linewidth=1, label="Vth")
    heights = np.full(len(crossings), circuit.vth_v)
    axes.plot(np.floor(crossings) + 1, heights, "o", color="black", markersize=3, label="latched")
    axes.legend(fontsize=7, loc="lower right", framealpha=0.85, edgecolor="none")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlim=(0, stop),
        ylim=(0, 1.5 * circuit.vth_v),
        xlabel="clock cycles",
        ylabel="volts",
        title="Charging",
    )


def _one_bit(axes: Any, layer: LayerDescription, chips: Sequence[Numbers]) -> None:
    """Plot the probability that a one-bit readout gives 1, for each level.

    `chips` has one array for each simulated chip. It holds the probability of the higher of the two
    values, indexed by [neuron, row of the P_map].
    """
    for number, probabilities in enumerate(chips):
        levels = np.arange(probabilities.shape[1]) / (
            1 + (probabilities.shape[1] > len(layer.histogram))
        )
        lines = axes.plot(levels, probabilities.T, color=ORANGE, linewidth=0.6, alpha=0.35)
        lines[0].set_label(None if number else f"neurons of {len(chips)} chips")
    higher = np.array(layer.values) > (min(layer.values) + max(layer.values)) / 2
    axes.plot(np.array(layer.p_map) @ higher, "k.-", linewidth=1, label="as designed")
    axes.set(ylabel="chance of a 1", title="One bit")
    axes.legend(frameon=False, fontsize=8, loc="upper left")


def _probabilities_on_chips(model: LoweredModel) -> list[list[Numbers]]:
    """Return the probability of reading a 1 on a few calibrated chips, by layer and chip.

    A layer's list is empty if it reads more than one bit, or if all chips are alike.
    """
    population = ChipPopulation(model).calibrated()
    found = [list[Numbers]() for _ in model.layers]
    if not (population.has_chips and any(len(x.readout.values) == 2 for x in model.layers)):
        return found
    for seed in range(_CHIPS):
        for layer, own in zip(population.draw(seed)[0][0].layers, found, strict=True):
            if len(layer.readout.values) == 2:
                cumulative = (layer.neurons or layer.readout).cumulative
                own.append(
                    1 - cumulative.reshape(-1, *cumulative.shape[-2:])[:_NEURONS, :, 0] / DRAWS
                )
    return found


def _figures(model: LoweredModel, indices: Sequence[int]) -> Iterator[Figure]:
    """Yield one figure for each of these layers, with its histogram and its readout."""
    description = model.description()
    chips = _probabilities_on_chips(model)
    design = model.design
    for index in indices:
        layer = description.layers[index]
        one_bit = layer.readings == 2
        figure, panels = new_figure(1, 2, width=10.8, height=2.1) if one_bit else new_figure(3)
        # Fixed margins: an automatic layout draws every figure twice, and there is one per layer.
        figure.set_layout_engine(None)
        figure.subplots_adjust(left=0.07, right=0.99, bottom=0.16, top=0.9, wspace=0.3, hspace=0.45)
        if one_bit:
            above, levels = panels
            above.sharex(levels)
            _one_bit(above, layer, chips[index])
        else:
            levels, middle, right = panels
            _p_map(middle, layer)
            _charging(right, model.layers[index].setup, design.circuit, model.costs.latency_ns)
        _histogram(levels, layer)
        levels.set_title("Histogram" if design.calibration_samples else "Histogram (assumed)")
        yield figure


def plot_layer(lowered: LoweredModel | ModelSource, layer: str) -> Figure:
    """Return a figure of a layer's histogram and readout, as `inspect --html` draws it."""
    model = LoweredModel.of(lowered)
    return next(_figures(model, model.layer_indices(layer)))


def plot_energy(lowered: LoweredModel | ModelSource) -> Figure:
    """Return a figure of the energy of one inference, split into its parts.

    It shows the design beside the same network built from XNORs and adders. With an accelerator it
    shows the whole chip, and its area too. Without one it shows the computation alone.
    """
    model = LoweredModel.of(lowered)
    if model.costs.chip and model.costs.chip.designs:
        return energy_and_area(model.costs.chip)
    require(
        bars := breakdowns(model.costs, model.design.circuit.times_spikes),
        f"{model.name}: an inference has no total. Compile a model of fixed shapes with a circuit"
        " that prices logic, such as sky130.",
    )
    figure, (axes,) = new_figure(1, width=9.0)
    stacked_bars(axes, bars)
    return figure


def export_figures(
    model: LoweredModel, indices: Sequence[int], folder: Path, inputs: Sequence[Path]
) -> list[Path]:
    """Write each chosen layer's figure to `folder` as SVG and PDF, and return the paths.

    A path that is one of the `inputs` is refused.
    """
    written = []
    for index, figure in zip(indices, _figures(model, indices), strict=True):
        for form in ("svg", "pdf"):
            check_output(path := folder / f"layer-{index}.{form}", inputs)
            write_file(path, figure_bytes(figure, form))
            written.append(path)
    return written


def _placed(layer: AnalogLayer, model: LoweredModel) -> str | None:
    """Return the picture of a layer's placement, if it has one that no earlier layer showed."""
    if model.design.accelerator is None or layer.shares is not None:
        return None
    figure = placement_figure(Placement(model.design.accelerator, layer))
    return data_url(figure_bytes(figure, "svg"))


def model_page(model: LoweredModel, attribution: Attribution | None) -> str:
    """Return the HTML page about a model. `attribution` adds each layer's effect on accuracy."""
    description = model.description()
    source = PRIOR
    layers = [
        (level_table(described), data_url(figure_bytes(figure, "svg")), _placed(layer, model))
        for layer, described, figure in zip(
            model.layers, description.layers, _figures(model, range(len(model.layers))), strict=True
        )
    ]
    if samples := model.design.calibration_samples:
        source = f"The histograms were measured on {samples:,} samples."
    return render(
        "model.html",
        title=Path(model.name).name,
        answer=conclusions(description, attribution),
        notes=[source, *notes(description)],
        tables=summary_tables(description, attribution),
        energy=breakdowns(model.costs, False) and data_url(figure_bytes(plot_energy(model), "svg")),
        drawing=draw(model),
        layers=layers,
    )
