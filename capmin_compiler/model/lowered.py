"""This module defines `LoweredModel`, a network whose binary layers run on analog arrays."""

import logging
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from onnx import ModelProto, helper

from capmin_compiler.common.files import PathLike, check_output, paths_in, write_file
from capmin_compiler.common.notebook import ShownInNotebooks
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.common.records import parse
from capmin_compiler.costs.summary import Costs
from capmin_compiler.data.feeding import Feed, InputSpec, Preprocessing
from capmin_compiler.data.input_scale import scales_of
from capmin_compiler.data.labels import listed, read_classes
from capmin_compiler.data.samples import Samples, Split
from capmin_compiler.data.sources import DataSource, load_data
from capmin_compiler.hardware.accelerator import AcceleratorSource, accelerator_of
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.hardware.neuron_setup import NeuronSetup
from capmin_compiler.model import metadata
from capmin_compiler.model.description import Description, describe
from capmin_compiler.model.design import Design
from capmin_compiler.model.graph_checks import check_structure
from capmin_compiler.model.layer import AnalogLayer
from capmin_compiler.model.onnx_files import ModelFile, ModelSource, naming, read_model
from capmin_compiler.model.pricing import costs_of_model
from capmin_compiler.model.scoring import Scorer
from capmin_compiler.ops import nodes
from capmin_compiler.ops.errors import CapminWarning, ModelError, OptionError, require, suggestion
from capmin_compiler.ops.random import is_random
from capmin_compiler.ops.readout import Readout
from capmin_compiler.options import DataOptions
from capmin_compiler.passes.input_quantisers import without_quantisers
from capmin_compiler.passes.set_layers import set_layers
from capmin_compiler.runtime.graph import Graph

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False, repr=False)
class LoweredModel(ShownInNotebooks):
    """Holds a compiled network: its graph, its analog layers and its design.

    `compile` returns one. Its public methods are `load`, `save`, `to_onnx`, `describe` and
    `placed_on`, and the others are for use within capminc.

    Attributes:
        structure: The ONNX graph. Where its nodes or metadata differ from `layers` and `design`,
            those two fields are right.
        layers: The analog layers, in the order of their nodes.
        design: The options, the circuit and the other records of the compilation.
        name: What messages call the model, usually its path.
        sources: The files that it was compiled from, which `save` refuses to overwrite.
    """

    structure: ModelProto
    layers: tuple[AnalogLayer, ...]
    design: Design
    name: str
    sources: tuple[Path, ...] = ()

    @classmethod
    def load(cls, source: ModelSource) -> Self:
        """Read a lowered model. A damaged file is refused here, before any kernel runs on it."""
        return cls.from_file(read_model(source))

    @classmethod
    def of(cls, source: "LoweredModel | ModelSource") -> "LoweredModel":
        """Return `source` if it is already a LoweredModel, and otherwise load it."""
        return source if isinstance(source, LoweredModel) else cls.load(source)

    @classmethod
    def from_file(cls, file: ModelFile) -> Self:
        """Check an ONNX file that has been read, and return the lowered model that it holds."""
        with naming(file.name):
            require(
                metadata.is_lowered(file.proto),
                "This model has not been compiled. Run `capminc compile` on it first, and use the"
                " file that it writes.",
                ModelError,
            )
            design, layers = metadata.read_design(file.proto)
            check_structure(file.proto)
        return cls(file.proto, layers, design, file.name)

    def to_onnx(self) -> ModelProto:
        """Return the model as ONNX, with its current layers and design written into it."""
        model = set_layers(self.structure, self.layers)
        metadata.write_design(model, self.design, self.layers, self.costs)
        return model

    def save(self, path: PathLike) -> None:
        """Write one self-contained ONNX file, atomically."""
        check_output(path, self.sources)
        write_file(path, self.to_onnx().SerializeToString())

    def describe(self) -> dict[str, Any]:
        """Return what `capminc inspect --json` prints."""
        return self.description().to_json()

    def description(self) -> Description:
        """Return the contents of `describe` as typed records."""
        return describe(self.layers, self.design, self.costs)

    @cached_property
    def costs(self) -> Costs:
        """Return the capacitance, area, latency and energy of the model's hardware."""
        return costs_of_model(self.layers, self.design)

    @property
    def setups(self) -> list[NeuronSetup]:
        """Return each layer's set-up, or none at all if the readouts are a user's own tables."""
        return [layer.setup for layer in self.layers if layer.setup]

    def summed_histogram(self) -> Histogram:
        """Return each level's share of the sub-MACs (array reads) of all layers together."""
        weights = [layer.sub_macs or 1 for layer in self.layers]
        histograms = [layer.histogram for layer in self.layers]
        return np.asarray(np.average(histograms, axis=0, weights=weights))

    def work(self, samples: float) -> float:
        """Return the number of sub-MACs for so many samples, or infinity if it is not known.

        It is not known if the inputs may have any size.
        """
        return samples * sum(layer.sub_macs or math.inf for layer in self.layers)

    def array_histograms(self) -> list[Histogram]:
        """Return each layer's level histogram, averaged over the layers that share its set-up."""
        shared = defaultdict(list)
        for layer in self.layers:
            shared[layer.setup_key].append(layer.histogram)
        return [np.mean(shared[layer.setup_key], axis=0) for layer in self.layers]

    def with_design(self, **changes: Any) -> Self:
        """Return the model with these fields of its design replaced."""
        return replace(self, design=replace(self.design, **changes))

    def placed_on(self, accelerator: AcceleratorSource | None) -> Self:
        """Return the model on another accelerator. None leaves it on its own."""
        if accelerator is None:
            return self
        model = self.with_design(accelerator=accelerator_of(accelerator))
        return replace(model, sources=(*self.sources, *paths_in(accelerator)))

    @property
    def inputs(self) -> list[InputSpec]:
        """Return each input's name, type and shape without the batch axis."""
        specs = []
        for value in self.graph().inputs:
            tensor = value.type.tensor_type
            shape = tuple(d.dim_value if d.dim_value > 0 else None for d in tensor.shape.dim[1:])
            dtype = helper.tensor_dtype_to_np_dtype(tensor.elem_type)
            specs.append(InputSpec(value.name, shape, dtype))
        return specs

    @property
    def layer_values(self) -> list[tuple[str, str]]:
        """Return (input name, output name) in the graph for each analog layer."""
        return [
            (n.input[0], n.output[0]) for n in self.structure.graph.node if n.domain == nodes.DOMAIN
        ]

    @property
    def is_random(self) -> bool:
        """Return whether outputs depend on the seed, through a noisy readout or a random op."""
        noisy = not all(layer.readout.is_deterministic for layer in self.layers)
        return noisy or self.has_random_ops

    @property
    def has_random_ops(self) -> bool:
        """Return whether the graph itself has an op that draws random numbers."""
        return any(map(is_random, self.structure.graph.node))

    def require_layers(self) -> None:
        """Refuse a model without analog layers, and say why each layer stayed digital."""
        reasons = "".join(f"\n  {layer.name!r}: {layer.reason}" for layer in self.design.skipped)
        require(
            self.layers,
            f"{self.name}: Nothing can be lowered. Export a network in which some Conv, Gemm or"
            f" MatMul has weights and inputs that are binary, or integers of up to 8 bits."
            f"{reasons or ' This one has no such op.'}",
            ModelError,
        )

    def layer_indices(self, name: str | None) -> list[int]:
        """Return the indices of the analog layers with this name or source. None gives all."""
        found = [x.index for x in self.layers if name in (None, x.name, x.source)]
        if found or name is None:
            return found
        names = list(dict.fromkeys(layer.source for layer in self.layers))
        hint = suggestion(name, names, f"Choose from {names[:20]}.")
        raise OptionError(f"{self.name} has no analog layer {name!r}. {hint}")

    def with_layers(self, layers: Iterable[AnalogLayer]) -> Self:
        """Return the model with all of its analog layers replaced."""
        return replace(self, layers=tuple(layers))

    def with_layer(self, layer: AnalogLayer) -> Self:
        """Return the model with `layer` in the place of the analog layer of the same index."""
        return replace(
            self, layers=tuple(layer if old.index == layer.index else old for old in self.layers)
        )

    def with_exact_readouts(self) -> Self:
        """Return the model with exact readouts, and the scales and biases from before tuning."""
        size = self.design.options.array_size
        exact = Readout.clipping(size, 0, size)
        layers = []
        for layer in self.layers:
            scale = np.array(layer.source_scale or layer.scale, np.float32)
            bias = np.array(layer.source_bias or layer.bias, np.float32)
            with naming(self.name):
                layers.append(replace(layer, readout=exact, scale=scale, bias=bias, parity=True))
        return replace(self, layers=tuple(layers))

    def graph(self, outputs: Sequence[str] = ()) -> Graph:
        """Return the graph for the runtime. It computes `outputs`, by default the model's own."""
        layers = dict(zip((output for _, output in self.layer_values), self.layers, strict=True))
        outputs = outputs or [value.name for value in self.structure.graph.output]
        return Graph(self.structure, layers, tuple(outputs))

    def load_data(self, source: DataSource, split: Split, progress: Progress = silent) -> Samples:
        """Read one split of the data, and fit it to this model's inputs and classes."""
        names = [spec.name for spec in self.inputs]
        design = self.design
        samples = load_data(
            source, split, input_names=names, label=design.label_column, progress=progress
        )
        if design.measure == "r2":
            samples = samples.as_quantities()
        elif design.classes:
            samples = samples.with_classes(design.classes)
        elif samples.classes:
            order = listed(samples.classes)
            _log.info("The classes are taken in the order %s. --classes sets another.", order)
        feed = self.feed(samples)
        self._warn_of_another_scale(feed)
        self._warn_of_clipped_inputs(feed)
        return feed.samples

    def _warn_of_another_scale(self, feed: Feed) -> None:
        """Warn if the inputs are on a scale far from that of the samples it was designed on."""
        with naming(self.name):
            designed = metadata.read_input_scales(self.structure)
        for spec, then, now in zip(
            self.inputs, designed, designed and scales_of(feed), strict=False
        ):
            if now.is_far_from(then):
                message = (
                    f"{feed.samples.name}: the input {spec.name!r} runs from {now.low:.3g} to"
                    f" {now.high:.3g}, but {self.name} was designed on a range of {then.low:.3g} to"
                    f" {then.high:.3g}. Scale the data alike, or give --input-range."
                )
                warnings.warn(message, CapminWarning, stacklevel=3)

    def _warn_of_clipped_inputs(self, feed: Feed) -> None:
        """Warn if an input's values reach far outside the range that it is quantised over."""
        ranges = {one.name: one for one in self.design.quantised_inputs}
        for spec, scale in zip(self.inputs, scales_of(feed) if ranges else (), strict=False):
            if (own := ranges.get(spec.name)) and not scale.fits(own.low, own.high):
                message = (
                    f"{feed.samples.name}: the input {spec.name!r} runs from {scale.low:.3g} to"
                    f" {scale.high:.3g}, but {self.name} rounds it to values from {own.low:.3g} to"
                    f" {own.high:.3g}. Compile it with --data, which measures that range."
                )
                warnings.warn(message, CapminWarning, stacklevel=3)

    @cached_property
    def scorer(self) -> Scorer:
        """Return the scorer, which turns the scored output into predicted classes."""
        return Scorer.of(self.graph(), self.design.score)

    def source_model(self) -> Self | None:
        """Return the exact model, which computes what the source model does.

        Its inputs are not quantised, unless an analog layer needs that. Return None for a retrained
        model, since it no longer has the source's weights.
        """
        if self.design.retraining:
            return None
        return replace(self.with_exact_readouts(), structure=self._source_structure)

    @cached_property
    def _source_structure(self) -> ModelProto:
        if not (self.design.quantised_inputs and self.design.holds_its_source):
            return self.structure
        return without_quantisers(self.structure, self.design.quantised_inputs)

    def with_data_options(self, options: DataOptions) -> Self:
        """Return the model with these options in the place of those that it remembers."""
        design = self.design
        given = {"input_range": options.range_as_numbers, "bgr": options.bgr}
        changes = {name: value for name, value in given.items() if value is not None}
        preprocessing = parse(Preprocessing, asdict(design.preprocessing) | changes)
        for spec in self.inputs:
            preprocessing.check(spec)
        Scorer.of(self.graph(), options.score or design.score)  # refuses a missing output
        return self.with_design(
            preprocessing=preprocessing,
            classes=design.classes if options.classes is None else read_classes(options.classes),
            measure=options.measure or design.measure,
            score=options.score or design.score,
            label_column=design.label_column if options.label is None else str(options.label),
        )

    def feed(self, samples: Samples) -> Feed:
        """Return a feed, which gives these samples in batches, preprocessed for this model."""
        return Feed(samples, self.inputs, self.design.preprocessing)
