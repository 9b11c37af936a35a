"""Converts a lowered model to a trainable PyTorch module, and back."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, cast

import numpy as np
import onnx_ir as ir
import torch
from numpy.typing import NDArray
from onnx import GraphProto, ModelProto, NodeProto, TensorProto, helper, numpy_helper
from torch import Tensor, nn

from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.draws import Noise
from capmin_compiler.ops.errors import CapminWarning
from capmin_compiler.ops.nodes import attributes_of
from capmin_compiler.ops.random import drawn, is_random
from capmin_compiler.ops.standard import reads
from capmin_compiler.passes.analysis.linear_layers import LINEAR_OPS
from capmin_compiler.passes.analysis.value_sets import ValueSets
from capmin_compiler.passes.analysis.weight_planes import weight_planes
from capmin_compiler.training.arrays import TrainableArray, backend_for
from capmin_compiler.training.retraining.fallback import OnnxruntimeFallback, agree, as_tensor
from capmin_compiler.training.retraining.torch_ops import OPS, NodeInfo, NoGradientError, sign
from capmin_compiler.training.retraining.trainable_layer import LARGEST_LATENT, TrainableLayer
from capmin_compiler.training.retraining.trainable_values import TrainableValues

# For each op, the positions of the inputs that are trained if they are constants.
_LEARNING = {"BatchNormalization": (1, 2), "Conv": (1, 2), "Gemm": (1, 2), "MatMul": (0, 1)}
_LEARNING_PER_CHANNEL = (
    *("Add", "Div", "Greater", "GreaterOrEqual", "Less", "LessOrEqual", "Mul", "PRelu", "Sub"),
)
_QUANTISED_LEVELS = 4
# What an op in `OPS` may raise for a mode, an attribute or an input that it does not support.
_UNKNOWN = (NoGradientError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def _is_quantised(weights: NDArray[Any]) -> bool:
    """Return whether the weights have only a few magnitudes in each row, or in each column.

    Such weights are not trained, since real-valued ones would need multipliers that the model does
    not need now.
    """
    if weights.ndim < 2:
        return False
    for rows in (weights.reshape(len(weights), -1), weights.reshape(len(weights), -1).T):
        sizes = np.diff(np.sort(np.abs(rows), axis=1), axis=1) != 0
        if rows.shape[1] > _QUANTISED_LEVELS > sizes.sum(axis=1).max():
            return True
    return False


class TrainingGraph(nn.Module):
    """Runs a lowered model's graph in PyTorch, so that its weights and constants can be trained.

    A trained constant is its initial value plus a parameter times the constant's typical size, so
    that one learning rate suits all constants.

    Attributes:
        changes: That parameter, for each trained constant.
        analog: A `TrainableLayer` for each analog layer.
        tables: The trainable value tables of a co-design.
        fixed_weights: The source layers whose weights are split into several planes. They are not
            trained, since a gradient says which way a weight should move, not which digit.
    """

    def __init__(self, model: LoweredModel, device: torch.device) -> None:
        super().__init__()
        self._model = model
        self._graph = model.graph()
        self._device = device
        graph = self._graph
        onnx_graph = ir.from_proto(model.structure).graph
        sets = ValueSets(onnx_graph)
        self._discrete = {
            v.name
            for node in onnx_graph.all_nodes()
            for v in node.outputs
            if sets.of(v) is not None
        }
        used = {name for n in graph.nodes if n.output[0] not in graph.layers for name in reads(n)}
        arrays = {n: numpy_helper.to_array(t) for n, t in graph.constants.items() if n in used}
        self._integer_types = {
            name: array.dtype for name, array in arrays.items() if "int" in array.dtype.name
        }
        self._constants = {name: as_tensor(array, device) for name, array in arrays.items()}
        self._units = {n: self._unit(n) for n, array in arrays.items() if self._learns(n, array)}
        self.changes = nn.ParameterList(torch.zeros(arrays[name].shape) for name in self._units)

        planes = (layer.plane for layer in model.layers)
        self.fixed_weights = list(dict.fromkeys(x.source for x in planes if x and x.weight_plane))
        self.analog: Any = nn.ModuleList()
        backend = backend_for(device)
        rng = torch.Generator().manual_seed(0)
        for layer in model.layers:
            array = TrainableArray(layer, backend, device)
            sizes = LARGEST_LATENT * (1 - torch.rand(array.signs.shape, generator=rng))
            latent = nn.Parameter(array.signs * sizes.to(device))
            if (first := layer.shares) is not None:
                latent = cast(nn.Parameter, self.analog[first].latent)
            if layer.source in self.fixed_weights:
                latent.requires_grad_(False)
            self.analog.append(TrainableLayer(layer, array, latent))
        self.tables = TrainableValues(model)
        self._fallback = OnnxruntimeFallback(graph, device)
        self._noise = Noise()
        self._checking = False
        self._frozen = set[str]()
        self.to(device)

    def _learns(self, name: str, array: NDArray[Any]) -> bool:
        """Return whether a constant is trained.

        A binarizer's constants never are, since the next layer's input must stay binary.
        """

        def allows(node: NodeProto) -> bool:
            if node.op_type in _LEARNING_PER_CHANNEL:
                return array.size > 1 and not self._discrete.intersection(node.input)
            places = [index for index, found in enumerate(node.input) if found == name]
            return bool(places) and set(places) <= set(_LEARNING.get(node.op_type, ()))

        users = self._graph.consumers[name]
        is_float = array.dtype in (np.float16, np.float32, np.float64)
        if not (is_float and all(map(allows, users))) or _is_quantised(array):
            return False
        # A design with bit planes prices its digital layers' integer weights at their own width.
        if self._model.design.options.lowering.bit_serial and users[0].op_type in LINEAR_OPS:
            rows = array.reshape(len(array), -1)
            return array.ndim < 2 or not (weight_planes(rows) or weight_planes(rows.T))
        return True

    def _unit(self, name: str) -> float:
        """Return a constant's typical size: its root mean square, or gamma's in a BatchNorm."""
        node = self._graph.consumers[name][0]
        if node.op_type == "BatchNormalization" and node.input[1] in self._constants:
            name = node.input[1]
        return float(self._constants[name].square().mean().sqrt().nan_to_num(0, 0)) or 0.1

    def _learnt(self) -> dict[str, Tensor]:
        """Return the current value of each trained constant, by name."""
        pairs = zip(self._units.items(), self.changes, strict=True)
        return {name: self._constants[name] + unit * change for (name, unit), change in pairs}

    def draw(self, noise: Noise) -> None:
        """Set the seed of the random draws for the following forward passes."""
        self._noise = noise
        for module in self.analog:
            module.array.draws = noise

    def as_designed(self) -> LoweredModel:
        """Return the model with the current binary weights and tables, to draw chips from."""
        model = self.tables.applied(self._model)
        layers = (module.array.now(x) for module, x in zip(self.analog, model.layers, strict=True))
        return replace(model, layers=tuple(layers))

    def put_on(self, chip: LoweredModel) -> None:
        """Simulate the analog layers on this chip from now on."""
        for module, layer in zip(self.analog, chip.layers, strict=True):
            module.array.put_on(layer)

    def check(self, inputs: Sequence[NDArray[Any]], output: str) -> Tensor:
        """Run every node in both PyTorch and onnxruntime, and return the tensor `output`.

        A node that fails or differs in PyTorch is frozen: from then on onnxruntime runs it, and no
        gradient passes through it.
        """
        self._checking = True
        try:
            found: Tensor = self.eval()(inputs, output)
        finally:
            self._checking = False
        for name, change in zip(self._units, self.changes, strict=True):
            users = self._graph.consumers[name]
            change.requires_grad_(not any(node.output[0] in self._frozen for node in users))
        return found

    def forward(self, inputs: Sequence[NDArray[Any]], output: str | None = None) -> Tensor:
        """Return the tensor named `output`, or by default the model's first output."""
        values = self._constants | self._learnt()
        output = output or self._graph.outputs[0]
        for value, array in zip(self._graph.inputs, inputs, strict=True):
            values[value.name] = as_tensor(array, self._device)
        for module in self.analog:
            module.readings = self.tables.readings(module.layer.index)
        self._samples = 1 if self._graph.fixed_batch_size else len(inputs[0])
        self._run_nodes(takewhile(lambda _: output not in values, self._graph.nodes), values)
        return values[output]

    def _run_nodes(self, nodes: Iterable[NodeProto], values: dict[str, Tensor]) -> None:
        """Run the nodes in order, and add their outputs to `values`."""
        for proto in nodes:
            results = self._run(proto, values)
            values.update(
                zip(
                    proto.output,
                    [results] if isinstance(results, Tensor) else results,
                    strict=False,
                )
            )

    def _loop(self, proto: NodeProto, body: GraphProto, values: dict[str, Tensor]) -> list[Tensor]:
        """Run an ONNX Loop unrolled, so that the gradient reaches every time step."""
        rounds, going, *carried = (
            values[name] if name else torch.tensor(2**62) for name in proto.input
        )
        own = {t.name: as_tensor(numpy_helper.to_array(t), self._device) for t in body.initializer}
        scanned: list[list[Tensor]] = []
        while len(scanned) < rounds and going:
            given = (torch.tensor(len(scanned), device=self._device), going, *carried)
            inner = values | own | {v.name: x for v, x in zip(body.input, given, strict=True)}
            self._run_nodes(body.node, inner)
            going, *results = (inner[value.name] for value in body.output)
            carried, found = results[: len(carried)], results[len(carried) :]
            scanned.append(found)
        return carried + [torch.stack(steps) for steps in zip(*scanned, strict=True)]

    def _run(self, proto: NodeProto, values: dict[str, Tensor]) -> Any:
        """Return one node's outputs, whether it is analog, random, frozen or an op in `OPS`."""
        if layer := self._graph.layers.get(proto.output[0]):
            y = self.analog[layer.index](values[proto.input[0]])
            return y.requires_grad_() if self._checking else y  # so that `check` sees what learns
        if is_random(proto):
            like = tuple(values[proto.input[0]].shape) if proto.input else None
            return as_tensor(
                drawn(proto, like, TensorProto.FLOAT, self._noise.seed, 0, self._samples),
                self._device,
            )
        name = proto.output[0]
        if self._checking and self._graph.producers.get(name) is proto:
            return self._checked(proto, values)
        return (
            self._fallback.run(proto, values) if name in self._frozen else self._own(proto, values)
        )

    def _checked(self, proto: NodeProto, values: dict[str, Tensor]) -> Any:
        """Return a node's outputs from PyTorch if onnxruntime agrees, or else freeze the node."""
        cause = "has no gradient here"
        try:
            found = self._own(proto, dict(values))
            if agree(found, self._fallback.run(proto, values)):
                return found
            cause = "gives other results in PyTorch than in `run`"
        except _UNKNOWN:
            pass
        self._frozen.add(proto.output[0])
        given = [x for name in reads(proto) if isinstance(x := values.get(name), Tensor)]
        if any(x.requires_grad for x in given):
            message = (
                f"{self._model.name}: the {proto.op_type} {proto.name!r} {cause}, so it and what"
                " stands only before it are frozen."
            )
            warnings.warn(message, CapminWarning, stacklevel=2)
        return self._fallback.run(proto, values)

    def _own(self, proto: NodeProto, values: dict[str, Tensor]) -> Any:
        """Run a digital node in PyTorch. x / |x| is run as a sign, so that it has a gradient."""
        node = NodeInfo(
            attributes_of(proto), not self._discrete.intersection(proto.input), len(proto.output)
        )
        if proto.op_type == "Loop" and all(inner.op_type in OPS for inner in node.get("body").node):
            return self._loop(proto, node.get("body"), values)
        if proto.op_type == "QuantizeLinear":
            node.attributes["type"] = self._integer_types.get(
                [*proto.input, ""][2]
            ) or helper.tensor_dtype_to_np_dtype(node.get("output_dtype") or TensorProto.UINT8)
        inputs = [values[name] if name else None for name in proto.input]
        for x, size in (proto.input, proto.input[::-1]) if proto.op_type == "Div" else ():
            if (maker := self._graph.producers.get(size)) and (maker.op_type, maker.input[0]) == (
                "Abs",
                x,
            ):
                return sign(node, values[x])
        if proto.domain or proto.op_type not in OPS:
            raise NoGradientError
        return OPS[proto.op_type](node, *inputs)

    @torch.no_grad()
    def start_from(self, batches: Sequence[Sequence[NDArray[Any]]]) -> None:
        """Measure each layer's sums on these batches, so that training starts at the model."""
        moments: dict[TrainableLayer, list[Tensor]] = {module: [] for module in self.analog}

        def measure(module: Any, inputs: tuple[Tensor, ...]) -> None:
            sums = (
                module.array.sums(inputs[0])
                .movedim(-1 - module.layer.window.rank, 0)
                .flatten(1)
                .double()
            )
            moments[module].append(torch.stack([sums.mean(1), sums.square().mean(1)]))

        hooks = [module.register_forward_pre_hook(measure) for module in self.analog]
        for batch in batches:
            self.eval()(batch)
        for hook in hooks:
            hook.remove()
        for module, found in moments.items():
            mean, square = (
                torch.stack(found).mean(0) if found else torch.zeros(2, 1, device=self._device)
            )
            module.start_from(mean, (square - mean**2).clamp_min(0))

    @torch.no_grad()
    def settle(self, batches: Iterable[Sequence[NDArray[Any]]], seed: int) -> None:
        """Measure the mean and variance of each layer's sums with the current weights, for folding.

        A running mean from training would not do. Training leaves many signs and thresholds so near
        their boundary that they flip at every step, and a mean over both states fits neither.
        """
        for number, batch in enumerate(batches):
            self.train().draw(Noise(seed + number))
            for module in self.analog:
                module.momentum = 1 / (number + 1)
            self(batch)
        for module in self.analog:
            module.momentum = 0.0

    @torch.no_grad()
    def after_step(self) -> None:
        """Clamp the latent (real-valued) weights, and update the binary weights to their signs."""
        for module in self.analog:
            module.array.follow(module.latent.clamp_(-LARGEST_LATENT, LARGEST_LATENT))

    @torch.no_grad()
    def exported(self) -> LoweredModel:
        """Return the lowered model with all trained weights, constants, tables and scales."""
        model = self.as_designed()
        structure = ModelProto()
        learnt = self._learnt()
        layers = []
        structure.CopyFrom(model.structure)
        for tensor in (tensor for tensor in structure.graph.initializer if tensor.name in learnt):
            kind = helper.tensor_dtype_to_np_dtype(tensor.data_type)
            array = learnt[tensor.name].cpu().numpy().astype(kind)
            tensor.CopyFrom(numpy_helper.from_array(array, tensor.name))
        for layer, module in zip(model.layers, self.analog, strict=True):
            module.fold()
            scale, bias = (values.cpu().numpy().copy() for values in (module.scale, module.bias))
            layers.append(replace(layer, scale=scale, bias=bias))
        return replace(model, structure=structure, layers=tuple(layers))
