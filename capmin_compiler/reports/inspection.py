"""Describes a lowered model, or what `compile` would make of a source model."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from capmin_compiler.common.files import PathLike, check_output, paths_in, write_file
from capmin_compiler.common.keywords import given_keywords, names_of
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.data.sources import DataSource
from capmin_compiler.design.readouts import with_method
from capmin_compiler.hardware.accelerator import Accelerator, AcceleratorSource, accelerator_of
from capmin_compiler.hardware.circuit import circuit_of
from capmin_compiler.hardware.tables.readout_tables import to_csv, to_npy
from capmin_compiler.model import metadata
from capmin_compiler.model.description import Description
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource, read_model
from capmin_compiler.ops.errors import require
from capmin_compiler.ops.readout import Readout
from capmin_compiler.options import CompileOptions, DataOptions, EngineOptions
from capmin_compiler.reports.notes import PRIOR
from capmin_compiler.simulation.attribution import Attribution, attribute
from capmin_compiler.simulation.job import Job

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Inspection:
    """Holds what `inspect_model` found.

    Attributes:
        description: The layers and the hardware. If one layer was asked for, it lists only that.
        was_lowered: Whether the model was already lowered.
        attribution: Each layer's effect on the accuracy, if data was given.
        files: The files that were written.
    """

    description: Description
    was_lowered: bool
    attribution: Attribution | None
    files: tuple[Path, ...]

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc inspect --json` prints."""
        extra = {"attribution": asdict(self.attribution)} if self.attribution else {}
        return self.description.to_json() | {"lowered": self.was_lowered} | extra


def _open(
    source: LoweredModel | ModelSource, accelerator: Accelerator | None
) -> tuple[LoweredModel, bool]:
    """Return the lowered model, and whether it was lowered already.

    A source model is lowered here with the default options.
    """
    if isinstance(source, LoweredModel):
        return source, True
    file = read_model(source)
    if metadata.is_lowered(file.proto):
        return replace(LoweredModel.from_file(file), sources=file.paths), True
    from capmin_compiler.design.lowering import FrontEnd  # the passes are slow to import

    options = CompileOptions()
    model = FrontEnd(
        file, options, circuit_of(None), DataOptions(), accelerator=accelerator
    ).checked()
    return (with_method(model, options.method) if model.layers else model), False


def _export_p_maps(readouts: Sequence[Readout], path: Path, inputs: Sequence[Path]) -> list[Path]:
    """Write the P_maps as files that `--mapping` reads, and return their paths.

    A CSV file holds one table, so if the layers' readouts differ, each gets its own file.
    """
    require(
        path.suffix.lower() in (".csv", ".npy"),
        f"{path}: give the P_map's file the ending .csv or .npy.",
    )
    files: dict[Path, str | bytes]
    if path.suffix.lower() == ".npy":
        files = {path: to_npy(readouts)}
    elif len(set(readouts)) == 1:
        files = {path: to_csv(readouts[0])}
    else:
        files = {path.with_stem(f"{path.stem}-{i}"): to_csv(r) for i, r in enumerate(readouts)}
    for target in files:
        check_output(target, inputs)
    for target, content in files.items():
        write_file(target, content)
    return list(files)


def inspect_model(
    model: LoweredModel | ModelSource,
    *,
    data: DataSource | None = None,
    accelerator: AcceleratorSource | None = None,
    layer: str | None = None,
    html: PathLike | None = None,
    p_map: PathLike | None = None,
    figures: PathLike | None = None,
    limit: int | None = None,
    backend: str = "auto",
    threads: int | None = None,
    progress: Progress = silent,
    **data_options: Any,
) -> Inspection:
    """Describe a model's layers and hardware. The options are the flags of `capminc inspect`."""
    given = given_keywords(data_options, inspect_model, names_of(DataOptions))
    opened, was_lowered = _open(model, accelerator_of(accelerator))
    job = Job.open(
        opened.placed_on(accelerator),
        DataOptions.from_keywords(given),
        EngineOptions(backend, threads),
        progress,
    )
    lowered = job.model
    inputs = [*lowered.sources, *paths_in(data)]
    indices = lowered.layer_indices(layer)
    if html:
        check_output(html, inputs)
    if data is not None or p_map or figures:
        lowered.require_layers()
    if not was_lowered:
        found = "This is what `capminc compile` would make of it"
        found = found if lowered.layers else "None of its layers can be analog"
        _log.info("%s has not been compiled. %s.", lowered.name, found)
    if lowered.layers and not lowered.design.calibration_samples:
        _log.info(PRIOR)

    attribution = None
    if data is not None:
        samples = job.samples(data, "test", limit)
        engine = job.engine(len(samples) * (len(lowered.layers) + 4))
        attribution = attribute(lowered, samples, engine.with_prefix_cache())

    written = []
    if p_map:
        written += _export_p_maps([lowered.layers[i].readout for i in indices], Path(p_map), inputs)
    if figures or html:
        from capmin_compiler.reports import model_page  # matplotlib is slow to import

        if figures:
            written += model_page.export_figures(lowered, indices, Path(figures), inputs)
        if html:
            write_file(html, model_page.model_page(lowered, attribution))
            written.append(Path(html))
    description = lowered.description()
    description = replace(description, layers=[description.layers[index] for index in indices])
    return Inspection(description, was_lowered, attribution, tuple(written))
