"""`capminc spice`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.compile import MONTE_CARLO_SAMPLES
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show


def _show(layer: dict[str, Any]) -> None:
    from capmin_compiler.reports.tables import Table

    rows = [
        [str(row["level"])]
        + [
            "time-out" if row[key] is None else f"{row[key]:.4f}"
            for key in ("model_ns", "spice_ns")
        ]
        + [f"{row[key]:.4g}" for key in ("model_reading", "spice_reading")]
        + [f"{row[key]:.3f}" for key in ("model_diagonal", "spice_diagonal")]
        for row in layer["levels"]
    ]
    header = [
        "level",
        "model (ns)",
        "ngspice (ns)",
        "model reads",
        "ngspice reads",
        "model diag.",
        "ngspice diag.",
    ]
    show(Table(f"Layer {layer['name']}", header, rows, 0))
    verdict = (
        "Every level reads as in the model"
        if layer["readings_agree"]
        else "SOME LEVELS READ DIFFERENTLY"
    )
    say(
        f"{verdict}. Spike times differ by at most {layer['time_error']:.4%}, and P_maps by"
        f" {layer['p_map_difference']:.3f}."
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
    samples: Annotated[int, Option(help="Monte Carlo samples per level.")] = MONTE_CARLO_SAMPLES,
    seed: a.Seed = 0,
    json: a.Json = False,
) -> None:
    """Check the circuit model in ngspice, and write a P_map that --mapping takes."""
    from capmin_compiler.hardware.neuron import Spread
    from capmin_compiler.model.lowered import LoweredModel
    from capmin_compiler.studies.inspection import layer_indices
    from capmin_compiler.studies.spice import ASSUMED_SIGMA, run_spice

    model = LoweredModel.load(lowered)
    options, folder = model.design.options, out or lowered.with_suffix(".spice")
    spread = Spread(
        (options.sigma or ASSUMED_SIGMA) if sigma is None else sigma,
        options.offset_sigma,
        samples,
        seed,
    )
    with progress_bar() as progress:
        result = run_spice(model, layer_indices(model, layer), folder, spread, progress)
    if sigma is None and not options.sigma:
        note(
            f"note: The model has no variation, so the Monte Carlo run assumes σ = {ASSUMED_SIGMA}."
        )
    if json:
        say_json(
            {
                "sigma": spread.sigma,
                "samples": samples,
                "layers": result.layers,
                "files": list(map(str, result.files)),
            }
        )
        return
    for found in result.layers:
        _show(found)
    say(
        f"Wrote {', '.join(path.name for path in result.files)} to {folder} (σ = {spread.sigma:g},"
        f" {samples:,} samples)"
    )
