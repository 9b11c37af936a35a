"""This pass replaces each binary Conv, Gemm and MatMul with a sub-MAC node.

A sub-MAC node runs the layer on an analog array (see ops/submac.py). It gets the exact readout
here, which reads every level as itself.

A layer is binary when its weights are ±scale per output channel and its input is ±scale per tensor;
both may hold zeros. The scales, Gemm's alpha and a per-channel bias become the node's digital scale
and bias. Every layer that stays digital is recorded with its reason. Layers with the same weights,
such as the time steps of a spiking network, share one array.
"""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray
from onnx import numpy_helper

from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import CapminWarning, ModelError, OptionError, suggestion
from capmin_compiler.ops.readout import Readout
from capmin_compiler.ops.submac import SubMacLayer
from capmin_compiler.passes.analysis.diagnostics import input_scale, scales, why_not_binary
from capmin_compiler.passes.analysis.layer_inputs import (
    Claim,
    LayerInputs,
    analysed,
    binary_data_would_help,
)
from capmin_compiler.passes.analysis.layer_records import LayerRecord, LayerRecorder
from capmin_compiler.passes.analysis.layer_sizes import (
    SAMPLE_INPUTS,
    SAMPLE_OUTPUTS,
    is_layer,
    varying_input,
)
from capmin_compiler.passes.analysis.linear_layers import (
    LINEAR_OPS,
    LinearLayer,
    StaysDigitalError,
    linear_layer,
    weights_key,
)
from capmin_compiler.passes.analysis.weight_planes import MOST_LEVELS, weight_planes
from capmin_compiler.passes.bit_plane import BitPlane
from capmin_compiler.passes.editing import (
    NodeReplacer,
    add_constant,
    attribute,
    constant,
    is_op,
    operand,
)
from capmin_compiler.passes.expand_integer_layers import (
    has_splittable_weights,
    is_dynamically_quantised,
    is_integer_layer,
)
from capmin_compiler.passes.options import LoweringOptions
from capmin_compiler.passes.split_bit_planes import INPUT_SCALE, PLANE, can_be_split, split_of

BIT_SERIAL_HINT = "; --bit-serial would lower it"
_BINARY_INPUT_HINT = "; if the data is ±1 or 0/1, add --binary-input"


