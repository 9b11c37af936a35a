"""Training settings, with the paper's (its Section IV-A1) as the defaults."""

import math
from dataclasses import dataclass

from capmin_compiler.ops.errors import require


@dataclass(frozen=True)
class Recipe:
    """Adam on the modified hinge loss, with the learning rate halved at fixed intervals."""

    network: str
    epochs: int = 100
    batch_size: int = 256
    learning_rate: float = 1e-3
    halve_every: int = 10
    margin: float = 128.0
    crop: bool = False
    flip: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        _check(self)
        require(self.seed >= 0, f"--seed must not be negative, and is {self.seed}.")
        require(self.halve_every >= 1, f"--halve-every must be at least 1, not {self.halve_every}.")

    def rate(self, epoch: int) -> float:
        return self.learning_rate * 0.5 ** (epoch // self.halve_every)


@dataclass(frozen=True)
class RetrainingRecipe:
    """Adam with a cosine decay.

    `distillation` is the teacher's share of the loss, beside labels.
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
    require(recipe.epochs >= 1, f"--epochs must be at least 1, not {recipe.epochs}.")
    require(recipe.batch_size >= 2, f"--batch-size must be at least 2, not {recipe.batch_size}.")
    require(
        math.isfinite(recipe.learning_rate) and recipe.learning_rate > 0,
        f"--learning-rate must be above 0, not {recipe.learning_rate}.",
    )


def paper_recipe(network: str, colour: bool, digits: bool = False) -> Recipe:
    """The paper's recipe. `digits` is for SVHN, which trains shorter and must not be mirrored."""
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
