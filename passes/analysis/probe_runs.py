"""This module runs a model on trial inputs, so that passes can observe how it behaves.

The passes use random inputs to see how a model treats its axes, and to check a lowered graph.
"""

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto, helper, numpy_helper
from onnxruntime import RunOptions

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_TRIAL_SECONDS
from capmin_compiler.ops.nodes import attributes_of
from capmin_compiler.ops.random import is_random, result_type
from capmin_compiler.ops.standard import onnxruntime_errors, open_session

Values = dict[str, NDArray[Any]]

SCALES = (1, 4, 0.25)
"""Each trial batch is multiplied by one of these factors.

Samples of the same magnitude would hide a statistic that the model takes over the whole batch.
"""


def differs(found: NDArray[Any], expected: NDArray[Any]) -> bool:
    """Return whether two arrays differ by more than rounding error."""
    if found.shape != expected.shape or expected.dtype.kind not in "biuf":
        return not np.array_equal(found, expected)
    tolerance = 1e-2 if expected.dtype == np.float16 else 1e-3
    found = found.astype(np.float64)
    expected = expected.astype(np.float64)
    typical = np.abs(sizes).mean() if (sizes := expected[np.isfinite(expected)]).size else 0
    return not np.allclose(found, expected, tolerance, tolerance * typical + 1e-5, equal_nan=True)


def _without_chance(model: ModelProto) -> None:
    """Replace every random op with the constant 1/2, so that two runs can be compared."""
    values = (*model.graph.input, *model.graph.value_info)
    types = {value.name: value.type.tensor_type.elem_type for value in values}
    nodes = []
    for node in model.graph.node:
        if not is_random(node):
            nodes.append(node)
            continue
        name = node.output[0]
        kind = result_type(node, types.get(node.output[0], TensorProto.FLOAT))
        half = numpy_helper.from_array(np.full(1, 0.5, helper.tensor_dtype_to_np_dtype(kind)))
        if node.input:
            nodes.append(helper.make_node("Shape", node.input, [f"{name}/shape"]))
        else:
            shape = numpy_helper.from_array(np.array(attributes_of(node)["shape"], np.int64))
            nodes.append(helper.make_node("Constant", [], [f"{name}/shape"], value=shape))
        nodes.append(helper.make_node("ConstantOfShape", [f"{name}/shape"], [name], value=half))
    if len(nodes) > len(model.graph.node):
        del model.graph.node[:]
        model.graph.node.extend(nodes)


def random_input(
    value: ir.Value, sizes: Sequence[object], rng: np.random.Generator, scale: float = 1
) -> NDArray[Any]:
    """Return random data of the type of `value`, shaped by the integers in `sizes`.

    Floats are normally distributed with the standard deviation `scale`. uint8 values range from 0
    to 255, and other types hold 0 or 1.
    """
    assert value.dtype is not None
    shape = [size for size in sizes if isinstance(size, int)]
    dtype = value.dtype.numpy()
    if value.dtype.is_floating_point():
        return (scale * rng.standard_normal(shape)).astype(dtype)
    return rng.integers(0, 256 if dtype == np.uint8 else 2, shape).astype(dtype)


def trial(model: ir.Model | ModelProto, watched: list[str], batches: list[Values]) -> list[Values]:
    """Run the model on each batch, and return the `watched` tensors of each run.

    Random ops give 1/2. A ModelProto is modified in place, but an ir.Model is not. A trial that
    takes longer than MAX_TRIAL_SECONDS raises ModelError.
    """
    proto = model if isinstance(model, ModelProto) else ir.to_proto(model)
    _without_chance(proto)
    del proto.graph.output[:], proto.graph.value_info[:]
    proto.graph.output.extend(helper.make_empty_tensor_value_info(name) for name in watched)
    session = open_session(proto)
    options = RunOptions()
    watchdog = threading.Timer(MAX_TRIAL_SECONDS, setattr, (options, "terminate", True))
    watchdog.start()
    try:
        with onnxruntime_errors():
            return [dict(zip(watched, session.run(None, x, options), strict=True)) for x in batches]
    except ModelError:
        require(
            not options.terminate,
            f"A trial run passed the limit of {MAX_TRIAL_SECONDS} s. Check the model for a Loop"
            " that does not end.",
            ModelError,
        )
        raise
    finally:
        watchdog.cancel()
