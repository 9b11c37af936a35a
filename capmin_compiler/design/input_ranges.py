"""This module chooses the range over which `--input-bits` quantises each input of a model."""

import numpy as np

from capmin_compiler.data.feeding import Feed, InputSpec, Preprocessing
from capmin_compiler.data.input_scale import scales_of
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import require
from capmin_compiler.passes.input_quantisers import QuantisedInput


def _black_to_white(spec: InputSpec, preprocessing: Preprocessing) -> tuple[float, float]:
    """Return the lowest and the highest value that an image's pixels give this input."""
    pixels = np.zeros((2, *(size or 1 for size in spec.shape)), np.uint8)
    pixels[1] = 255
    values = preprocessing.applied(pixels, spec.dtype)
    return float(values.min()), float(values.max())


def input_ranges(model: LoweredModel, feed: Feed | None) -> tuple[QuantisedInput, ...]:
    """Return the inputs that can be quantised, each with its range.

    The range is that of the samples in `feed`. For uint8 samples, and without any samples, it runs
    from black to white.
    """
    preprocessing = model.design.preprocessing
    scales = scales_of(feed, fewest_samples=1) if feed else []
    found = []
    for index, spec in enumerate(model.inputs):
        if preprocessing.values_of(spec.name) or (
            spec.dtype.kind != "f" and spec.dtype != np.uint8
        ):
            continue
        low, high = _black_to_white(spec, preprocessing)
        if feed and feed.samples.inputs[spec.name].dtype != np.uint8:
            low, high = scales[index].low, scales[index].high
        if low < high:
            found.append(QuantisedInput(spec.name, low, high))
    require(
        found,
        f"{model.name}: --input-bits would have no effect, because no input holds real numbers or"
        " pixels that vary. Leave it out.",
    )
    return tuple(found)
