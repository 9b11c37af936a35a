"""This pass converts a model to an opset that the other passes and onnxruntime both support."""

import onnx
import onnx_ir as ir
from onnx import helper, version_converter

from capmin_compiler.ops.bodies import MIN_OPSET
from capmin_compiler.ops.errors import ModelError, first_line
from capmin_compiler.ops.standard import open_session
from capmin_compiler.passes.editing import is_op, operand

_FIRST_IR_WITH_FUNCTIONS = 8
_FIRST_WITH_RESIZE_MODES = 11


def _ir_version(opset: int) -> int:
    """Return the oldest ONNX IR version that supports both the opset and functions."""
    known = helper.find_min_ir_version_for([helper.make_opsetid("", opset)], ignore_unknown=True)
    return max(_FIRST_IR_WITH_FUNCTIONS, known)


def _is_runnable(opset: int) -> bool:
    """Return whether the installed onnxruntime can load a model of this opset."""
    x, y = (helper.make_tensor_value_info(name, onnx.TensorProto.FLOAT, [1]) for name in "xy")
    graph = helper.make_graph([helper.make_node("Neg", ["x"], ["y"])], "probe", [x], [y])
    opsets = [helper.make_opsetid("", opset)]
    try:
        open_session(helper.make_model(graph, opset_imports=opsets, ir_version=_ir_version(opset)))
    except ModelError:
        return False
    return True


def _keep_resizing(converted: ir.Model) -> None:
    """Make each Resize sample its input where it did in the old opset.

    onnx's converter leaves the newer defaults, which centre the pixels and round to the nearest.
    The old op aligns the first pixels, and rounds down when it enlarges and up when it shrinks.
    """
    for node in converted.graph.all_nodes():
        if is_op(node, "Resize"):
            given = operand(node, 2)
            scales = given and ir.convenience.get_const_tensor(given)
            shrinks = isinstance(scales, ir.TensorProtocol) and scales.numpy().min() < 1
            node.attributes.add(ir.AttrString("coordinate_transformation_mode", "asymmetric"))
            node.attributes.add(ir.AttrString("nearest_mode", "ceil" if shrinks else "floor"))


class ConvertOpset(ir.passes.FunctionalPass):
    """This pass raises opsets below 13 to 13, and lowers those too new for onnxruntime.

    An opset that is too new becomes the newest that the installed onnx and onnxruntime support.
    """

    def call(self, model: ir.Model) -> ir.passes.PassResult:
        """Return a copy of the model in a supported opset, or raise ModelError."""
        opset = model.opset_imports.get("", MIN_OPSET)
        newest = min(max(opset, MIN_OPSET), onnx.defs.onnx_opset_version())
        target = next((v for v in range(newest, MIN_OPSET, -1) if _is_runnable(v)), MIN_OPSET)
        for node in model.graph.all_nodes():  # QONNX files often leave their own domain out
            model.opset_imports.setdefault(node.domain, 1 if node.domain else opset)
        model.ir_version = _ir_version(max(target, opset))
        if target == opset:
            return ir.passes.PassResult(model.clone(), modified=False)
        try:
            converted = ir.from_proto(version_converter.convert_version(ir.to_proto(model), target))
        except (
            RuntimeError,
            version_converter.ConvertError,
            onnx.shape_inference.InferenceError,
        ) as error:
            raise ModelError(
                f"Opset {opset} cannot be converted to {target} ({first_line(error)}). Export the"
                f" model with opset {target}."
            ) from error
        if opset < _FIRST_WITH_RESIZE_MODES:
            _keep_resizing(converted)
        converted.ir_version = _ir_version(target)
        return ir.passes.PassResult(converted, modified=True)
