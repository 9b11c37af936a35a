"""What `inspect` and `spice` do with a model: open either kind, find a layer, export P_maps."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from capmin_compiler.common.files import check_output, write_file
from capmin_compiler.data.readout_tables import to_csv, to_npy
from capmin_compiler.design.readouts import with_method
from capmin_compiler.hardware.neurons.threshold import ThresholdCircuit
from capmin_compiler.methods.capmin import CapMin
from capmin_compiler.model import metadata
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import read_model
from capmin_compiler.ops.errors import OptionError, require, suggestion
from capmin_compiler.ops.readout import Readout


def open_any(path: Path) -> tuple[LoweredModel, bool]:
    """The model, and whether it was lowered already. If not, it is now, with the defaults."""
    file = read_model(path)
    if metadata.is_lowered(file.proto):
        return replace(LoweredModel.from_file(file), sources=file.paths), True
    from capmin_compiler.design.lowering import FrontEnd

    model = FrontEnd(file, CapMin(), ThresholdCircuit()).checked()
    return (with_method(model, CapMin()) if model.layers else model), False


def layer_indices(model: LoweredModel, name: str | None) -> list[int]:
    """The layer of this name, or all of them."""
    names = [layer.name for layer in model.layers]
    if name is None or name in names:
        return [index for index, found in enumerate(names) if name in (None, found)]
    hint = suggestion(name, names, f"Choose from {names[:20]}.")
    raise OptionError(f"{model.name} has no analog layer {name!r}. {hint}")


def export_p_maps(readouts: Sequence[Readout], path: Path, inputs: Sequence[Path]) -> list[Path]:
    """Write files that `--mapping` reads. A CSV holds one table, so unequal layers get one each."""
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
