"""This module tests whether a tensor is binary, and explains why a layer's input is not.

A tensor is binary if all its values are ±scale or 0. An explanation names the node at which the
input stops being binary, and the values that it has there.
"""

from collections import deque

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray

from capmin_compiler.passes.analysis.value_sets import ValueSets
from capmin_compiler.passes.editing import constant, is_op

_PRODUCTS = ("Conv", "ConvTranspose", "Einsum", "Gemm", "MatMul")
_MAX_NODES = 200


def scales(
    rows: NDArray[np.generic], dtype: ir.DataType | None = None
) -> NDArray[np.float64] | None:
    """Return each row's scale, or None unless every row holds only ±scale and 0.

    Magnitudes may differ by the rounding of their type. `dtype` is the tensor's original type, if
    `rows` was converted from it. An array that is empty or not of floats gives None.
    """
    if not rows.size or rows.dtype.kind != "f":
        return None
    tolerance = 2e-3 if rows.dtype == np.float16 or dtype == ir.DataType.FLOAT16 else 1e-5
    sizes = np.abs(rows, dtype=np.promote_types(rows.dtype, np.float32))
    largest = sizes.max(axis=1, keepdims=True)
    fits = (
        np.isfinite(largest).all() and ((sizes >= largest * (1 - tolerance)) | (sizes == 0)).all()
    )
    return largest[:, 0].astype(np.float64) if fits else None


def input_scale(sets: ValueSets, value: ir.Value | None) -> NDArray[np.float64] | None:
    """Return the tensor's scale as an array of one element, or None if it is not binary."""
    values = sets.of(value)
    return None if values is None or value is None else scales(values[None], value.dtype)


def _held(sets: ValueSets, value: ir.Value) -> str:
    """Describe the values that a tensor can hold, for a message."""
    if (values := sets.of(value)) is not None:
        return ", ".join(f"{number:g}" for number in values)
    low, high = (float(end[0]) if len(end) else np.inf for end in sets.bounds(value))
    if max(-low, high) < 1e20:
        return f"values from {low:g} to {high:g}"
    return f"values from {low:g} up" if low > -1e20 else "any value"


def _gives(sets: ValueSets, value: ir.Value) -> str:
    """Describe where a tensor comes from and the values that it can hold, for a message."""
    node = value.producer()
    who = (
        f"the model's input {value.name!r} takes"
        if node is None
        else f"the {node.op_type} {node.name!r} gives"
    )
    return f"{who} {_held(sets, value)}"


def why_not_binary(sets: ValueSets, value: ir.Value) -> str:
    """Return a clause for the user that says why a layer's input `value` is not binary.

    It searches backwards for the nearest binary tensor, and stops at the preceding layers.
    """
    queue = deque([value])
    seen = {value}
    start = value
    while queue and len(seen) < _MAX_NODES:
        start = queue.popleft()
        node = start.producer()
        if node is None or node.domain or is_op(node, *_PRODUCTS, "Shape"):
            continue
        varying = [v for v in node.inputs if v is not None and constant(v) is None]
        if any(input_scale(sets, v) is not None for v in varying):
            kind = "binary" if sets.of(value) is None else "±scale"
            return (
                f"its input is not {kind}: {_gives(sets, start)}, although it takes a binary tensor"
            )
        queue.extend(v for v in varying if v not in seen)
        seen.update(varying)
    if sets.of(value) is not None:
        return f"its input is not ±scale: {_gives(sets, value)}"
    return f"its input is not binary: {_gives(sets, value)}, with no binarizer before it"
