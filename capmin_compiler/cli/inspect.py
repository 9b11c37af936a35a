"""`capminc inspect`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from capmin_compiler.cli import flags as f
from capmin_compiler.cli.compile import show_model
from capmin_compiler.cli.console import note, progress_bar, say_json, show
from capmin_compiler.cli.declaring import Flag, takes
from capmin_compiler.common.files import check_output, write_file


@takes(
    start_here=(
        f.SOURCE.but(help="A lowered model, or a source model to see what would be lowered."),
        Flag("html", Path, "Write one offline page with the graph and plots.", "FILE"),
        f.DATA.but(help="Also measure where accuracy goes.", required=False),
    ),
    model=(
        Flag("layer", str, "Show this layer's P_map and spike times.", "NAME"),
        Flag("p_map", Path, "Export the P_maps as .csv or .npy.", "FILE"),
        Flag("figures", Path, "Save each layer's plots as SVG and PDF.", "DIR"),
    ),
    data=(f.LIMIT, *f.FEEDING),
    run=(*f.ENGINE, f.JSON),
)
def command(
    model: Path,
    html: Path | None = None,
    data: str | None = None,
    layer: str | None = None,
    p_map: Path | None = None,
    figures: Path | None = None,
    limit: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    json: bool = False,
    **options: Any,
) -> None:
    """Show a model's analog layers, its digital ones, and its hardware."""
    from capmin_compiler.model.data_options import DataOptions
    from capmin_compiler.reports.notes import PRIOR
    from capmin_compiler.reports.tables import level_table
    from capmin_compiler.studies.inspection import export_p_maps, layer_indices, open_any

    lowered, was_lowered = open_any(model)
    lowered = DataOptions(**options).applied(lowered)
    inputs = [*lowered.sources, *([Path(data)] if data else [])]
    indices = layer_indices(lowered, layer)
    if html:
        check_output(html, inputs)
    if (data or p_map or figures) and not lowered.layers:
        from capmin_compiler.design.lowering import require_layers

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
