"""`capminc spice`."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.ops.errors import require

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


_TIMING = (
    Flag("layer", str, "Only this layer.", "NAME"),
    f.SIGMA.but(help="[default: the model's, or 0.05 if it has none]"),
    f.SAMPLES,
)


@takes(
    start_here=(
        f.LOWERED,
        Flag(
            "out",
            Path,
            "For netlists and results. [default: LOWERED.spice]",
            "DIR",
            ("--out", "-o"),
        ),
        f.PDK,
    ),
    timing_model=_TIMING,
    transistors=(
        f.DATA.but(required=False),
        Flag("chips", int, "How many. The corners take turns. [default: 3]", "N"),
        f.BUDGET,
        *f.CONDITIONS,
        *(*f.PROCESS, f.LIMIT, f.THREADS),
    ),
    run=(f.SEED, f.JSON),
)
def command(
    lowered: Path,
    out: Path | None = None,
    pdk: str | None = None,
    seed: int = 0,
    json: bool = False,
    **given: Any,
) -> None:
    """Check a design in ngspice: its timing model or, with --pdk, chips of transistors."""
    from capmin_compiler.hardware.errors import Spread
    from capmin_compiler.model.lowered import LoweredModel
    from capmin_compiler.studies.inspection import layer_indices
    from capmin_compiler.studies.spice import ASSUMED_SIGMA, run_spice

    model = LoweredModel.load(lowered)
    options, folder = model.design.options, out or lowered.with_suffix(".spice")
    for name in given:
        require(
            (name in [flag.name for flag in _TIMING]) == (pdk is None),
            f"--{name.replace('_', '-')} has no effect {'with' if pdk else 'without'} --pdk. Leave"
            " it out, or change that.",
        )
    if pdk:
        from capmin_compiler.cli.transistors import Request, report

        report(model, Request(pdk, **given), folder, seed, json)
        return
    layer, sigma = given.get("layer"), given.get("sigma")
    samples = given.get("samples", f.MONTE_CARLO_SAMPLES)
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
