"""Runs nodes of a training graph in onnxruntime, to check their PyTorch ops or replace them."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, helper
from torch import Tensor

from capmin_compiler.ops.standard import onnxruntime_errors, open_session, reads
from capmin_compiler.runtime.graph import Graph

_TOLERANCE = 4e-3
"""The allowed error, relative to the largest value. It allows for float16, trained as float32."""

_MOST_TIES = 0.002


def as_tensor(array: NDArray[Any], device: torch.device) -> Any:
    """Return an array as a tensor: int64 for integers, and float32 for other real numbers.

    Text and complex numbers give None, which leaves their nodes to onnxruntime.
    """
    if array.dtype.kind in "OSUc":
        return None
    kind = np.int64 if "int" in array.dtype.name else np.float32
    return torch.tensor(array.astype(kind), device=device)


def agree(found: Any, expected: list[Any]) -> bool:
    """Return whether PyTorch's outputs equal onnxruntime's, up to rounding.

    A few values may differ by more, since rounding can move them across a threshold.
    """
    for own, other in zip([found] if isinstance(found, Tensor) else found, expected, strict=True):
        if other is None or own.shape != other.shape:
            return False
        size = float(other.double().nan_to_num(0, 0, 0).abs().max()) if other.numel() else 0
        close = torch.isclose(own.double(), other.double(), 0, _TOLERANCE * size, equal_nan=True)
        if (~close).sum() > _MOST_TIES * close.numel():
            return False
    return True


class OnnxruntimeFallback:
    """Runs single nodes of a graph in onnxruntime, without gradients.

    A value that PyTorch cannot hold, such as a sequence, is represented by None. The node that
    produces it is run again with each node that reads it.
    """

    def __init__(self, graph: Graph, device: torch.device) -> None:
        self._graph = graph
        self._device = device
        self._sessions = dict[str, Any]()

    def _with_producers(self, node: NodeProto, values: dict[str, Any]) -> list[NodeProto]:
        """Return the node, preceded by the nodes that compute its inputs that are None."""
        needed = {name for name in reads(node) if values.get(name, 0) is None}
        kept = [node]
        for earlier in reversed(self._graph.nodes if needed else []):
            if needed.intersection(earlier.output):
                kept.insert(0, earlier)
                needed |= {name for name in reads(earlier) if values.get(name, 0) is None}
        return kept

    def run(self, node: NodeProto, values: dict[str, Any]) -> list[Any]:
        """Run a node on the tensors in `values`, and return its outputs."""
        graph = self._graph
        nodes = self._with_producers(node, values)
        arrays = {}
        kinds = (graph.element_type(name) for name in node.output)
        if any(kind > TensorProto.COMPLEX128 for kind in kinds):  # NumPy lacks int4 and its like
            return [None] * len(node.output)
        made = {name for one in nodes for name in one.output}
        for name in {name for one in nodes for name in reads(one)} - made - graph.constants.keys():
            array = values[name].detach().cpu().numpy()
            if (kind := graph.element_type(name)) != TensorProto.UNDEFINED:
                array = array.astype(helper.tensor_dtype_to_np_dtype(kind))
            arrays[name] = array
        if node.output[0] not in self._sessions:
            types = {
                name: int(helper.np_dtype_to_tensor_dtype(x.dtype)) for name, x in arrays.items()
            }
            outputs = filter(None, node.output)
            self._sessions[node.output[0]] = open_session(graph.extract(nodes, types, outputs))
        with onnxruntime_errors():
            results = iter(self._sessions[node.output[0]].run(None, arrays))
        found = [next(results) if name else None for name in node.output]
        return [as_tensor(y, self._device) if isinstance(y, np.ndarray) else None for y in found]
