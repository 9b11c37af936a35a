"""This module runs the passes, in order, that lower an exported ONNX model.

Lowering replaces each binary layer with a sub-MAC node, which models an analog array. The nodes get
the exact readout, so the lowered model computes what the source does.
"""

import copy
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import onnx
import onnx_ir as ir
from onnx_ir.passes import common

from capmin_compiler.ops.errors import CapminError, ModelError, first_line
from capmin_compiler.passes.alternate_tiles import AlternateTiles
from capmin_compiler.passes.analysis.layer_records import LayerRecord
from capmin_compiler.passes.batch_first import BatchFirst
from capmin_compiler.passes.bit_plane import BitPlane
from capmin_compiler.passes.cancel_straight_through import CancelStraightThrough
from capmin_compiler.passes.cancel_transposes import CancelTransposes
from capmin_compiler.passes.check_ops import CheckOps
from capmin_compiler.passes.convert_opset import ConvertOpset
from capmin_compiler.passes.expand_einsum import ExpandEinsum
from capmin_compiler.passes.expand_fused import ExpandFused
from capmin_compiler.passes.expand_integer_layers import ExpandIntegerLayers
from capmin_compiler.passes.expand_masks import ExpandMasks
from capmin_compiler.passes.expand_qonnx import ExpandQonnx
from capmin_compiler.passes.expand_random import ExpandRandom
from capmin_compiler.passes.fold_constants import FoldConstants
from capmin_compiler.passes.free_batch import FreeBatch
from capmin_compiler.passes.input_quantisers import QuantisedInput
from capmin_compiler.passes.lower_layers import LowerLayers
from capmin_compiler.passes.move_scales import MoveScales
from capmin_compiler.passes.options import LoweringOptions
from capmin_compiler.passes.quantise_inputs import QuantiseInputs
from capmin_compiler.passes.split_bit_planes import SplitBitPlanes
from capmin_compiler.passes.widen_integers import WidenIntegers

Observer = Callable[[str, onnx.ModelProto], None]
"""An Observer is called after each pass, with the name of the pass and the resulting model."""

# Silence onnx-ir, which logs a graph's problems with unescaped names. Our own error reports them.
logging.getLogger("onnx_ir").addHandler(logging.NullHandler())

# onnx and onnx-ir raise these exceptions for a graph that breaks the rules of ONNX.
_MALFORMED = (
    ArithmeticError,
    AssertionError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
    onnx.checker.ValidationError,
    onnx.shape_inference.InferenceError,
)


@dataclass(frozen=True)
class LoweringRestrictions:
    """Lists the rewrites to avoid, because a cross-check or a search has ruled them out.

    Attributes:
        digital: The reason for each layer that must stay digital, by the layer's name.
        keep_batch: Whether the model must keep its batch size.
    """

    digital: Mapping[str, str] = field(default_factory=dict)
    keep_batch: bool = False

    def with_digital(self, reasons: Mapping[str, str]) -> Self:
        """Return these restrictions with further digital layers."""
        return replace(self, digital={**reasons, **self.digital})


@dataclass(frozen=True)
class LoweringResult:
    """A LoweringResult holds a lowered model and what the passes found out about it.

    Attributes:
        model: The lowered model.
        source: The source model with standard ops and the batch first, and otherwise unchanged.
        original: The source model as it was given, or None if its results cannot be compared,
            because it draws random numbers, has its batch on another axis or has other inputs.
        skipped: The layers that stay digital, each with its reason.
        sample_elements: Each lowered layer's output elements per sample, or None if not fixed.
        sample_inputs: The same for its input.
        arrays: The index of the first lowered layer with the same weights, for each lowered layer.
            Such layers share an array.
        input_values: All the values that the input data may hold, if the user declared it binary.
        planes: Which bit plane each lowered layer is, or None for one that was not split.
        split: The source layers that were split into bit planes.
    """

    model: onnx.ModelProto
    source: onnx.ModelProto
    original: onnx.ModelProto | None
    skipped: list[LayerRecord]
    sample_elements: list[int | None]
    sample_inputs: list[int | None]
    arrays: list[int]
    input_values: tuple[float, ...] | None
    planes: list[BitPlane | None]
    split: list[LayerRecord]


def _infer_shapes() -> ir.passes.PassBase:
    return common.ShapeInferencePass(check_type=False, strict_mode=False)


