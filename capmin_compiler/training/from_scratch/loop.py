"""Runs the paper's training loop on a network of binary layers."""

from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn
from torch.nn import functional

from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.training.checkpoints import Checkpoint, batch_rows
from capmin_compiler.training.layers import clamp_weights, modified_hinge_loss
from capmin_compiler.training.recipes import Recipe

_CROP_PIXELS = 4
_SUM_PER_LOGIT = 32
"""The outputs are sums of hundreds of ±1, and are divided by this before the softmax."""


@dataclass(frozen=True)
class TrainingSet:
    """Gives the training loop its data.

    Attributes:
        images: A function from sample indices to a normalised, channels-first float32 batch.
        labels: The class index of each sample.
        fingerprint: A digest of the data and of any starting weights and readouts. A checkpoint is
            resumed only if it matches.
    """

    images: Callable[[NDArray[np.int64]], NDArray[np.float32]]
    labels: NDArray[np.int64]
    fingerprint: str


def _augment(x: NDArray[np.float32], recipe: Recipe, step: int) -> NDArray[np.float32]:
    """Return the batch randomly cropped and mirrored, as the recipe asks, seeded by the step."""
    rng = np.random.default_rng([recipe.seed, 1, step])
    if recipe.crop:
        height, width = x.shape[2:]
        padded = np.pad(x, [(0, 0), (0, 0)] + [(_CROP_PIXELS, _CROP_PIXELS)] * 2)
        corners = rng.integers(0, 2 * _CROP_PIXELS + 1, (len(x), 2))
        x = np.stack(
            [padded[i, :, y : y + height, z : z + width] for i, (y, z) in enumerate(corners)]
        )
    if recipe.flip:
        x = np.where(rng.random((len(x), 1, 1, 1)) < 0.5, x[..., ::-1], x)
    return x


def _loss(outputs: Tensor, labels: Tensor, recipe: Recipe) -> Tensor:
    """Return the recipe's loss for a batch."""
    if recipe.loss == "hinge":
        return modified_hinge_loss(outputs, labels, recipe.margin)
    return functional.cross_entropy(outputs / _SUM_PER_LOGIT, labels)


def _identity(recipe: Recipe) -> dict[str, Any]:
    """Return the settings that a resumed run must share. It may only add epochs.

    Earlier releases knew only the hinge loss. Their checkpoints name no loss, and a margin of None
    makes them refuse a checkpoint of another one.
    """
    other = {"loss": None} if recipe.loss == "hinge" else {"margin": None}
    return asdict(recipe) | {"epochs": None} | other


def fit(
    network: nn.Module,
    data: TrainingSet,
    recipe: Recipe,
    checkpoint: Path,
    progress: Progress = silent,
) -> None:
    """Train `network` in place and on its device, resuming from `checkpoint`."""
    device = next(network.parameters()).device
    network.to(memory_format=torch.channels_last).train()  # type: ignore[call-overload]
    optimiser = torch.optim.Adam(network.parameters(), recipe.learning_rate, fused=True)
    identity = _identity(recipe) | {"data": data.fingerprint}
    size = min(recipe.batch_size, len(data.labels))
    per_epoch = len(data.labels) // size
    stored = Checkpoint(checkpoint, identity, network, optimiser, recipe.epochs * per_epoch)
    for step in stored.steps(per_epoch, "Training", progress):
        rows = batch_rows(step, size, len(data.labels), [recipe.seed, 0])
        x = torch.from_numpy(_augment(data.images(rows), recipe, step))
        x = x.to(device, memory_format=torch.channels_last)
        optimiser.param_groups[0]["lr"] = recipe.rate(step // per_epoch)
        optimiser.zero_grad()
        labels = torch.from_numpy(data.labels[rows]).to(device)
        torch.autograd.backward(_loss(network(x), labels, recipe))
        optimiser.step()
        clamp_weights(network)
    network.to(memory_format=torch.contiguous_format).eval()  # type: ignore[call-overload]
