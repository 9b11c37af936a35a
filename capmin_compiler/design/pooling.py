"""Averages the level histograms of several models, as the CapMin paper does over its data sets."""

from collections.abc import Collection, Sequence

import numpy as np

from capmin_compiler.common.files import PathLike
from capmin_compiler.hardware.levels import Histogram
from capmin_compiler.model.lowered import LoweredModel
from capmin_compiler.ops.errors import require

Pool = Sequence[LoweredModel | PathLike]


def histograms_of(pool: Pool, array_sizes: Collection[int]) -> list[Histogram]:
    """Return each `--pool` model's level histogram, summed over its layers."""
    models = list(map(LoweredModel.of, pool))
    require(
        not models or len(set(array_sizes)) == 1,
        "--pool needs histograms of one array size. Give only one --array-size.",
    )
    for model in models:
        require(
            model.design.calibration_samples and model.design.options.array_size in array_sizes,
            f"{model.name}: --pool needs histograms that were measured at the same array size."
            f" Compile it with --data and --array-size {next(iter(array_sizes))}.",
        )
    return [model.summed_histogram() for model in models]


def pooled_with(model: LoweredModel, others: Sequence[Histogram]) -> Histogram | None:
    """Return the mean of the model's histogram and the others, or None if there are no others."""
    return np.mean([model.summed_histogram(), *others], axis=0) if others else None
