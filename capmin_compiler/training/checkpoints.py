"""Saves and loads checkpoints, so that resumed training continues with the very next batch."""

import io
import pickle
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn

from capmin_compiler.common.files import write_file
from capmin_compiler.common.progress import Progress
from capmin_compiler.ops.errors import ModelError, first_line, require

CHECKPOINT_VERSION = 1
CHECKPOINT_SECONDS = 120


def read_checkpoint(path: Path) -> dict[str, Any]:
    """Load a checkpoint without running pickled code. Refuse a damaged one or another version."""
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


class Checkpoint:
    """Saves a training run's state, and restores it into the network and optimiser on opening.

    `identity` holds the settings that define the run. A file with other settings is refused.

    Attributes:
        state: What the file stores. A caller may add entries, which are saved with it.
    """

    def __init__(
        self,
        path: Path,
        identity: dict[str, Any],
        network: nn.Module,
        optimiser: torch.optim.Optimizer,
        last_step: int,
    ) -> None:
        self._path = path
        self._network = network
        self._optimiser = optimiser
        self._last = last_step
        self.state: dict[str, Any] = {
            "version": CHECKPOINT_VERSION,
            "identity": identity,
            "step": 0,
        }
        if not path.exists():
            return
        self.state = state = read_checkpoint(path)
        changed = [key for key in identity if state["identity"].get(key) != identity[key]]
        require(
            not changed and state["step"] <= last_step,
            f"{path} belongs to a run with other settings ({', '.join(changed or ['epochs'])}). Use"
            " the same ones, remove the file, or choose another output.",
        )
        # A checkpoint from an earlier release may lack some parameters. They come last in the
        # optimiser's list, and keep their initial values.
        network.load_state_dict(network.state_dict() | state["network"])
        state["optimiser"]["param_groups"][0]["params"] = list(
            range(len(optimiser.param_groups[0]["params"]))
        )
        optimiser.load_state_dict(state["optimiser"])

    def steps(self, per_epoch: int, task: str, progress: Progress) -> Iterator[int]:
        """Yield the steps that remain, and save after each epoch and every two minutes."""
        saved = time.monotonic()
        for step in range(self.state["step"], self._last):
            yield step
            if (step + 1) % per_epoch == 0 or time.monotonic() - saved > CHECKPOINT_SECONDS:
                self.state |= {"step": step + 1, "network": self._network.state_dict()}
                content = io.BytesIO()  # torch.save would hide why a file could not be written
                torch.save(self.state | {"optimiser": self._optimiser.state_dict()}, content)
                write_file(self._path, content.getvalue())
                saved = time.monotonic()
            progress(task, step + 1, self._last)


def batch_rows(step: int, size: int, samples: int, seed: list[int]) -> NDArray[np.int64]:
    """Return the sample indices of a step's batch. Each epoch shuffles the samples differently."""
    epoch, batch = divmod(step, samples // size)
    order = np.random.default_rng([*seed, epoch]).permutation(samples)
    return np.sort(order[batch * size : (batch + 1) * size])
