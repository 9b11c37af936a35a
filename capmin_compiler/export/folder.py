"""Defines `export_design`, which writes a design's folder for the people who build its hardware."""

import hashlib
import io
import json
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from capmin_compiler.common.files import PathLike, atomic_folder, paths_in
from capmin_compiler.common.keywords import given_keywords, names_of
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import to_json
from capmin_compiler.common.version import __version__
from capmin_compiler.data.samples import Samples
from capmin_compiler.data.sources import DataSource
from capmin_compiler.export.layer_files import LayerExport, array_files, stem_of
from capmin_compiler.export.testbench import Instance, testbench
from capmin_compiler.export.thresholds import integer_thresholds
from capmin_compiler.hardware.accelerator import Accelerator, AcceleratorSource
from capmin_compiler.hardware.placement import Placement
from capmin_compiler.model.golden import golden_model
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelSource
from capmin_compiler.ops.errors import OutputError, require
from capmin_compiler.options import DataOptions, EngineOptions
from capmin_compiler.simulation.job import Job

FORMAT = "capminc export"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
DEFAULT_SAMPLES = 4

_CONVENTIONS = {
    "hex_files": "Each line is one word in hexadecimal, with its highest bit first. Bit 0 is the"
    " lowest. The last axis of a file's shape changes fastest.",
    "golden_model": "Every read gives the value that it has without noise and without any chip's"
    " errors. If two values are equally likely, as for a race neuron's count of 0, it is the"
    " lower.",
    "seed": "If the graph itself draws random numbers, the vectors are those of seed 0.",
    "count": "A tile's count is its products of +1 minus its products of -1. A sum is the total of"
    " the results of all the tiles of one output.",
    "tile_result": "2 * table[count + cells] + (parity * ((count + cells) % 2) - cells) * 256. With"
    " alternate, the results of the odd-numbered tiles are subtracted.",
}
_OTHER_FILES = {
    "golden.onnx": "The golden model as a lowered file. It also holds the digital layers.",
    "golden-outputs.npy": "Its first output for the exported samples.",
    "layer.v": "The behavioural model of a layer. It is not RTL for synthesis.",
    "testbench.v": "Runs that model for each layer, and fails if any vector differs.",
}


@dataclass(frozen=True)
class Export:
    """Holds what `export_design` wrote.

    Attributes:
        folder: The folder.
        manifest: The content of its manifest.json.
    """

    folder: Path
    manifest: dict[str, Any]

    @property
    def files(self) -> tuple[Path, ...]:
        return tuple(self.folder / name for name in (MANIFEST, *self.manifest["files"]))

    def to_json(self) -> dict[str, Any]:
        """Return what `capminc export --json` prints, which is the manifest."""
        return self.manifest


def _digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _check_folder(folder: Path, inputs: list[Path]) -> None:
    """Refuse a folder unless replacing it loses nothing but an earlier export."""
    require(
        not folder.exists() or folder.is_dir(),
        f"{folder} is a file. Give the name of a new folder.",
        OutputError,
    )
    for path in (Path.cwd(), *inputs):
        require(
            not path.resolve().is_relative_to(folder),
            f"{folder} holds {path}, and an export replaces its whole folder. Give a new one.",
            OutputError,
        )
    digests = {}
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        earlier = json.loads((folder / MANIFEST).read_bytes())
        if earlier["format"] == FORMAT:
            digests = {name: entry["sha256"] for name, entry in earlier["files"].items()}

    def is_own(path: Path) -> bool:
        if not (digests and path.is_file()):
            return False
        if path.name == "sim":  # Icarus Verilog compiled it from the other files
            content = path.read_bytes()
            return content.startswith(b"#!") and b":ivl_version" in content
        return path.name == MANIFEST or _digest(path) == digests.get(path.name)

    try:
        others = sorted(
            x.name for x in (folder.iterdir() if folder.exists() else ()) if not is_own(x)
        )
    except OSError as error:
        raise OutputError(f"Cannot read {folder}: {error.strerror}. Give a new folder.") from error
    require(
        not others,
        f"{folder} holds {', '.join(others[:3])}, which no export wrote or which was changed since."
        " Give a new folder, or delete this one.",
        OutputError,
    )


