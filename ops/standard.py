"""This module runs standard ONNX ops on onnxruntime, whose results define what they mean.

All graph optimisation is switched off. Fused ops round differently, so a result would otherwise
depend on where the graph was split into sessions.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import numpy as np
import onnxruntime
from onnx import GraphProto, ModelProto, NodeProto, parser
from onnxruntime.capi import onnxruntime_pybind11_state as _state

from capmin_compiler.ops.errors import ModelError, first_line

Provider = str | tuple[str, dict[str, str]]

_CPU = ("CPUExecutionProvider",)
_INVALID_NODE = re.compile(
    r'In Node, \(".*?", (?P<op>\w+),|of operator \((?P<typed_op>\w+)\) in node'
)
_OUT_OF_MEMORY = re.compile(
    "Failed to allocate memory|out of memory|(CUBLAS|CUDNN)_STATUS_\\w*ALLOC(ATION)?_FAILED"
)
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
    """Convert onnxruntime's exceptions to ModelError, or to MemoryError if memory ran out."""
    try:
        yield
    except _FAILURES as error:
        message = first_line(error, 500).rpartition(" : ")[2]
        if _OUT_OF_MEMORY.search(str(error)):
            raise MemoryError(message) from error
        if invalid := _INVALID_NODE.search(str(error)):
            cause = re.split(r" , Error |Type Error: |\] ", str(error).strip())[-1]
            raise ModelError(
                f"Its {invalid['op'] or invalid['typed_op']} node is not valid ONNX:"
                f" {first_line(Exception(cause)).rstrip('.')}. Export the model again. If PyTorch"
                " wrote it, try torch.onnx.export with dynamo=False."
            ) from error
        raise ModelError(
            f"onnxruntime cannot run the model: {message}. Check that the data fits the model and"
            " that the exported file runs in onnxruntime."
        ) from error


@cache
def _share_cpu_arena() -> None:
    """Register one CPU memory arena (onnxruntime's memory pool) for all sessions to share.

    Each session would otherwise keep the most memory that it ever needed.
    """
    memory = onnxruntime.OrtMemoryInfo(
        "Cpu", onnxruntime.OrtAllocatorType.ORT_ARENA_ALLOCATOR, 0, onnxruntime.OrtMemType.DEFAULT
    )
    with suppress(*_FAILURES):  # the host program has already registered an allocator
        onnxruntime.create_and_register_allocator(memory, arena_settings())


def arena_settings() -> Any:
    """Return settings that make a memory arena grow by exactly the amount requested.

    Only such an arena can release all of its memory again.
    """
    return onnxruntime.OrtArenaCfg({"arena_extend_strategy": 1})


def open_session(model: ModelProto, providers: Sequence[Provider] = _CPU) -> Any:
    """Return a single-threaded onnxruntime session with graph optimisation off.

    Callers get their parallelism by running several batches at once.
    """
    _share_cpu_arena()
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    options.enable_mem_pattern = False  # it would allocate one block for all of a session's values
    options.add_session_config_entry("session.use_env_allocators", "1")
    with onnxruntime_errors():
        # The fallback to other execution providers is off, because it prints to stdout.
        return onnxruntime.InferenceSession(
            model.SerializeToString(), options, list(providers), enable_fallback=False
        )


def shrink_arena(devices: str = "cpu:0", providers: Sequence[Provider] = _CPU) -> None:
    """Release the unused memory of the arenas on `devices`.

    onnxruntime does that only at the end of a run that asks for it, so this runs a trivial model.
    """
    text = '<ir_version: 8, opset_import: ["": 17]> g (float[n] x) => (float[n] y) { y = Neg(x) }'
    options = onnxruntime.RunOptions()
    options.add_run_config_entry("memory.enable_memory_arena_shrinkage", devices)
    with suppress(MemoryError, ModelError), onnxruntime_errors():
        session = open_session(parser.parse_model(text), providers)
        # The input is empty, because a result with elements would keep a block in use.
        session.run(None, {"x": np.zeros(0, np.float32)}, options)


def subgraphs(node: NodeProto) -> Iterator[GraphProto]:
    """Yield the graphs in a node's attributes, such as the branches of an If."""
    for attribute in node.attribute:
        if attribute.HasField("g"):
            yield attribute.g
        yield from attribute.graphs


def reads(node: NodeProto) -> list[str]:
    """Return the names of a node's inputs and of the outer values that its subgraphs use."""
    names = [name for name in node.input if name]
    for graph in subgraphs(node):
        own = {v.name for v in graph.input} | {t.name for t in graph.initializer}
        own.update(name for inner in graph.node for name in inner.output)
        wanted = [name for inner in graph.node for name in reads(inner)]
        names += [name for name in wanted + [v.name for v in graph.output] if name not in own]
    return names
