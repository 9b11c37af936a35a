"""`capminc sweep`."""

from json import loads
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.console import progress_bar, say, say_json
from capmin_compiler.reports.text import percent


def command(
    model: Annotated[Path, Argument(help="A trained BNN as ONNX.")],
    data: a.Data,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where results go. The same command resumes there.")
    ],
    methods: a.Methods = None,
    levels: Annotated[
        str | None, Option(metavar="LIST", help="CapMin's k. [default: 32:5]")
    ] = None,
    merge_from: Annotated[int, Option(help="The k that CapMin-V starts from.")] = 16,
    merges: Annotated[
        str | None, Option(metavar="LIST", help="CapMin-V's merges. [default: 1:11]")
    ] = None,
    sigma: Annotated[str | None, Option(metavar="LIST", help="[default: 0,0.05]")] = None,
    array_size: Annotated[str | None, Option(metavar="LIST", help="[default: 32]")] = None,
    drive: Annotated[
        str | None, Option(metavar="LIST", help="Of paper, offset and direct. [default: paper]")
    ] = None,
    charge_cycles: Annotated[
        str | None, Option(metavar="LIST", help="Co-design's T. [default: 2.5,6.5,13.5]")
    ] = None,
    offset_sigma: Annotated[
        str | None, Option(metavar="LIST", help="Of co-design's offset. [default: 0.02,0.05]")
    ] = None,
    repeats: Annotated[int, Option(help="Runs of each point with variation.")] = 3,
    variation: a.Variation = "read",
    calibrate: a.Calibrate = False,
    ranges: a.Ranges = "per-layer",
    pool: Annotated[
        list[Path] | None,
        Option(metavar="LOWERED", help="Pool this model's histogram in. Repeatable."),
    ] = None,
    calibration: Annotated[
        str | None, Option(metavar="D", help="Calibrate on this instead of --data.")
    ] = None,
    calibration_samples: a.CalibrationSamples = None,
    limit: a.Limit = None,
    circuit: a.CircuitFile = None,
    exclude: a.Exclude = None,
    binary_input: a.BinaryInput = False,
    batch_axis: a.BatchAxis = None,
    parity: a.Parity = True,
    mean: a.Mean = None,
    std: a.Std = None,
    seed: a.Seed = 0,
    figures: Annotated[str, Option(metavar="svg|pdf", help="How to save the figures.")] = "svg",
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run the points on this Dask scheduler.")
    ] = None,
    backend: a.Backend = "auto",
    threads: a.Threads = None,
    input_range: a.InputRange = None,
    bgr: a.Bgr = None,
    classes: a.Classes = None,
    score: a.Score = None,
    label: a.Label = None,
    batch_size: a.BatchSize = None,
    budget: Annotated[
        float,
        Option(metavar="POINTS", help="What a good run, and the recommended design, may lose."),
    ] = 1.0,
    json: a.Json = False,
) -> None:
    """Run the paper's study on a model, and write a report."""
    from capmin_compiler.sweeper import sweep

    grid = a.given(
        methods=a.words(methods),
        levels=a.integers("--levels", levels),
        merges=a.integers("--merges", merges),
        sigma=a.floats("--sigma", sigma),
        array_size=a.integers("--array-size", array_size),
        drive=a.words(drive),
        charge_cycles=a.floats("--charge-cycles", charge_cycles),
        offset_sigma=a.floats("--offset-sigma", offset_sigma),
    )
    grid |= a.given(merge_from=merge_from, repeats=repeats, variation=variation, ranges=ranges)
    grid |= a.given(calibration_samples=calibration_samples, limit=limit, exclude=exclude)
    grid |= a.given(input_range=input_range, bgr=bgr, classes=classes, score=score, label=label)
    with progress_bar() as progress:
        rows = sweep(
            model,
            data,
            out,
            calibration=calibration,
            circuit=circuit,
            pool=pool or (),
            mean=a.floats("--mean", mean),
            std=a.floats("--std", std),
            budget=budget,
            figures=figures,
            scheduler=scheduler,
            backend=backend,
            threads=threads,
            batch_size=batch_size,
            progress=progress,
            binary_input=binary_input,
            batch_axis=batch_axis,
            parity=parity,
            seed=seed,
            calibrate=calibrate,
            **grid,
        )
    results = loads((out / "results.json").read_bytes())
    if json:
        say_json(results)
        return
    say(f"Unclipped, the model scores {percent(rows[0]['accuracy'])}.")
    if best := results["recommended"]:
        say(f"{best['summary']}{' It is built by' if best['command'] else ''}")
        say(f"  {best['command'] or ''}".rstrip())
    say(
        f"{len(rows)} points are in {out / 'results.csv'} and results.json. Open"
        f" {out / 'report.html'}"
    )
