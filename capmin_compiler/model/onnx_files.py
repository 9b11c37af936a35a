"""This module reads an ONNX file and its external data.

It refuses a model that exceeds the limits of ops/limits.py, and external data that lies outside the
model's folder.
"""

import math
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from google.protobuf.message import DecodeError
from onnx import ModelProto, NodeProto, TensorProto

from capmin_compiler.common.files import PathLike
from capmin_compiler.ops import limits
from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.standard import subgraphs

ModelSource = PathLike | ModelProto

_PYTORCH = (
    "a PyTorch checkpoint or another archive. Export the network with torch.onnx.export(network,"
    " (example,), 'model.onnx')"
)
_KERAS = "a TensorFlow or Keras model. Convert it with tf2onnx.convert.from_keras"
# Each row is (offset, magic bytes, what such a file is and how to convert it).
_OTHER_FORMATS = (
    (0, b"PK\x03\x04", _PYTORCH),
    (0, b"\x80", _PYTORCH),
    (8, b'{"', _PYTORCH),
    (
        4,
        b"TFL3",
        "a TFLite model. Convert it with python -m tf2onnx.convert --tflite FILE --output"
        " model.onnx",
    ),
    (4, b"ORTM", "in onnxruntime's own format. Give the .onnx file that it was made from"),
    (0, b"\x89HDF", _KERAS),
    (0, b"version https://git-lfs", "a Git LFS pointer. Fetch the model with git lfs pull"),
)


@dataclass(frozen=True)
class ModelFile:
    """Holds an ONNX model that has been read.

    Attributes:
        proto: The model, with all of its tensors in memory.
        name: What messages call it, usually its path.
        paths: The files that it was read from, including those of external data.
    """

    proto: ModelProto
    name: str
    paths: tuple[Path, ...] = ()


@contextmanager
def naming(name: str) -> Iterator[None]:
    """Put the model's name in front of any error about it."""
    try:
        yield
    except ModelError as error:
        if str(error).startswith(f"{name}: "):
            raise
        raise ModelError(f"{name}: {error}") from error


def read_model(source: ModelSource) -> ModelFile:
    """Read a model from a path, or copy a ModelProto, and check it against the limits."""
    proto = ModelProto()
    if isinstance(source, ModelProto):
        name = "The model"
        path = None
        proto.CopyFrom(source)
    else:
        require(
            isinstance(source, str | os.PathLike),
            f"A {type(source).__name__} is not a model. Export it to ONNX, and give the path or"
            " the ModelProto.",
            ModelError,
        )
        name = os.fspath(source)
        path = Path(source)
    with naming(name):
        if path:
            _parse(path, proto)
        _check_graph(proto)
        paths = _load_tensors(proto, path)
    return ModelFile(proto, name, (path, *paths) if path else ())


def _parse(path: Path, proto: ModelProto) -> None:
    """Parse a file into `proto`. If it has another format, say how to convert it."""
    require(not os.path.exists(path / "saved_model.pb"), f"This is {_KERAS}.", ModelError)
    try:
        _check_bytes(path.stat().st_size)
        require(not path.is_char_device(), "This is a device. Give an .onnx file.", ModelError)
        content = path.read_bytes()
    except OSError as error:
        raise ModelError(f"{error.strerror}. Give the path of an .onnx file.") from error
    require(
        not (content.startswith(b"\x89HDF") and b"NIRGraph" in content),
        "This is not ONNX but a NIR graph. Load it into snnTorch or Norse, unroll its time steps,"
        " and export that with torch.onnx.export.",
        ModelError,
    )
    for offset, mark, remedy in _OTHER_FORMATS:
        require(not content.startswith(mark, offset), f"This is not ONNX but {remedy}.", ModelError)
    try:
        proto.ParseFromString(content)
    except DecodeError:
        proto.Clear()
    require(
        proto.HasField("graph") and proto.opset_import,
        "This is not an ONNX model, or it is cut short or nested too deeply. Export or copy it"
        " again.",
        ModelError,
    )


def _check_bytes(size: int) -> None:
    """Refuse a model whose size in bytes is past the limit."""
    require(
        size <= limits.MAX_MODEL_BYTES,
        "The model is past the limit of 2 GiB. Export a smaller one.",
        ModelError,
    )


