"""Exports a binarized PyTorch network as ONNX that capminc lowers."""

import copy
import logging
import warnings
from collections.abc import Sequence

import onnx
import onnx_ir as ir
import onnxscript.optimizer
import torch
from torch import nn

from capmin_compiler.common.files import PathLike, write_file
from capmin_compiler.data.feeding import Preprocessing
from capmin_compiler.design.lowering import Normalisation, preprocessing_of
from capmin_compiler.model import metadata
from capmin_compiler.training.layers import BinaryConv2d, BinaryLinear, binarize

_OPSET = 18


def _frozen(network: nn.Module) -> nn.Module:
    """Return a copy whose binary layers are replaced by PyTorch's own, with weights of ±1."""
    network = copy.deepcopy(network).cpu().eval()
    for module in network.modules():
        if isinstance(module, BinaryConv2d | BinaryLinear):
            module.weight.data = binarize(module.weight.detach()).contiguous()
            module.__class__ = nn.Conv2d if isinstance(module, BinaryConv2d) else nn.Linear  # type: ignore[assignment]
    return network


def _name_layers(model: ir.Model) -> None:
    """Name each layer after its module, and drop the stack traces that hold the user's paths."""
    for node in model.graph:
        scopes = node.metadata_props.get("namespace", "").split("/")
        module = scopes[-2].partition(":")[0] if len(scopes) > 1 else ""
        if node.op_type in ("Conv", "Gemm", "MatMul") and module:
            node.name = module
    ir.passes.common.ClearMetadataAndDocStringPass()(model)
    ir.passes.common.NameFixPass()(model)


def to_onnx(
    network: nn.Module, sample_shape: Sequence[int], preprocessing: Preprocessing
) -> onnx.ModelProto:
    """Return the network as an ONNX model for any batch size, with its preprocessing recorded."""
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # these concern torch's own internals
        program = torch.onnx.export(
            _frozen(network),
            (torch.zeros(2, *sample_shape),),
            input_names=["image"],
            output_names=["scores"],
            dynamic_shapes=({0: torch.export.Dim("batch")},),
            opset_version=_OPSET,
            optimize=False,
            verbose=False,
        )
    assert program is not None
    # The full optimiser would fold BatchNorm into the weights, and a negative gamma would then
    # flip the bits that the array holds.
    onnxscript.optimizer.fold_constants(program.model)
    onnxscript.optimizer.remove_unused_nodes(program.model)
    _name_layers(program.model)
    proto: onnx.ModelProto = program.model_proto
    for value in (*proto.graph.input, *proto.graph.output, *proto.graph.value_info):
        del value.metadata_props[:]
    metadata.write_preprocessing(proto, preprocessing)
    return proto


def export(
    network: nn.Module,
    sample_shape: Sequence[int],
    path: PathLike,
    *,
    mean: Normalisation = None,
    std: Normalisation = None,
) -> None:
    """Write `network` as ONNX. `mean` and `std` record how its input was normalised."""
    model = to_onnx(network, sample_shape, preprocessing_of(Preprocessing(), mean, std))
    write_file(path, model.SerializeToString())
