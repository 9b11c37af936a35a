"""Defines the settings of training and retraining.

The defaults for training are those of the CapMin paper, Section IV-A1.
"""

import math
from dataclasses import dataclass
from typing import Literal

from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class Recipe:
    """Says how a network is trained from scratch, with Adam.

    Attributes:
        network: "vgg3", "vgg7", "resnet18" or "mlp".
        epochs: The number of passes over the training data.
        batch_size: The number of samples in a step.
        learning_rate: The learning rate at the start.
        halve_every: The number of epochs after which the learning rate halves.
        margin: The margin of the hinge loss.
        crop: Whether images are padded and cropped at random.
        flip: Whether images are mirrored at random.
        seed: The seed of the initial weights, the order of samples and the augmentation.
        loss: "hinge" for the paper's modified hinge loss, or "cross-entropy". The first aims at
            wide margins, and the second learns much more in the first epochs.
    """

    network: str
    epochs: int = 100
    batch_size: int = 256
    learning_rate: float = 1e-3
    halve_every: int = 10
    margin: float = 128.0
    crop: bool = False
    flip: bool = False
    seed: int = 0
    loss: Literal["hinge", "cross-entropy"] = "hinge"

    def __post_init__(self) -> None:
        _check(self)
        require(self.seed >= 0, f"--seed must not be negative, and is {self.seed}.")
        require(self.halve_every >= 1, f"--halve-every must be at least 1, not {self.halve_every}.")

    def rate(self, epoch: int) -> float:
        """Return the learning rate of an epoch, counted from 0."""
        return self.learning_rate * 0.5 ** (epoch // self.halve_every)


@dataclass(frozen=True)
class RetrainingRecipe:
    """Says how a lowered model is retrained, with Adam and a cosine decay of the learning rate.

    Attributes:
        epochs: The number of passes over the training data.
        batch_size: The number of samples in a step.
        learning_rate: The learning rate before the warm-up and the decay are applied.
        distillation: The share of the loss that comes from matching the source model's outputs. The
            rest comes from the labels.
        hold_out: The number of validation samples that choose the epoch. None means those that the
            source's training held out or else 10%, up to 3,000.
        limit: The most samples to train on.
    """

    epochs: int = 6
    batch_size: int = 256
    learning_rate: float = 2e-3
    distillation: float = 0.5
    hold_out: int | None = None
    limit: int | None = None

    def __post_init__(self) -> None:
        _check(self)
        require(
            0 <= self.distillation <= 1,
            f"--distillation must be from 0 to 1, not {self.distillation}.",
        )
        for flag, count, least in (("--hold-out", self.hold_out, 0), ("--limit", self.limit, 1)):
            require(
                count is None or count >= least, f"{flag} must be at least {least}, not {count}."
            )


def _check(recipe: Recipe | RetrainingRecipe) -> None:
    """Refuse bad values of the fields that both recipes have."""
    require(recipe.epochs >= 1, f"--epochs must be at least 1, not {recipe.epochs}.")
    require(recipe.batch_size >= 2, f"--batch-size must be at least 2, not {recipe.batch_size}.")
    require(
        math.isfinite(recipe.learning_rate) and recipe.learning_rate > 0,
        f"--learning-rate must be above 0, not {recipe.learning_rate}.",
    )


def paper_recipe(network: str, colour: bool, digits: bool = False) -> Recipe:
    """Return the paper's recipe for a network and a kind of images.

    `digits` is for SVHN, which trains for fewer epochs and must not be mirrored.
    """
    require(
        network in ("vgg3", "vgg7", "resnet18", "mlp"),
        f"There is no network {network!r}. Choose vgg3, vgg7, resnet18 or mlp.",
    )
    photos = colour and not digits
    return Recipe(
        network,
        epochs=200 if photos else 100,
        batch_size=128 if network == "resnet18" else 256,
        halve_every=50 if photos else 10,
        crop=colour,
        flip=photos,
    )