def _check_graph(proto: ModelProto) -> None:
    """Refuse a graph that is too large, nests too deeply, or has unusable nodes or inputs.

    A call of a local function counts as the nodes that it has once it is inlined.
    """
    functions = {
        (f.domain, f.name, f.overload): f for f in proto.functions if f.domain != "ai.capmin"
    }

    @cache
    def inlined(key: tuple[str, str, str], depth: int) -> int:
        return count(functions[key].node, depth)

    def count(nodes: Iterable[NodeProto], depth: int) -> int:
        require(
            depth <= limits.MAX_NESTING,
            f"Subgraphs or functions nest past the limit of {limits.MAX_NESTING}. Export a flatter"
            " model.",
            ModelError,
        )
        total = 0
        for node in nodes:
            texts = (node.name, node.op_type, node.domain, node.overload, *node.input, *node.output)
            sound = node.output and all(isinstance(text, str) for text in texts)
            require(
                sound,
                "A node has no output or a damaged name. Export or copy the model again.",
                ModelError,
            )
            key = (node.domain, node.op_type, node.overload)
            total += inlined(key, depth + 1) if key in functions else 1
            total += sum(count(graph.node, depth + 1) for graph in subgraphs(node))
            require(
                total <= limits.MAX_NODES,
                f"The graph is past the limit of {limits.MAX_NODES:,} nodes. Export a smaller"
                " model.",
                ModelError,
            )
        return total

    count(proto.graph.node, 0)
    constants = {tensor.name for tensor in proto.graph.initializer}
    inputs = [value for value in proto.graph.input if value.name not in constants]
    require(
        inputs and proto.graph.output,
        "The graph has no input or no output. Export it again.",
        ModelError,
    )
    for value in inputs:
        tensor = value.type.tensor_type
        require(
            tensor.shape.dim and tensor.elem_type in _INPUT_TYPES,
            f"Input {value.name!r} is not a tensor of real numbers with a batch axis. Export the"
            " model with the batch as the first axis of every input.",
            ModelError,
        )


_INPUT_TYPES = frozenset(range(TensorProto.FLOAT, TensorProto.COMPLEX64)) - {TensorProto.STRING}


def _tensors(nodes: Iterable[NodeProto]) -> Iterator[TensorProto]:
    """Yield the tensors in these nodes' attributes and subgraphs, and refuse sparse ones."""
    for node in nodes:
        for attribute in node.attribute:
            require(not attribute.HasField("sparse_tensor"), _SPARSE, ModelError)
            yield from [attribute.t] if attribute.HasField("t") else attribute.tensors
        for graph in subgraphs(node):
            require(not graph.sparse_initializer, _SPARSE, ModelError)
            yield from graph.initializer
            yield from _tensors(graph.node)


_SPARSE = "The model holds sparse tensors. Export it with dense weights."


def _load_tensors(proto: ModelProto, path: Path | None) -> set[Path]:
    """Check each tensor's size, load external data, and return the files that held it."""
    require(not proto.graph.sparse_initializer, _SPARSE, ModelError)
    nodes = [*proto.graph.node, *(node for function in proto.functions for node in function.node)]
    paths = set()
    total = path.stat().st_size if path else 0
    for tensor in (*proto.graph.initializer, *_tensors(nodes)):
        require(
            0 <= math.prod(tensor.dims) <= limits.MAX_TENSOR_ELEMENTS,
            f"Tensor {tensor.name!r} is past the limit of {limits.MAX_TENSOR_ELEMENTS:,} elements."
            " Export a smaller model.",
            ModelError,
        )
        if tensor.data_location == TensorProto.EXTERNAL:
            if path is None:
                raise ModelError(
                    "Its external data is not loaded. Give the path of the .onnx file instead."
                )
            paths.add(_load_external(tensor, path, total))
            total += len(tensor.raw_data)
    return paths


def _load_external(tensor: TensorProto, model: Path, bytes_so_far: int) -> Path:
    """Read one tensor's external data into the tensor, and return the file that held it."""
    entries = {entry.key: entry.value for entry in tensor.external_data}
    location = str(entries.get("location", ""))
    try:
        folder = model.resolve().parent
        path = (folder / location).resolve()
        require(
            path.is_relative_to(folder),
            f"Its external data {location!r} lies outside the model's folder. Save the data beside"
            " the model.",
            ModelError,
        )
        require(
            path.is_file(),
            f"Its external data {location!r} is missing. Put that file beside the model.",
            ModelError,
        )
        offset = int(entries.get("offset", 0))
        size = path.stat().st_size
        length = int(entries.get("length", size - offset))
        if not 0 <= offset <= offset + length <= size:
            raise ValueError("it is cut short")
        _check_bytes(bytes_so_far + length)
        with path.open("rb") as stream:
            stream.seek(offset)
            tensor.raw_data = stream.read(length)
    except (OSError, RuntimeError, ValueError) as error:
        raise ModelError(
            f"Its external data {location!r} cannot be read: {error}. Copy that file again."
        ) from error
    del tensor.external_data[:]
    tensor.ClearField("data_location")
    return path
