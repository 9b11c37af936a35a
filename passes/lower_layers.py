"""This pass replaces each binary Conv, Gemm and MatMul with a sub-MAC node.

A sub-MAC node runs the layer on an analog array (see ops/submac.py). It gets the exact readout
here, which reads every level as itself.

A layer is binary when its weights are ±scale per output channel and its input is ±scale per tensor;
both may hold zeros. The scales, Gemm's alpha and a per-channel bias become the node's digital scale
and bias. Every layer that stays digital is recorded with its reason. Layers with the same weights,
such as the time steps of a spiking network, share one array.
"""

import hashlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray
from onnx import numpy_helper

from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import CapminWarning, ModelError, OptionError, suggestion
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.ops.window import Window
from capmin_compiler.passes.analysis.diagnostics import input_scale, scales, why_not_binary
from capmin_compiler.passes.analysis.layer_sizes import (
    SAMPLE_INPUTS,
    SAMPLE_OUTPUTS,
    LayerSize,
    input_bits_of,
    is_layer,
    size_of,
    varying_input,
    weight_bits_of,
    weights_digest,
)
from capmin_compiler.passes.analysis.value_sets import ValueSets
from capmin_compiler.passes.editing import (
    NodeReplacer,
    add_constant,
    attribute,
    constant,
    is_op,
    operand,
)

_LAYERS = ("Conv", "Gemm", "MatMul")
_BINARY_DATA = ((-1.0, 0.0, 1.0), (-1.0, 1.0), (0.0, 1.0))
"""--binary-input may mean any of these sets of values.

The pass takes the first one that gives the most layers a binary input.
"""


@dataclass(frozen=True)
class SkippedLayer:
    """A SkippedLayer describes a layer that stays digital.

    Attributes:
        name: The name of the layer's node.
        op_type: The ONNX op of that node.
        reason: Why the layer was not lowered, as a clause for the user.
        size: Its work for one sample, or None if its op or the shapes do not determine that.
            Its `weights` is 0 if an earlier digital layer has the same ones.
        binary_input: Whether the layer's input is binary.
        binary_weights: Whether the layer's weights are binary.
        input_bits: The width of its inputs, if the graph shows that they are quantised.
        weight_bits: The same for its weights.
    """

    name: str
    op_type: str
    reason: str
    size: LayerSize | None
    binary_input: bool
    binary_weights: bool
    input_bits: int | None
    weight_bits: int | None


class _StaysDigitalError(Exception):
    """This error signals that a layer cannot be lowered. Its message is the reason."""


@dataclass(frozen=True)
class _LinearLayer:
    """A _LinearLayer describes a Conv, Gemm or MatMul in one common form: an input times weights.

    Attributes:
        x: The input, which is the operand that is not the weights.
        weights: The weights, indexed [output channel, position in the dot product].
        window: The convolution's window, which has no dimensions for a matrix product.
        swap_input: Whether the last two axes of the input must be swapped before the product.
        swap_output: Whether the last two axes of the result must be swapped, because the weights
            were the left operand.
    """

    x: ir.Value | None
    weights: NDArray[Any]
    window: Window
    swap_input: bool = False
    swap_output: bool = False


def _product(node: ir.Node) -> _LinearLayer:
    """Return the layer in its common form, or raise _StaysDigitalError if it has no such form."""
    x = operand(node, 0)
    weights = constant(operand(node, 1))
    swap_input = bool(attribute(node, "transA"))
    transposed = bool(attribute(node, "transB"))
    on_left = weights is None and node.op_type != "Conv" and constant(x) is not None
    if on_left:
        x, weights = operand(node, 1), constant(x)
        swap_input, transposed = not transposed, not swap_input
    if weights is None:
        raise _StaysDigitalError("its weights are not constant")
    if node.op_type == "Conv":
        if weights.ndim not in (3, 4):
            raise _StaysDigitalError("only 1-D and 2-D convolutions can be lowered")
        attributes = {name: found.value for name, found in node.attributes.items()}
        window = nodes.window_of(attributes | {"kernel_shape": weights.shape[2:]})
        return _LinearLayer(x, weights.reshape(len(weights), -1), window)
    if weights.ndim != 2:
        raise _StaysDigitalError(f"its weights have {weights.ndim} axes, not 2")
    if swap_input and node.op_type == "MatMul" and len((x and x.shape) or ()) < 2:
        raise _StaysDigitalError("its input is not known to be a matrix")
    return _LinearLayer(x, weights if transposed else weights.T, Window(), swap_input, on_left)


