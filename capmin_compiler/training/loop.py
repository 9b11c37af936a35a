"""The training loop. It checkpoints, and a resumed run continues with the very next batch."""

import pickle
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from capmin_compiler.common.files import atomic_file
from capmin_compiler.common.progress import Progress, silent
from capmin_compiler.ops.errors import ModelError, first_line, require
from capmin_compiler.training.layers import clamp_weights, modified_hinge_loss
from capmin_compiler.training.recipes import Recipe

CHECKPOINT_VERSION = 1
CHECKPOINT_SECONDS = 120
_CROP_PIXELS = 4


@dataclass(frozen=True)
class TrainingSet:
    """`images` turns sample indices into a normalised, channels-first float32 batch."""

    images: Callable[[NDArray[np.int64]], NDArray[np.float32]]
    labels: NDArray[np.int64]
    fingerprint: str


def read_checkpoint(path: Path) -> dict[str, Any]:
    try:
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (OSError, RuntimeError, EOFError, KeyError, pickle.UnpicklingError) as error:
        raise ModelError(
            f"{path} is not a readable checkpoint ({first_line(error, 100)}). Give one that"
            " `capminc train` wrote, or remove it to start again."
        ) from error
    require(
        isinstance(state, dict) and state.get("version") == CHECKPOINT_VERSION,
        f"{path} is not a capminc checkpoint of version {CHECKPOINT_VERSION}. Upgrade capminc, or"
        " remove the file to start again.",
        ModelError,
    )
    return dict(state)


def _augment(x: NDArray[np.float32], recipe: Recipe, step: int) -> NDArray[np.float32]:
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
    # More epochs continue the same run; any other change makes it another run.
    identity = asdict(recipe) | {"epochs": None, "data": data.fingerprint}
    size = min(recipe.batch_size, len(data.labels))
    per_epoch = len(data.labels) // size
    first, last = 0, recipe.epochs * per_epoch

    if checkpoint.exists():
        state = read_checkpoint(checkpoint)
        changed = [key for key in identity if state["identity"].get(key) != identity[key]]
        if state["step"] > last:
            changed.append("epochs")
        require(
            not changed,
            f"{checkpoint} belongs to a run with other settings ({', '.join(changed)}). Use the"
            " same ones, remove the file, or choose another output.",
        )
        network.load_state_dict(state["network"])
        optimiser.load_state_dict(state["optimiser"])
        first = state["step"]

    saved = time.monotonic()
    for step in range(first, last):
        epoch, batch = divmod(step, per_epoch)
        order = np.random.default_rng([recipe.seed, 0, epoch]).permutation(len(data.labels))
        rows = np.sort(order[batch * size : (batch + 1) * size])
        x = torch.from_numpy(_augment(data.images(rows), recipe, step))
        x = x.to(device, memory_format=torch.channels_last)
        optimiser.param_groups[0]["lr"] = recipe.rate(epoch)
        optimiser.zero_grad()
        labels = torch.from_numpy(data.labels[rows]).to(device)
        torch.autograd.backward(modified_hinge_loss(network(x), labels, recipe.margin))
        optimiser.step()
        clamp_weights(network)
        if batch == per_epoch - 1 or time.monotonic() - saved > CHECKPOINT_SECONDS:
            state = {"version": CHECKPOINT_VERSION, "identity": identity, "step": step + 1}
            state |= {"network": network.state_dict(), "optimiser": optimiser.state_dict()}
            with atomic_file(checkpoint) as stream:
                torch.save(state, stream)
            saved = time.monotonic()
        progress("Training", step + 1, last)
    network.to(memory_format=torch.contiguous_format).eval()  # type: ignore[call-overload]
