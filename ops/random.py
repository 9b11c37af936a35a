"""This module computes a graph's ONNX random ops reproducibly.

Their values are a function of the seed, the node and the sample's number.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import NodeProto, TensorProto, helper

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_TENSOR_ELEMENTS
from capmin_compiler.ops.nodes import attributes_of
from capmin_compiler.ops.window import Shape

RANDOM_OPS = ("RandomNormal", "RandomNormalLike", "RandomUniform", "RandomUniformLike")


def is_random(node: NodeProto) -> bool:
    """Return whether the node is one of the standard ops in RANDOM_OPS."""
    return node.domain == "" and node.op_type in RANDOM_OPS


def result_type(node: NodeProto, input_type: int) -> int:
    """Return a random node's ONNX output type: its `dtype`, else `input_type`, else float."""
    return int(attributes_of(node).get("dtype", input_type or TensorProto.FLOAT))


def drawn(
    node: NodeProto, like: Shape | None, kind: int, seed: int, first: int, samples: int
) -> NDArray[Any]:
    """Return the output of a random node for a batch.

    Each sample gets its own generator. If the output's first axis is not a multiple of `samples`,
    the whole output comes from the generator of the first sample.

    Args:
        node: The random op.
        like: The shape of the node's input, or None if it has no input.
        kind: The ONNX element type of the output.
        seed: The seed of the run.
        first: The number of the batch's first sample in the data set.
        samples: The number of samples in the batch.
    """
    attributes = attributes_of(node)
    key = list(node.output[0].encode())
    shape = attributes.get("shape", ()) if like is None else like
    require(
        min(shape, default=0) >= 0 and np.prod(shape, dtype=float) <= MAX_TENSOR_ELEMENTS * samples,
        f"The {node.op_type} {node.name!r} has the shape {list(shape)}. Export the model again.",
        ModelError,
    )
    if not shape or shape[0] % samples:
        samples = 1
    parts = []
    for sample in range(first, first + samples):
        rng = np.random.default_rng([seed, sample, *key])
        size = int(np.prod(shape)) // samples
        if node.op_type.startswith("RandomNormal"):
            parts.append(
                attributes.get("mean", 0) + attributes.get("scale", 1) * rng.standard_normal(size)
            )
        else:
            low = attributes.get("low", 0)
            high = attributes.get("high", 1)
            parts.append(low + (high - low) * rng.random(size, np.float32))
    return np.concatenate(parts).reshape(shape).astype(helper.tensor_dtype_to_np_dtype(kind))
