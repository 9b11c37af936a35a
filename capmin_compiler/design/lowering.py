"""This module does the first half of a compilation: it lowers a model exactly, and checks it.

Lowering replaces each binary layer by tiles that run on analog arrays. With exact readouts, the
result must compute what the source model does.
"""

import copy
import logging
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import onnx_ir as ir
from numpy.typing import NDArray
from onnx import ModelProto

from capmin_compiler.common.files import PathLike, check_output, write_file
from capmin_compiler.common.records import parse
from capmin_compiler.common.version import __version__
from capmin_compiler.costs.energy import DigitalWork
from capmin_compiler.data.feeding import Feed, InputSpec, Preprocessing
from capmin_compiler.data.input_scale import scales_of
from capmin_compiler.data.labels import listed
from capmin_compiler.data.samples import Samples
from capmin_compiler.design.input_ranges import input_ranges
from capmin_compiler.hardware.accelerator import Accelerator
from capmin_compiler.hardware.levels import binomial_prior
from capmin_compiler.hardware.neuron_circuit import NeuronCircuit
from capmin_compiler.model import metadata
from capmin_compiler.model.design import Design, DigitalLayer
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.model.onnx_files import ModelFile, naming
from capmin_compiler.ops.errors import CapminWarning, ModelError, require
from capmin_compiler.options import CompileOptions, DataOptions
from capmin_compiler.passes.analysis.layer_records import LayerRecord
from capmin_compiler.passes.analysis.probe_runs import SCALES, Values, random_input
from capmin_compiler.passes.frontend import LoweringRestrictions, LoweringResult, lower
from capmin_compiler.passes.input_quantisers import QuantisedInput
from capmin_compiler.passes.lower_layers import BIT_SERIAL_HINT
from capmin_compiler.passes.verify.cross_check import cross_check

_log = logging.getLogger(__name__)

_TRIED_SIZE = 32
"""The size that random test inputs have along an axis that may have any size."""

_UNSOUND = "lowered, it gave other results than the source"

Normalisation = float | Sequence[float] | None
Dump = Callable[[str, ModelProto], None]


def pass_dumper(folder: PathLike, inputs: Sequence[Path]) -> Dump:
    """Return a function that saves the model after a pass, as a numbered file in `folder`.

    It refuses to overwrite any of the `inputs`.
    """
    numbers = count(1)

    def dump(name: str, model: ModelProto) -> None:
        path = Path(folder, f"{next(numbers):02}-{name}.onnx")
        check_output(path, inputs)
        write_file(path, model.SerializeToString())

    return dump


def preprocessing_of(base: Preprocessing, mean: Normalisation, std: Normalisation) -> Preprocessing:
    """Return `base` with its mean and standard deviation replaced by those that are given."""
    given = {name: np.ravel(v) for name, v in (("mean", mean), ("std", std)) if v is not None}
    return parse(Preprocessing, asdict(base) | given)


