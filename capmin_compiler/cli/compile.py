"""`capminc compile`."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.console import note, progress_bar, say, say_json, show
from capmin_compiler.common.files import check_output
from capmin_compiler.ops.errors import require

if TYPE_CHECKING:
    from capmin_compiler.model.description import Description
    from capmin_compiler.studies.attribution import Attribution

MONTE_CARLO_SAMPLES = 1000


def _mapping(entries: list[str] | None) -> list[str] | dict[str, str] | None:
    named = [
        entry.partition("=")
        for entry in entries or ()
        if "=" in entry and not os.path.exists(entry)
    ]
    if not named:
        return entries or None
    tables = {name: file for name, _, file in named}
    require(
        len(tables) == len(entries or ()),
        "--mapping: name the layer of every table once, as NAME=FILE, or of none.",
    )
    return tables


def show_model(description: "Description", attribution: "Attribution | None" = None) -> None:
    from capmin_compiler.reports.notes import notes
    from capmin_compiler.reports.tables import summary_tables

    for table in summary_tables(description, attribution):
        show(table)
    for text in notes(description):
        say(text)


def command(
    model: Annotated[Path, Argument(help="A trained BNN as ONNX.")],
    output: Annotated[
        Path | None, Option("--output", "-o", help="[default: MODEL.capmin.onnx]")
    ] = None,
    data: Annotated[
        str | None, Option(metavar="D", help=f"{a.DATA_HELP} Its training split is measured.")
    ] = None,
    array_size: Annotated[int, Option(help="Cells in one array, from 2 to 1024.")] = 32,
    method: a.Method = None,
    levels: Annotated[int | None, Option(help="k, the levels to keep. [default: 14]")] = None,
    ranges: a.Ranges = "per-layer",
    clip: Annotated[
        str | None, Option(metavar="LO:HI", help="Keep these levels in every layer.")
    ] = None,
    sigma: Annotated[
        float, Option(help="Relative deviation of the array's current, such as 0.05.")
    ] = 0.0,
    offset_sigma: Annotated[float, Option(help="Relative deviation of the offset current.")] = 0.0,
    monte_carlo: Annotated[
        bool, Option("--monte-carlo", help="Sample P_map, as the paper does.")
    ] = False,
    samples: Annotated[
        int | None, Option(help="Monte Carlo samples per level. [default: 1000]")
    ] = None,
    merges: Annotated[
        int | None, Option(help="Spike times that CapMin-V merges. [default: 2]")
    ] = None,
    drive: Annotated[
        str | None, Option(metavar="NAME", help="paper, offset or direct. [default: paper]")
    ] = None,
    mapping: Annotated[
        list[str] | None,
        Option(metavar="[NAME=]FILE", help="Your own table, for all layers or once for each."),
    ] = None,
    budget: Annotated[
        float | None,
        Option(metavar="POINTS", help="Find the smallest capacitor that loses at most this."),
    ] = None,
    charge_cycles: Annotated[
        float | None, Option(metavar="T", help="Co-design for this T instead of searching.")
    ] = None,
    read_cycles: Annotated[
        int | None, Option(metavar="N", help="End a co-design's read after N clock cycles.")
    ] = None,
    target_yield: Annotated[
        float | None,
        Option(
            "--yield", metavar="SHARE", help="Of calibrated chips, how many must meet --budget."
        ),
    ] = None,
    minimise: Annotated[
        str | None,
        Option(
            "--minimise", "--minimize", metavar="capacitance|energy", help="What --budget seeks."
        ),
    ] = None,
    spike_times: Annotated[
        Path | None, Option(metavar="FILE", help="Design for your own table of spike times.")
    ] = None,
    circuit: a.CircuitFile = None,
    exclude: a.Exclude = None,
    binary_input: a.BinaryInput = False,
    batch_axis: a.BatchAxis = None,
    parity: a.Parity = True,
    mean: a.Mean = None,
    std: a.Std = None,
    calibration_samples: a.CalibrationSamples = None,
    seed: a.Seed = 0,
    dump_passes: Annotated[
        Path | None, Option(metavar="DIR", help="Save the graph after every pass.")
    ] = None,
    backend: a.Backend = "auto",
    threads: a.Threads = None,
    input_range: a.InputRange = None,
    bgr: a.Bgr = None,
    classes: a.Classes = None,
    score: a.Score = None,
    label: a.Label = None,
    json: a.Json = False,
) -> None:
    """Lower a BNN's binary layers to sub-MACs, and size the capacitor."""
    from capmin_compiler.pipeline import compile

    target = output or model.parent / f"{model.name.removesuffix('.onnx')}.capmin.onnx"
    check_output(target, [model, data, circuit, spike_times, *(mapping or ())])
    with progress_bar() as progress:
        lowered = compile(
            model,
            data=data,
            circuit=circuit,
            mapping=_mapping(mapping),
            spike_times=spike_times,
            mean=a.floats("--mean", mean),
            std=a.floats("--std", std),
            dump_passes=dump_passes,
            backend=backend,
            threads=threads,
            progress=progress,
            binary_input=binary_input,
            batch_axis=batch_axis,
            **a.given(array_size=array_size, method=method, ranges=ranges, drive=drive, seed=seed),
            **a.given(levels=levels, clip=clip, merges=merges, charge_cycles=charge_cycles),
            **a.given(sigma=sigma, offset_sigma=offset_sigma, budget=budget, exclude=exclude),
            **a.given(parity=parity, calibration_samples=calibration_samples),
            **a.given(read_cycles=read_cycles, target_yield=target_yield, minimise=minimise),
            **a.given(input_range=input_range, bgr=bgr, classes=classes, score=score, label=label),
            monte_carlo=MONTE_CARLO_SAMPLES if monte_carlo and samples is None else samples,
        )
    lowered.save(target)
    if data is None:
        note(
            f"note: The level histograms are a Binomial({array_size}, 1/2) prior. --data would"
            " measure them."
        )
    if json:
        say_json(lowered.describe() | {"output": str(target)})
        return
    show_model(lowered.description())
    say(f"Wrote {target}")