def _weights_key(node: ir.Node) -> tuple[Any, ...] | None:
    """Return a key that is equal for layers that can share an array.

    Return None if the node is not a layer with binary weights.
    """
    try:
        product = _product(node) if is_op(node, *_LAYERS) else None
    except (_StaysDigitalError, ModelError):
        return None
    if product is None or (sizes := scales(product.weights)) is None:
        return None
    signs = np.sign(product.weights).astype(np.int8)
    digest = hashlib.sha256(signs.tobytes() + sizes.tobytes()).digest()
    return digest, signs.shape, product.window, attribute(node, "group", 1)


def has_binary_weights(node: ir.Node) -> bool:
    """Return whether the node is a Conv, Gemm or MatMul with constant weights of ±scale or 0."""
    return _weights_key(node) is not None


class LowerLayers(ir.passes.InPlacePass):
    """This pass lowers every binary layer, and records why the others stay digital.

    It requires folded constants and inferred types. The constructor's arguments are those of
    `LoweringOptions`, and `digital` gives further layers that stay digital, with the reason for
    each. The pass leaves its findings in its attributes.

    Attributes:
        input_values: The values that the model's inputs were assumed to hold, if declared binary.
        arrays: The index of the first lowered layer with the same weights, for each lowered layer.
        skipped: The layers that stay digital.
        sample_elements: Each lowered layer's output elements per sample, or None if unknown.
        sample_inputs: The same for its input.
    """

    def __init__(
        self,
        array_size: int,
        exclude: Sequence[str] = (),
        parity: bool = True,
        binary_input: bool | Sequence[str] = False,
        digital: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__()
        self._readout = Readout.clipping(array_size, 0, array_size)
        self._exclude = exclude
        self._parity = parity
        self._digital = {**(digital or {}), **dict.fromkeys(exclude, "it is excluded by name")}
        self._binary_names = () if isinstance(binary_input, bool) else binary_input
        self._claims: Sequence[tuple[float, ...] | None] = _BINARY_DATA if binary_input else [None]
        self._firsts: dict[tuple[Any, ...] | None, int] = {}
        self.input_values: tuple[float, ...] | None = None
        self.arrays: list[int] = []
        self.skipped: list[SkippedLayer] = []
        self.sample_elements: list[int | None] = []
        self.sample_inputs: list[int | None] = []

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Find the layers whose inputs and weights are binary, and lower them."""
        layers = list(filter(is_layer, model.graph.all_nodes()))
        self._check_excluded([node.name or "" for node in layers])
        taken = [value.name or "" for value in model.graph.inputs]
        for name in set(self._binary_names) - set(taken):
            hint = suggestion(name, taken, f"It has {taken}.")
            raise OptionError(f"--binary-input: the model has no input {name!r}. {hint}")
        weights = {node: _weights_key(node) for node in layers}
        # Analyse all inputs first, because lowering a layer replaces values that were analysed.
        analyses = {
            claim: ValueSets(model.graph, claim, self._binary_names) for claim in self._claims
        }
        found = {
            claim: {node: input_scale(sets, varying_input(node)) for node in layers}
            for claim, sets in analyses.items()
        }
        self.input_values = max(
            found, key=lambda claim: sum(s is not None for s in found[claim].values())
        )
        inputs: dict[ir.Node, NDArray[np.float64] | str] = {}
        for node, scale in found[self.input_values].items():
            if scale is not None:
                inputs[node] = scale
            elif (value := varying_input(node)) is not None:
                inputs[node] = why_not_binary(analyses[self.input_values], value)
        stored = set[bytes]()
        input_bits = {node: input_bits_of(node, analyses[self.input_values]) for node in layers}
        for node in layers:
            try:
                if node.name in self._digital:
                    raise _StaysDigitalError(self._digital[node.name])
                if node.graph is not model.graph:
                    raise _StaysDigitalError("it is inside an If, Loop or Scan")
                if not is_op(node, *_LAYERS):
                    raise _StaysDigitalError(f"{node.op_type} has no sub-MAC form")
                self._lower(node, inputs.get(node, "its input is constant"))
                self.arrays.append(self._firsts.setdefault(weights[node], len(self.arrays)))
            except (_StaysDigitalError, ModelError) as reason:
                size = size_of(node)
                if size and (digest := weights_digest(node)):
                    size = replace(size, weights=0) if digest in stored else size
                    stored.add(digest)
                skipped = SkippedLayer(
                    name=node.name or "",
                    op_type=node.op_type,
                    reason=str(reason).rstrip("."),
                    size=size,
                    binary_input=not isinstance(inputs.get(node, ""), str),
                    binary_weights=weights[node] is not None,
                    input_bits=input_bits[node],
                    weight_bits=weight_bits_of(node),
                )
                self.skipped.append(skipped)
        left = [n for n in layers if n.graph is not None and n.name not in self._exclude]
        if steps := [node.name for node in left if weights[node] in self._firsts]:
            message = (
                f"The weights of {len(steps)} digital layers, such as {steps[0]!r}, are also those"
                " of an analog one, so the array's costs count only some of its steps. `capminc"
                " inspect` says why each stays digital."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        model.opset_imports[nodes.DOMAIN] = nodes.VERSION
        return ir.passes.PassResult(model, modified=bool(self.sample_elements))

    def _check_excluded(self, names: list[str]) -> None:
        """Raise OptionError if an excluded name is not one of the layers' `names`."""
        for name in self._exclude:
            if name not in names:
                hint = suggestion(name, names, "`capminc inspect` lists them.")
                raise OptionError(f"--exclude: the model has no layer {name!r}. {hint}")

    def _lower(self, node: ir.Node, input_size: NDArray[np.float64] | str) -> None:
        """Replace one layer with a sub-MAC node, or raise _StaysDigitalError.

        `input_size` is the scale of the layer's input, or else the reason why it is not binary.
        """
        product = _product(node)
        weight_scales = scales(product.weights)
        if weight_scales is None or isinstance(input_size, str):
            reasons = [input_size] if isinstance(input_size, str) else []
            if weight_scales is None:
                reasons.insert(0, "its weights are not ±scale per output channel")
            raise _StaysDigitalError(", and ".join(reasons))

        channels = len(product.weights)
        beta = attribute(node, "beta", 1.0)
        addend = operand(node, 2)
        bias = np.zeros(channels)
        column = (channels, 1) if product.swap_output else (1, channels)
        found = constant(addend)
        if found is not None and (found.size == 1 or np.atleast_2d(found).shape == column):
            addend = None
            bias = bias + beta * found.astype(np.float64).ravel()
        layer = SubMacLayer(
            name=node.name or "",
            index=len(self.sample_elements),
            weights=np.sign(product.weights).astype(np.int8, order="C"),
            scale=(weight_scales * input_size * attribute(node, "alpha", 1.0)).astype(np.float32),
            bias=bias.astype(np.float32),
            readout=self._readout,
            window=product.window,
            groups=attribute(node, "group", 1),
            parity=self._parity,
        )
        self.sample_elements.append(node.meta.get(SAMPLE_OUTPUTS))
        self.sample_inputs.append(node.meta.get(SAMPLE_INPUTS))
        _replace(node, product, layer, addend)


def _replace(
    node: ir.Node, product: _LinearLayer, layer: SubMacLayer, addend: ir.Value | None
) -> None:
    """Replace `node` with the sub-MAC node of `layer`, and any Casts and Transposes it needs.

    `addend` is a bias that could not become part of the layer. It is added afterwards.
    """
    edit = NodeReplacer(node)
    x = product.x
    dtype = product.weights.dtype
    rank = len(x.shape) if x is not None and x.shape is not None else 2
    swapped = [*range(rank - 2), rank - 1, rank - 2]
    if dtype != np.float32:
        x = edit.op("Cast", x, to=ir.DataType.FLOAT)
    if product.swap_input:
        x = edit.op("Transpose", x, perm=swapped)
    proto, tensors = nodes.to_node(layer, "x", "y")
    stored = [add_constant(edit.graph, t.name, numpy_helper.to_array(t)) for t in tensors]
    attributes = [ir.serde.deserialize_attribute(found) for found in proto.attribute]
    y = edit.insert(ir.Node(proto.domain, proto.op_type, [x, *stored], attributes, name=layer.name))
    y.dtype = ir.DataType.FLOAT
    if product.swap_output:
        y = edit.op("Transpose", y, perm=swapped)
    if dtype != np.float32:
        y = edit.op("Cast", y, to=ir.DataType.from_numpy(dtype))
    if addend is not None:
        if layer.window.rank:
            addend = edit.op(
                "Reshape", addend, edit.constant([-1] + [1] * layer.window.rank, np.int64)
            )
        y = edit.op(
            "Add", y, edit.op("Mul", addend, edit.constant(attribute(node, "beta", 1), dtype))
        )
    edit.finish(y)
