"""`capminc inspect`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from capmin_compiler.cli import arguments as a
from capmin_compiler.cli.compile import show_model
from capmin_compiler.cli.console import note, progress_bar, say_json, show
from capmin_compiler.common.files import check_output, write_file


def command(
    model: Annotated[
        Path, Argument(help="A lowered model, or a source model to see what would be lowered.")
    ],
    json: a.Json = False,
    html: Annotated[
        Path | None, Option(metavar="FILE", help="Write one offline page with the graph and plots.")
    ] = None,
    layer: Annotated[
        str | None, Option(metavar="NAME", help="Show this layer's P_map and spike times.")
    ] = None,
    p_map: Annotated[
        Path | None, Option(metavar="FILE", help="Export the P_maps as .csv or .npy.")
    ] = None,
    figures: Annotated[
        Path | None, Option(metavar="DIR", help="Save each layer's plots as SVG and PDF.")
    ] = None,
    data: Annotated[
        str | None, Option(metavar="D", help="Also measure where accuracy goes.")
    ] = None,
    limit: a.Limit = None,
    backend: a.Backend = "auto",
    threads: a.Threads = None,
    input_range: a.InputRange = None,
    bgr: a.Bgr = None,
    classes: a.Classes = None,
    score: a.Score = None,
    label: a.Label = None,
) -> None:
    """Show a model's analog layers, its digital ones, and its hardware."""
    from capmin_compiler.model.data_options import DataOptions
    from capmin_compiler.reports.notes import PRIOR
    from capmin_compiler.reports.tables import level_table
    from capmin_compiler.studies.inspection import export_p_maps, layer_indices, open_any

    lowered, was_lowered = open_any(model)
    options = a.given(input_range=input_range, bgr=bgr, classes=classes, score=score, label=label)
    lowered = DataOptions(**options).applied(lowered)
    inputs = [*lowered.sources, *([Path(data)] if data else [])]
    indices = layer_indices(lowered, layer)
    if html:
        check_output(html, inputs)
    if (data or p_map or figures) and not lowered.layers:
        from capmin_compiler.design.exact import require_layers

        require_layers(lowered)
    description, attribution = lowered.description(), None
    if not was_lowered:
        found = "This is what `capminc compile` would make of it"
        note(
            f"note: {model} is not lowered. {found if lowered.layers else 'Nothing in it can be'}."
        )
    if lowered.layers and not lowered.design.calibration_samples:
        note(f"note: {PRIOR}")
    if data:
        from capmin_compiler.model.engine import Engine
        from capmin_compiler.runtime.select import open_backend
        from capmin_compiler.studies.attribution import attribute

        with progress_bar() as progress:
            samples = lowered.load_data(data, "test", progress).limited(limit)
            work = lowered.work(len(samples) * (len(lowered.layers) + 4))
            engine = Engine(
                open_backend(backend, sub_macs=work), threads, progress=progress
            ).sharing_fronts()
            attribution = attribute(lowered, samples, engine)
    written = (
        export_p_maps([lowered.layers[i].readout for i in indices], p_map, inputs) if p_map else []
    )
    if figures:
        from capmin_compiler.reports.model_page import export_figures

        written += export_figures(lowered, indices, figures, inputs)
    if html:
        from capmin_compiler.reports.model_page import model_page

        write_file(html, model_page(lowered, attribution))
        written.append(html)

    if json:
        chosen = replace(description, layers=[description.layers[index] for index in indices])
        extra = {"attribution": asdict(attribution)} if attribution else {}
        say_json(chosen.to_json() | {"lowered": was_lowered} | extra)
    elif layer:
        show(level_table(description.layers[indices[0]]))
    else:
        show_model(description, attribution)
    for path in written:
        note(f"Wrote {path}")