class FrontEnd:
    """Lowers a source model, and checks the result against the source.

    Use `model` to load the data, and then call `checked` for the model to continue with.

    Attributes:
        model: The lowered model, which is unchecked at first. Its analog layers, if it has any,
            have exact readouts. Their histograms are the binomial prior, which assumes random
            inputs.
        unquantised: The first lowering, whose inputs `--input-bits` has not rounded.
    """

    def __init__(
        self,
        file: ModelFile,
        options: CompileOptions,
        circuit: NeuronCircuit,
        data_options: DataOptions,
        mean: Normalisation = None,
        std: Normalisation = None,
        dump: Dump | None = None,
        accelerator: Accelerator | None = None,
    ) -> None:
        self._accelerator = accelerator
        self._file = file
        self._options = options
        self._circuit = circuit
        self._data_options = data_options
        with naming(file.name):
            require(
                not metadata.is_lowered(file.proto),
                "This model is already lowered. Give the source model here, or use `capminc run`"
                " on this one.",
                ModelError,
            )
            self._preprocessing = preprocessing_of(
                metadata.read_preprocessing(file.proto), mean, std
            )
        self._dump = dump
        self._restrictions = LoweringRestrictions()
        self._quantised: tuple[QuantisedInput, ...] = ()
        self._feed: Feed | None = None
        self._lower_first()
        self.unquantised = self.model

    def _lower_first(self) -> None:
        """Set `model`. If only bit planes can make a layer analog, switch them on."""
        self._found, self.model = self._lowered()
        helps = any(BIT_SERIAL_HINT in layer.reason for layer in self._found.skipped)
        if helps and not self.model.layers and self._options.lowering.bit_serial is None:
            lowering = replace(self._options.lowering, bit_serial=True)
            self._options = replace(self._options, lowering=lowering)
            self._found, self.model = self._lowered()
            if self.model.layers:
                _log.info(
                    "%s has no binary layer, so its layers are split into bit planes, as"
                    " --bit-serial does.",
                    self._file.name,
                )

    def _lowered(self) -> tuple[LoweringResult, LoweredModel]:
        """Lower the source under the present restrictions, and return both forms of the result."""
        with naming(self._file.name):
            found = lower(
                self._file.proto,
                self._options.lowering,
                self._dump,
                self._restrictions,
                self._quantised,
            )
            model = _model_of(
                found,
                self._file,
                self._options,
                self._circuit,
                self._preprocessing,
                self._accelerator,
            )
        if self._feed is not None:
            metadata.write_input_scales(model.structure, scales_of(self._feed))
        if self._quantised:
            tensors = {node.output[0] for node in model.structure.graph.node}
            model = model.with_design(
                quantised_inputs=self._quantised,
                holds_its_source=all(one.result in tensors for one in self._quantised)
                and {x.name for x in model.layers} <= {x.name for x in self.unquantised.layers},
            )
        return found, model.with_data_options(self._data_options)

    def keeping_digital(self, reasons: Mapping[str, str]) -> LoweredModel:
        """Return the checked model, lowered again with more digital layers.

        `reasons` says for each of them, by name, why it stays digital.
        """
        other = copy.copy(self)
        other._dump = None
        other._restrictions = self._restrictions.with_digital(reasons)
        with warnings.catch_warnings():  # the first lowering has given them all
            warnings.simplefilter("ignore", CapminWarning)
            return other._lowered()[1]

    @property
    def _sources(self) -> dict[str, str]:
        return {layer.name: layer.source for layer in self.model.layers}

    def _batches(self, feed: Feed | None) -> list[Values]:
        """Return batches for the cross-check, of the source model's own batch size.

        They hold the user's samples or, without a `feed`, random ones.
        """
        values = ir.from_proto(self._found.source).graph.inputs
        rng = np.random.default_rng(1)
        size = values[0].shape[0] if values[0].shape else None
        size = size if isinstance(size, int) and size > 0 else 1
        specs = self.model.inputs
        if feed is not None:
            rows = np.linspace(0, len(feed) - 1, len(SCALES) * size).astype(np.int64)
            found = map(feed.rows, rows.reshape(-1, size))
            return [{spec.name: x for spec, x in zip(specs, xs, strict=True)} for xs in found]

        def drawn(value: ir.Value, spec: InputSpec, scale: float) -> NDArray[Any]:
            shape = [size, *(length or _TRIED_SIZE for length in spec.shape)]
            if claimed := self.model.design.preprocessing.values_of(spec.name):
                return rng.choice(claimed, shape).astype(spec.dtype)
            return random_input(value, shape, rng, scale)

        pairs = list(zip(values, specs, strict=True))
        return [{spec.name: drawn(v, spec, scale) for v, spec in pairs} for scale in SCALES]

    def _differences_from_the_file(self, feed: Feed | None) -> list[str]:
        """Return a warning if the lowered graph differs from the user's file as it was given.

        The first check starts after the conversion to standard ops, because onnxruntime cannot run
        every file. This one covers that conversion too, wherever it can.
        """
        if (original := self._found.original) is None:
            return []
        with naming(self._file.name):
            found = cross_check(
                original, self._found.model, self._batches(feed), False, self._sources
            )
        return [
            f"converted to standard ops of a newer opset, it gives other results at {place!r} than"
            " onnxruntime does on the file itself. Do not rely on the results. Export the model"
            " with opset 17."
            for place in (*found.layers, *found.outputs)[:1]
        ]

    def checked(self, samples: Samples | None = None) -> LoweredModel:
        """Return the lowered model after comparing its results with the source model's.

        If they differ, the model is lowered again with the layers at fault left digital, or with
        its batch size kept. A difference that remains gives a warning.
        """
        name = self._file.name
        messages = []
        feed = self._feed = None if samples is None else self.model.feed(samples)
        if self._options.lowering.input_bits:
            self._quantised = input_ranges(self.model, feed)
            self._lower_first()
        while self.model.layers:
            free = not self.model.graph().fixed_batch_size
            with naming(name):
                found = cross_check(
                    self._found.source, self._found.model, self._batches(feed), free, self._sources
                )
            wider = self._restrictions.with_digital(dict.fromkeys(found.layers, _UNSOUND))
            wider = replace(wider, keep_batch=wider.keep_batch or found.in_a_batch)
            if wider == self._restrictions:
                messages += [
                    f"the lowered graph's output {output!r} differs from the source's, and no layer"
                    " explains it. Do not rely on the results. Simplify the model's export."
                    for output in found.outputs[:1]
                ]
                if found.skipped_because:
                    messages.append(
                        "the lowered graph could not be checked against its source."
                        f" {found.skipped_because}"
                    )
                elif not found.outputs:
                    messages += self._differences_from_the_file(feed)
                break
            self._restrictions = wider
            self._found, self.model = self._lowered()
        if unsound := self._restrictions.digital:
            messages.append(
                f"lowered, {', '.join(map(repr, unsound))} gave other results than the"
                " source, and stays digital. Check that its input is binary for every sample."
            )
        if self.model.layers and (size := self.model.graph().fixed_batch_size):
            messages.append(
                f"the graph only works on batches of {size}, so it is simulated in those, which is"
                " slower. If its first axis is not the batch, give --batch-axis."
            )
        if self._quantised and not _narrows_a_layer(self.model):
            messages.append(
                "--input-bits makes no layer cheaper, because none multiplies the rounded input."
            )
        if feed is not None:
            metadata.write_input_scales(self.model.structure, scales_of(feed))
        if low_bit := [x.name for x in self._found.skipped if BIT_SERIAL_HINT in x.reason]:
            _log.info("--bit-serial would also lower %s, as bit planes.", listed(low_bit))
        for message in messages:
            warnings.warn(f"{name}: {message}", CapminWarning, stacklevel=2)
        return self.model


