"""This pass lets a model that was exported for one batch size run at any batch size.

- The first axis of every input and output becomes symbolic.
- Every Reshape gets the constant target [-1, ...], with the sizes seen in a trial run. This also
  replaces shape arithmetic.
- A second trial checks that a larger batch gives each sample the same values, in the outputs and in
  every layer and random op. If it does not, the original Reshapes are tried. If they fail too, the
  model keeps its batch size (1, if it had none), and the runtime feeds it batches of exactly that
  size.

A model whose samples vary in size cannot be given a trial run, so it is left as it is.
"""

import math

import numpy as np
import onnx_ir as ir

from capmin_compiler.ops.errors import ModelError, require
from capmin_compiler.ops.limits import MAX_TENSOR_ELEMENTS
from capmin_compiler.ops.random import RANDOM_OPS
from capmin_compiler.passes.analysis.layer_sizes import (
    SAMPLE_INPUTS,
    SAMPLE_OUTPUTS,
    is_layer,
    varying_input,
)
from capmin_compiler.passes.analysis.probe_runs import SCALES, Values, differs, random_input, trial
from capmin_compiler.passes.editing import NodeReplacer, is_op


def _ends(layer: ir.Node) -> dict[str, str]:
    """Return the names of a layer's input and output, by the `meta` key that counts each."""
    ends = {SAMPLE_INPUTS: varying_input(layer), SAMPLE_OUTPUTS: layer.outputs[0]}
    return {key: value.name for key, value in ends.items() if value is not None and value.name}


def _set_batch(model: ir.Model, size: int | str) -> None:
    """Set the first dimension of every input to `size`.

    Shapes that were inferred for another batch size no longer hold, so they are dropped.
    """
    for node in model.graph.all_nodes():
        for value in node.outputs:
            value.shape = None
    for value in model.graph.inputs:
        assert value.shape is not None
        value.shape = ir.Shape([size, *value.shape[1:]])


def _with_free_reshapes(model: ir.Model, seen: Values) -> ir.Model:
    """Return a copy of the model whose Reshapes have the target [-1, ...], sized as in `seen`."""
    model = model.clone()
    for node in list(model.graph):
        if (
            is_op(node, "Reshape")
            and (found := seen[node.outputs[0].name or ""]).ndim
            and found.size
        ):
            edit = NodeReplacer(node)
            target = edit.constant([-1, *found.shape[1:]], np.int64)
            edit.finish(edit.op("Reshape", node.inputs[0], target, name=node.name))
    return model


def _keeps_samples_apart(
    model: ir.Model, batches: list[Values], apart: list[Values], names: list[str]
) -> bool:
    """Return whether running `batches` as one batch gives the same results as separate runs.

    `apart` holds the results of the separate runs, and `names` lists the tensors to compare.
    """
    together = {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}
    try:
        (found,) = trial(model, names, [together])
    except ModelError:
        return False
    return not any(
        differs(found[name], np.concatenate([np.atleast_1d(values[name]) for values in apart]))
        for name in names
    )


def _check_sizes(model: ir.Model, batch: int) -> None:
    """Raise ModelError if any tensor's known dimensions exceed the limit on elements."""
    for value in (
        *model.graph.inputs,
        *(v for node in model.graph.all_nodes() for v in node.outputs),
    ):
        size = math.prod(dim for dim in value.shape or () if isinstance(dim, int))
        require(
            size <= MAX_TENSOR_ELEMENTS,
            f"Tensor {value.name!r} has {size:,} elements at batch size {batch}, past the limit of"
            f" {MAX_TENSOR_ELEMENTS:,}. Export the model for smaller inputs.",
            ModelError,
        )


class FreeBatch(ir.passes.FunctionalPass):
    """This pass makes the batch size symbolic, if trial runs show that the results stay the same.

    If `keep` is true, it fixes the batch size instead. The pass requires folded constants and
    inferred shapes, and shapes must be inferred again afterwards.
    """

    def __init__(self, keep: bool = False) -> None:
        super().__init__()
        self._keep = keep

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Return a copy of the model with a symbolic batch size if possible, or a fixed one."""
        graph = model.graph
        sizes = {
            size
            for v in graph.inputs
            if v.shape and isinstance(size := v.shape[0], int) and size > 0
        }
        require(
            len(sizes) <= 1,
            f"The inputs disagree on the batch size ({sorted(sizes)}). Export the model with the"
            " batch as the first axis of every input.",
            ModelError,
        )
        size = min(sizes, default=1)
        _check_sizes(model, size)
        if not all(
            isinstance(dim, int) and dim > 0
            for v in graph.inputs
            for dim in (v.shape or [None])[1:]
        ):
            result = model.clone()
            if self._keep:
                _set_batch(result, size)
            return ir.passes.PassResult(result, modified=self._keep)

        layers = [node for node in graph if is_op(node, "Conv", "Gemm", "MatMul", *RANDOM_OPS)]
        checked = list(
            dict.fromkeys(v.name or "" for v in (*graph.outputs, *(n.outputs[0] for n in layers)))
        )
        reshaped = [node.outputs[0].name or "" for node in graph if is_op(node, "Reshape")]
        ends = {n.name: _ends(n) for n in graph if is_layer(n)}
        counted = [name for one in ends.values() for name in one.values()]
        rng = np.random.default_rng(0)
        batches = [
            {
                v.name or "": random_input(v, [size, *(v.shape or ())[1:]], rng, scale)
                for v in graph.inputs
            }
            for scale in SCALES
        ]
        computed = [name for name in counted if name not in batches[0]]
        apart = trial(model, list(dict.fromkeys(checked + reshaped + computed)), batches)
        require(
            all(isinstance(found, np.ndarray) for found in apart[0].values()),
            "An output is a sequence or a map. Export the model with plain tensors.",
            ModelError,
        )

        batch: int | str = "batch"
        for result in (_with_free_reshapes(model, apart[0]), model.clone()):
            _set_batch(result, batch)
            if not self._keep and _keeps_samples_apart(result, batches, apart, checked):
                break
        else:
            _set_batch(result, batch := size)
        for value in result.graph.outputs:
            shape = apart[0][value.name or ""].shape
            value.shape = ir.Shape(
                shape if batch == size else [batch if shape[0] == size else None, *shape[1:]]
            )
        for node in result.graph:
            for key, name in ends.get(node.name, {}).items():
                node.meta[key] = (batches[0] | apart[0])[name].size // size
        return ir.passes.PassResult(result, modified=True)