def _standardising(options: LoweringOptions) -> list[ir.passes.PassBase]:
    """Return the passes that bring a model to standard ops with the batch first."""
    return [
        common.InlinePass(),
        common.RemoveUnusedFunctionsPass(),  # type: ignore[no-untyped-call]
        common.TopologicalSortPass(),
        common.RemoveInitializersFromInputsPass(),
        common.RemoveUnusedNodesPass(),
        ConvertOpset(),
        common.LiftConstantsToInitializersPass(lift_all_constants=True, size_limit=0),
        common.IdentityEliminationPass(),
        common.NameFixPass(),
        ExpandQonnx(),
        ExpandFused(),
        *[ExpandIntegerLayers(options.exclude)] * bool(options.bit_serial),
        ExpandRandom(),
        CheckOps(),
        common.DeduplicateInitializersPass(),
        common.CommonSubexpressionEliminationPass(),
        _infer_shapes(),
        CancelStraightThrough(),
        common.RemoveUnusedNodesPass(),
        BatchFirst(options.batch_axis),
    ]


def _preparing(
    options: LoweringOptions, restrictions: LoweringRestrictions
) -> list[ir.passes.PassBase]:
    """Return the passes that bring binary layers into the form that LowerLayers recognises."""
    return [
        WidenIntegers(),
        common.RemoveUnusedNodesPass(),
        FoldConstants(),
        CancelTransposes(),
        common.IdentityEliminationPass(),
        common.NameFixPass(),
        _infer_shapes(),
        ExpandMasks(),
        ExpandEinsum(),
        common.RemoveUnusedNodesPass(),
        FreeBatch(restrictions.keep_batch),
        common.RemoveUnusedNodesPass(),
        _infer_shapes(),
        MoveScales([*options.exclude, *restrictions.digital], bool(options.bit_serial)),
    ]


def _name_nodes(model: onnx.ModelProto) -> None:
    """Name each unnamed node after its output, which is what a model viewer shows for it."""
    for node in model.graph.node:
        node.name = node.name or (node.output[0] if node.output else node.op_type)


def lower(
    source: onnx.ModelProto,
    options: LoweringOptions,
    observer: Observer | None = None,
    restrictions: LoweringRestrictions = LoweringRestrictions(),
    quantised: Sequence[QuantisedInput] = (),
) -> LoweringResult:
    """Lower every binary layer with the exact readout.

    The `quantised` inputs are first rounded to `options.input_bits`. Unnamed nodes of `source` are
    given names in place.
    """
    digital = [*options.exclude, *restrictions.digital]
    splitting = SplitBitPlanes(options.binary_input, digital)
    name = "Import"
    changed_by = set[str]()

    def through(model: ir.Model, *steps: ir.passes.PassBase) -> ir.Model:
        """Run the passes in order, keeping the current one's name for error messages."""
        nonlocal name
        for step in steps:
            name = type(step).__name__.removesuffix("Pass")
            outcome = step(model)
            model = outcome.model
            if outcome.modified:
                changed_by.add(name)
            if observer:
                observer(name, ir.to_proto(model))
        return model

    try:
        _name_nodes(source)
        original = copy.deepcopy(source)
        model = through(ir.from_proto(source), *_standardising(options))
        if options.input_bits and quantised:
            model = through(model, QuantiseInputs(options.input_bits, quantised))
        standard = ir.to_proto(model)
        model = through(model, *_preparing(options, restrictions))
        claims = []
        if options.bit_serial:
            model = through(model, _infer_shapes(), splitting, _infer_shapes())
            claims.append(splitting.claim)
        lowering = LowerLayers(options, restrictions.digital, claims)
        model = through(model, lowering)
        model = through(model, *[AlternateTiles()] * bool(options.alternate))
        model = through(model, common.RemoveUnusedNodesPass(), common.NameFixPass())
        for node in model.graph.all_nodes():
            node.metadata_props.clear()  # exporters store stack traces with their users' paths here
        result = ir.to_proto(model)
    except CapminError:
        raise
    except _MALFORMED as error:
        raise ModelError(
            f"The graph is not valid ONNX: the pass {name} stopped at"
            f" {first_line(error.__cause__ or error)!r}. Check it with onnx.checker and export it"
            " again."
        ) from error
    return LoweringResult(
        result,
        standard,
        None if changed_by & {"BatchFirst", "ExpandRandom", "QuantiseInputs"} else original,
        lowering.skipped,
        lowering.sample_elements,
        lowering.sample_inputs,
        lowering.arrays,
        lowering.input_values,
        lowering.planes,
        splitting.records,
    )
