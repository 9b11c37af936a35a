"""`capminc spice`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.compile import MONTE_CARLO_SAMPLES
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.ops.errors import OptionError, require

if TYPE_CHECKING:
    from capmin_compiler.studies.spice import LayerCheck


def _show(layer: "LayerCheck") -> None:
    from capmin_compiler.reports.tables import Table

    rows = [
        [str(row.level)]
        + ["time-out" if ns is None else f"{ns:.4f}" for ns in (row.model_ns, row.spice_ns)]
        + [f"{row.model_reading:.4g}", f"{row.spice_reading:.4g}"]
        + [f"{row.model_diagonal:.3f}", f"{row.spice_diagonal:.3f}"]
        for row in layer.levels
    ]
    columns = [f"{by} {what}" for what in ("(ns)", "reads", "diag.") for by in ("model", "ngspice")]
    show(Table(f"Layer {layer.name}", ["level", *columns], rows, 0))
    verdict = "Every level reads as in the model"
    if not layer.readings_agree:
        verdict = "SOME LEVELS READ DIFFERENTLY"
    say(
        f"{verdict}. Spike times differ by at most {layer.time_error:.4%}, and P_maps by"
        f" {layer.p_map_difference:.3f}. The array draws {layer.spice_array_energy_pj:.3g} pJ a"
        f" read in ngspice, and {layer.model_array_energy_pj:.3g} pJ in the model."
    )
    say()


def command(
    lowered: Annotated[Path, Argument(help="A model that `capminc compile` wrote.")],
    out: Annotated[
        Path | None,
        Option(
            "--out", "-o", metavar="DIR", help="For netlists and P_maps. [default: LOWERED.spice]"
        ),
    ] = None,
    layer: Annotated[str | None, Option(metavar="NAME", help="Only this layer.")] = None,
    sigma: Annotated[
        float | None, Option(help="[default: the model's, or 0.05 if it has none]")
    ] = None,
    samples: Annotated[
        int | None, Option(help="Monte Carlo samples per level. [default: 1000]")
    ] = None,
    pdk: Annotated[
        str | None, Option(metavar="sky130", help="Simulate chips of transistors.")
    ] = None,
    data: Annotated[str | None, Option(metavar="D", help=a.DATA_HELP)] = None,
    chips: Annotated[
        int | None, Option(help="How many. The corners take turns. [default: 3]")
    ] = None,
    budget: Annotated[
        float | None, Option(metavar="POINTS", help="What a good chip may lose. [default: 1]")
    ] = None,
    temperature: Annotated[
        float | None, Option(metavar="CELSIUS", help="Of the run, after calibration at 27.")
    ] = None,
    supply: Annotated[
        float | None,
        Option(metavar="SHARE", help="Of the run, such as 0.95, after calibration at 1."),
    ] = None,
    pdk_root: a.PdkRoot = None,
    template: a.Template = None,
    limit: a.Limit = None,
    threads: a.Threads = None,
    seed: a.Seed = 0,
    json: a.Json = False,
) -> None:
    """Check a design in ngspice: its timing model or, with --pdk, chips of transistors."""
    from capmin_compiler.hardware.neuron import Spread
    from capmin_compiler.model.lowered import LoweredModel
    from capmin_compiler.studies.inspection import layer_indices
    from capmin_compiler.studies.spice import ASSUMED_SIGMA, run_spice

    model = LoweredModel.load(lowered)
    options, folder = model.design.options, out or lowered.with_suffix(".spice")
    request = a.given(data=data, chips=chips, budget=budget, temperature=temperature, supply=supply)
    request |= a.given(pdk_root=pdk_root, template=template, limit=limit, threads=threads)
    require(pdk in (None, "sky130"), f"--pdk must be sky130, not {pdk!r}.")
    for name in a.given(layer=layer, sigma=sigma, samples=samples) if pdk else request:
        flag, side = f"--{name.replace('_', '-')}", "with" if pdk else "without"
        raise OptionError(
            f"{flag} has no effect {side} --pdk sky130. Leave it out, or change that."
        )
    if pdk:
        from capmin_compiler.cli.transistors import Request, report

        report(model, Request(**request), folder, seed, json)
        return
    samples = MONTE_CARLO_SAMPLES if samples is None else samples
    spread = Spread(
        (options.sigma or ASSUMED_SIGMA) if sigma is None else sigma,
        options.offset_sigma,
        samples,
        seed,
    )
    with progress_bar() as progress:
        layers, files = run_spice(model, layer_indices(model, layer), folder, spread, progress)
    if sigma is None and not options.sigma:
        note(
            f"note: The model has no variation, so the Monte Carlo run assumes σ = {ASSUMED_SIGMA}."
        )
    if json:
        written = {"layers": list(map(asdict, layers)), "files": list(map(str, files))}
        say_json({"sigma": spread.sigma, "samples": samples} | written)
        return
    for found in layers:
        _show(found)
    say(
        f"Wrote {', '.join(path.name for path in files)} to {folder} (σ = {spread.sigma:g},"
        f" {samples:,} samples)"
    )
