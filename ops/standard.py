"""What the standard ops mean: onnxruntime, with every graph rewrite switched off.

Its fusions round differently, so a result would depend on where the graph was cut.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import onnxruntime
from onnx import GraphProto, ModelProto, NodeProto
from onnxruntime.capi import onnxruntime_pybind11_state as _state

from capmin_compiler.ops.errors import ModelError, first_line

Provider = str | tuple[str, dict[str, str]]

_FAILURES: tuple[type[Exception], ...] = (
    RuntimeError,
    UnicodeDecodeError,
    *(
        kind
        for kind in vars(_state).values()
        if isinstance(kind, type) and issubclass(kind, Exception)
    ),
)


@contextmanager
def onnxruntime_errors() -> Iterator[None]:
    try:
        yield
    except _FAILURES as error:
        message = first_line(error, 500).rpartition(" : ")[2]
        if "Failed to allocate memory" in message or "out of memory" in message:
            raise MemoryError(message) from error
        raise ModelError(
            f"onnxruntime cannot run the model: {message}. Check that the data fits the model and"
            " that the exported file runs in onnxruntime."
        ) from error


def open_session(
    model: ModelProto, providers: Sequence[Provider] = ("CPUExecutionProvider",)
) -> Any:
    """A single-threaded session. Callers run whole batches side by side instead."""
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    with onnxruntime_errors():
        # Its fallback to other providers prints to stdout.
        return onnxruntime.InferenceSession(
            model.SerializeToString(), options, list(providers), enable_fallback=False
        )


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def reads(node: NodeProto) -> list[str]:
    """The values that a node needs, including those that its subgraphs take from outside."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        own = {v.name for v in graph.input} | {t.name for t in graph.initializer}
        own.update(name for inner in graph.node for name in inner.output)
        wanted = [name for inner in graph.node for name in reads(inner)]
        names += [name for name in wanted + [v.name for v in graph.output] if name not in own]
    return names