def _narrows_a_layer(model: LoweredModel) -> bool:
    """Return whether some layer's cost falls with `--input-bits`, as far as costs are counted."""
    bits = model.design.options.lowering.input_bits
    works = [layer.work for layer in model.design.skipped]
    return not model.design.holds_its_source or any(not x or x.input_bits == bits for x in works)


def _model_of(
    found: LoweringResult,
    file: ModelFile,
    options: CompileOptions,
    circuit: NeuronCircuit,
    preprocessing: Preprocessing,
    accelerator: Accelerator | None,
) -> LoweredModel:
    """Build a LoweredModel from the result of the passes, with the binomial prior as histograms."""
    nodes = metadata.layers_of(found.model)
    named = options.lowering.binary_input
    found.model.producer_name = "capminc"
    found.model.producer_version = __version__
    prior = tuple(binomial_prior(options.array_size).tolist())
    priced = circuit.has_logic or accelerator is not None
    layers = tuple(
        AnalogLayer.of(
            node,
            histogram=prior,
            outputs=found.sample_elements[index],
            plane=found.planes[index],
            inputs=found.sample_inputs[index] if priced else None,
            shares=None if found.arrays[index] == index else found.arrays[index],
        )
        for index, node in enumerate(nodes)
    )
    design = Design(
        options=options.as_recorded(),
        circuit=circuit,
        preprocessing=replace(
            preprocessing,
            values=found.input_values,
            binary_inputs=None if isinstance(named, bool) else named,
        ),
        skipped=tuple(_digital(layer, priced) for layer in found.skipped),
        accelerator=accelerator,
        split=tuple(_digital(layer, priced) for layer in found.split),
    )
    model = LoweredModel(found.model, layers, design, file.name, file.paths)
    for spec in model.inputs:
        preprocessing.check(spec)
    return model


def _digital(layer: LayerRecord, priced: bool) -> DigitalLayer:
    """Return the record of a layer that stays digital, with its work if that is to be `priced`."""
    work = None
    if priced and layer.size:
        work = DigitalWork(
            binary_input=layer.binary_input,
            binary_weights=layer.binary_weights,
            input_bits=layer.input_bits,
            weight_bits=layer.weight_bits,
            low_bit=layer.low_bit,
            **asdict(layer.size),
        )
    return DigitalLayer(layer.name, layer.op_type, layer.reason, work)