class LowerLayers(ir.passes.InPlacePass):
    """This pass lowers every binary layer, and records why the others stay digital.

    It requires folded constants and inferred types. `digital` gives layers that must stay digital
    besides the excluded ones, with the reason for each. `claims` limits what `--binary-input` may
    mean. The pass leaves its findings in its attributes.

    Attributes:
        input_values: The values that the model's inputs were assumed to hold, if declared binary.
        arrays: The index of the first lowered layer with the same weights, for each lowered layer.
        planes: Which bit plane each lowered layer is, or None for one that was not split.
        skipped: The layers that stay digital.
        sample_elements: Each lowered layer's output elements per sample, or None if unknown.
        sample_inputs: The same for its input.
    """

    def __init__(
        self, options: LoweringOptions, digital: Mapping[str, str], claims: Sequence[Claim] = ()
    ) -> None:
        super().__init__()
        self._options = options
        self._readout = Readout.clipping(options.array_size, 0, options.array_size)
        self._digital = {**digital, **dict.fromkeys(options.exclude, "it is excluded by name")}
        self._claims = claims
        self.input_values: Claim = None
        self.arrays: list[int] = []
        self.planes: list[BitPlane | None] = []
        self.skipped: list[LayerRecord] = []
        self.sample_elements: list[int | None] = []
        self.sample_inputs: list[int | None] = []

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Find the layers whose inputs and weights are binary, and lower them."""
        options = self._options
        layers = list(filter(is_layer, model.graph.all_nodes()))
        self._check_excluded(
            [n.meta[PLANE].source if PLANE in n.meta else n.name or "" for n in layers]
        )
        inputs = analysed(model.graph, options.binary_input, False, self._claims)
        self.input_values = inputs.claim
        weights = {node: weights_key(node) for node in layers}

        # Decide on all layers first, because lowering one replaces values that were analysed.
        record = LayerRecorder(inputs)
        binary = dict[ir.Node, tuple[SubMacLayer, bool]]()
        for node in layers:
            size = node.meta.get(INPUT_SCALE, input_scale(inputs.sets, varying_input(node)))
            try:
                self._check_form(node, model.graph)
                if size is None or weights[node] is None:
                    raise StaysDigitalError(self._why_not_binary(node, inputs))
                binary[node] = self._layer(node, size, len(binary))
            except (StaysDigitalError, ModelError) as reason:
                helps = node.graph is model.graph and can_be_split(node, inputs)
                hint = helps and not options.bit_serial and node.name not in self._digital
                text = str(reason).rstrip(".") + BIT_SERIAL_HINT * hint
                self.skipped.append(record(node, text, helps and bool(options.bit_serial)))

        firsts = dict[object, int]()
        for node, (layer, addend) in binary.items():
            self.arrays.append(firsts.setdefault(weights[node], layer.index))
            self.planes.append(node.meta.get(PLANE))
            self.sample_elements.append(node.meta.get(SAMPLE_OUTPUTS))
            self.sample_inputs.append(node.meta.get(SAMPLE_INPUTS))
            _replace(node, linear_layer(node), layer, operand(node, 2) if addend else None)
        left = [n for n in layers if n.graph is not None and n.name not in options.exclude]
        if steps := [node.name for node in left if weights[node] in firsts]:
            others = f" and {len(steps) - 1} more have" if len(steps) > 1 else " has"
            message = (
                f"The digital layer {steps[0]!r}{others} the same weights as an analog layer, so"
                " the array's costs count only some of its steps. `capminc inspect` says why a"
                " layer stays digital."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        model.opset_imports[nodes.DOMAIN] = nodes.VERSION
        return ir.passes.PassResult(model, modified=bool(binary))

    def _check_excluded(self, names: list[str]) -> None:
        """Raise OptionError if an excluded name is not one of the layers' `names`."""
        for name in self._options.exclude:
            if name not in names:
                hint = suggestion(
                    name.partition("/plane")[0], names, "`capminc inspect` lists them."
                )
                raise OptionError(f"--exclude: the model has no layer {name!r}. {hint}")

    def _check_form(self, node: ir.Node, graph: ir.Graph) -> None:
        """Raise StaysDigitalError if the layer cannot be lowered, whatever its values are."""
        if node.name in self._digital:
            raise StaysDigitalError(self._digital[node.name])
        if node.graph is not graph:
            raise StaysDigitalError("it is inside an If, Loop or Scan")
        if is_dynamically_quantised(node):
            raise StaysDigitalError(
                "its input gets a scale from the whole batch at run time; compile the model from"
                " before onnxruntime's quantize_dynamic"
            )
        if is_integer_layer(node) and not has_splittable_weights(node):
            raise StaysDigitalError(
                "its weights are not constant integers with one scale for each output channel"
            )
        if not is_op(node, *LINEAR_OPS):
            raise StaysDigitalError(f"{node.op_type} has no sub-MAC form")

    def _why_not_binary(self, node: ir.Node, inputs: LayerInputs) -> str:
        """Return why a layer's weights or its input cannot be lowered, as a clause."""
        layer = linear_layer(node)
        binary_weights = scales(layer.weights) is not None
        bit_serial = bool(self._options.bit_serial)
        reasons = [] if binary_weights else ["its weights are not ±scale per output channel"]
        if (x := varying_input(node)) is None:
            return ", and ".join([*reasons, "its input is constant"])
        if not inputs.is_binary(x):
            reasons.append(why_not_binary(inputs.sets, x))
        grid = inputs.grids.of(x)
        too_wide = grid is not None and MOST_LEVELS < grid.levels < np.inf
        if bit_serial or too_wide:
            try:
                split_of(node, inputs)
            except StaysDigitalError as reason:
                reasons = [str(reason)]
        usable = binary_weights or (bit_serial and weight_planes(layer.weights) is not None)
        asks = (
            usable and not (too_wide or self._options.binary_input) and _takes_the_models_input(x)
        )
        hint = asks and not inputs.is_low_bit(x) and binary_data_would_help(node, bit_serial)
        return ", and ".join(reasons) + _BINARY_INPUT_HINT * hint

    def _layer(
        self, node: ir.Node, input_size: NDArray[np.float64], index: int
    ) -> tuple[SubMacLayer, bool]:
        """Return a binary node's sub-MAC layer, and whether its bias must be added separately.

        `input_size` is the scale of the layer's input.
        """
        product = linear_layer(node)
        weight_scales = scales(product.weights)
        assert weight_scales is not None
        channels = len(product.weights)
        bias = np.zeros(channels)
        column = (channels, 1) if product.swap_output else (1, channels)
        found = constant(operand(node, 2))
        folds = found is not None and (found.size == 1 or np.atleast_2d(found).shape == column)
        if found is not None and folds:
            bias = bias + attribute(node, "beta", 1.0) * found.astype(np.float64).ravel()
        layer = SubMacLayer(
            name=node.name or "",
            index=index,
            weights=np.sign(product.weights).astype(np.int8, order="C"),
            scale=(weight_scales * input_size * attribute(node, "alpha", 1.0)).astype(np.float32),
            bias=bias.astype(np.float32),
            readout=self._readout,
            window=product.window,
            groups=attribute(node, "group", 1),
            parity=self._options.parity,
        )
        return layer, not folds


def _takes_the_models_input(value: ir.Value) -> bool:
    """Return whether a tensor is computed from the model's inputs, with no layer in between."""
    waiting = [value]
    seen = set[ir.Value]()
    while waiting:
        if (node := waiting.pop().producer()) is not None:
            if is_layer(node):
                return False
            waiting += (new := {x for x in node.inputs if x is not None} - seen)
            seen |= new
    return True


def _replace(
    node: ir.Node, product: LinearLayer, layer: SubMacLayer, addend: ir.Value | None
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
        y = product.add_bias(edit, y, addend)
    edit.finish(y)