def _layers(
    golden: LoweredModel, chip: Accelerator, job: Job, samples: Samples, with_tiles: bool
) -> tuple[list[LayerExport], NDArray[Any]]:
    """Run the golden model, and return each layer with its tensors, and the model's output."""
    thresholds = integer_thresholds(golden)
    first_output = golden.graph().outputs[0]
    tensors = [x for pair in golden.layer_values for x in pair]
    names = list(dict.fromkeys([first_output, *tensors, *(x.signs for x in thresholds.values())]))
    results = job.engine().stream(golden, samples, outputs=names, task="Running the golden model")
    batches = zip(*(result.outputs for result in results), strict=True)
    values = dict(zip(names, map(np.concatenate, batches), strict=True))
    layers = []
    for layer, (source, result) in zip(golden.layers, golden.layer_values, strict=True):
        x = values[source].reshape(-1, *values[source].shape[-layer.window.rank - 1 :])
        after = thresholds.get(layer.index)
        y = values[after.signs if after else result]
        layers.append(LayerExport(layer, Placement(chip, layer), after, x, y, with_tiles))
    return layers, values[first_output]


def _write_layers(
    layers: list[LayerExport], folder: Path, described: dict[str, Any]
) -> Iterator[tuple[Instance, dict[str, Any]]]:
    """Write each layer's files, and yield its part of the testbench and of the manifest.

    Each file's description is added to `described`.
    """
    for one in layers:
        layer = one.layer
        instance = Instance(stem_of(layer), stem_of(layers[layer.array].layer), one.parameters())
        own = one.files()
        names = {kind: f"{instance.array}.{kind}.hex" for kind in ("weights", "rows")}
        names |= {kind: f"{instance.name}.{kind}.hex" for kind in own}
        for kind, file in (
            own | (array_files(one.placement) if layer.shares is None else {})
        ).items():
            (folder / names[kind]).write_bytes(file.text())
            described[names[kind]] = file.description()
        entry = {
            "name": layer.name,
            "source": layer.source,
            "plane": to_json(layer.plane),
            "array": layer.array,
            "thresholded": one.thresholds is not None,
            "files": names,
            "parameters": instance.parameters,
        }
        if one.thresholds is None:
            entry |= {"scale": layer.scale.tolist(), "bias": layer.bias.tolist()}
        yield instance, entry


def export_design(
    lowered: LoweredModel | ModelSource,
    data: DataSource,
    out: PathLike,
    *,
    limit: int | None = None,
    tiles: bool = False,
    accelerator: AcceleratorSource | None = None,
    progress: Progress = silent,
    **data_options: Any,
) -> Export:
    """Write a design's memory images, golden vectors and Verilog model into the folder `out`.

    The options are the flags of `capminc export`.
    """
    given = given_keywords(data_options, export_design, names_of(DataOptions))
    placed = LoweredModel.of(lowered).placed_on(accelerator)
    job = Job.open(placed, DataOptions.from_keywords(given), EngineOptions("reference"), progress)
    folder = Path(out).resolve()
    inputs = [*job.model.sources, *paths_in(lowered, data, given.get("classes"))]
    _check_folder(folder, inputs)
    samples = job.samples(data, "test").limit(DEFAULT_SAMPLES if limit is None else limit)
    golden = golden_model(job.model)
    chip = job.model.design.accelerator
    layers, y = _layers(golden, chip or Accelerator(resident=True), job, samples, bool(tiles))

    described: dict[str, Any] = {name: {"content": text} for name, text in _OTHER_FILES.items()}
    with atomic_folder(folder) as partial:
        instances, entries = zip(*_write_layers(layers, partial, described), strict=True)
        manifest = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "capminc_version": __version__,
            "samples": len(samples),
            "accelerator": to_json(chip),
            "conventions": _CONVENTIONS,
            "layers": list(entries),
            "digital_layers": [layer.name for layer in golden.design.skipped],
            "files": described,
        }
        np.save(outputs := io.BytesIO(), y)
        contents = {
            "golden.onnx": golden.to_onnx().SerializeToString(),
            "golden-outputs.npy": outputs.getvalue(),
            "layer.v": (files("capmin_compiler.export") / "layer.v").read_bytes(),
            "testbench.v": testbench(instances).encode(),
        }
        for name, content in contents.items():
            (partial / name).write_bytes(content)
        for name, entry in described.items():
            entry["sha256"] = _digest(partial / name)
        (partial / MANIFEST).write_bytes(json.dumps(manifest, indent=1).encode())
        _check_folder(folder, inputs)  # something may have been saved there in the meantime
    return Export(folder, manifest)
