"""Defines `capminc spice`, which checks a design in the circuit simulator ngspice."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.console import progress_bar, say, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.text import percent, quantity
from capmin_compiler.ops.errors import require

if TYPE_CHECKING:
    from capmin_compiler.spice.timing_check import LayerCheck
    from capmin_compiler.spice.transistor_study import TransistorStudy


def _show_layer(layer: "LayerCheck") -> None:
    """Print one layer's spike times and readings, from the timing model and from ngspice."""
    from capmin_compiler.reports.columns import Table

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


def _show_chips(study: "TransistorStudy", folder: Path) -> None:
    """Print the accuracy and energy of the chips that were simulated with transistors."""
    from capmin_compiler.reports.columns import Table
    from capmin_compiler.reports.notes import evaluation_lines
    from capmin_compiler.reports.tables import condition_table

    scored = study.evaluation
    energies = study.energies_pj.sum(axis=2)
    rows = [
        [str(chip), corner, percent(scored.accuracies[chip]), quantity(energies[chip].mean(), "pJ")]
        for chip, corner in enumerate(study.corners)
    ]
    show(Table(f"{study.process} chips", ["chip", "corner", "accuracy", "supply energy"], rows, 2))
    if table := condition_table(scored):
        show(table)
    for line in evaluation_lines(scored):
        say(line)
    if not scored.meeting(scored.target_accuracy or 0):
        say("THE DESIGN FAILS ON TRANSISTORS.")
    say(
        f"A read draws {quantity(energies.mean(), 'pJ')} in ngspice, and"
        f" {quantity(study.model_pj, 'pJ')} in the fitted circuit. The paper's baseline neuron"
        f" draws {quantity(study.baseline_pj, 'pJ')} in the same process."
    )
    say(
        f"Reads follow each other every {study.cycle_ns:g} ns. The reset between them leaves at"
        f" most {study.residue_mv:.1f} mV on a capacitor."
    )
    say("This is simulation: no silicon was made. docs/transistors.md lists what is ideal.")
    say(f"Netlists and reads are in {folder}")


_TIMING = (
    Flag("layer", str, "Check only this layer.", "NAME"),
    f.SIGMA.but(
        help="The standard deviation of an array's current, as a share of it. [default: the"
        " design's, or 0.05 if that is 0]"
    ),
    f.SAMPLES,
)


@takes(
    "capminc spice design.onnx --pdk sky130 --data data.npz --chips 5",
    "capminc spice design.onnx",
    main_options=(
        f.LOWERED,
        Flag(
            "out",
            Path,
            "The folder for netlists and results. [default: DESIGN.spice]",
            "DIR",
            ("--out", "-o"),
        ),
        f.PDK,
        f.DATA.but(help="With --pdk, score each chip on this data's test split.", required=False),
        Flag(
            "chips",
            int,
            "How many chips. They cycle through the process corners. [default: 3]",
            "N",
        ),
        f.BUDGET,
        *f.CONDITIONS,
    ),
    with_a_process=(f.OTHER_ACCELERATOR, *f.PROCESS, f.LIMIT, f.THREADS),
    without_a_process=_TIMING,
    running=(f.SEED, f.JSON),
)
def command(
    lowered: Path,
    out: Path | None = None,
    pdk: str | None = None,
    seed: int = 0,
    json: bool = False,
    **given: Any,
) -> None:
    """Check a design in the circuit simulator ngspice.

    With --pdk, it simulates chips as transistors and scores the network on them. Without it, it
    checks the formulas for spike times and energy against a netlist of ideal parts.
    """
    for name in given:
        require(
            (name in [flag.name for flag in _TIMING]) == (pdk is None),
            f"--{name.replace('_', '-')} has no effect {'with' if pdk else 'without'} --pdk. Leave"
            " it out, or change that.",
        )
    folder = out or lowered.with_suffix(".spice")
    if pdk:
        from capmin_compiler.spice.transistor_study import simulate_transistors

        require("data" in given, "--pdk scores the network on every chip. Add --data.")
        with progress_bar() as progress:
            study = simulate_transistors(
                lowered, out=folder, pdk=pdk, seed=seed, progress=progress, **given
            )
        if json:
            say_json(study.to_json())
        else:
            _show_chips(study, folder)
        return

    from capmin_compiler.spice.timing_check import check_timing

    with progress_bar() as progress:
        check = check_timing(lowered, folder, seed=seed, progress=progress, **given)
    if json:
        say_json(check.to_json())
        return
    for layer in check.layers:
        _show_layer(layer)
    say(
        f"Wrote {', '.join(path.name for path in check.files)} to {folder} (σ = {check.sigma:g},"
        f" {check.samples:,} samples)"
    )
