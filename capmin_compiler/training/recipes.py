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
        require(self.epochs >= 1, f"--epochs must be at least 1, not {self.epochs}.")
        require(self.batch_size >= 2, f"--batch-size must be at least 2, not {self.batch_size}.")
        require(self.halve_every >= 1, f"--halve-every must be at least 1, not {self.halve_every}.")
        require(self.seed >= 0, f"--seed must not be negative, and is {self.seed}.")
        require(
            math.isfinite(self.learning_rate) and self.learning_rate > 0,
            f"--learning-rate must be above 0, not {self.learning_rate}.",
        )

    def rate(self, epoch: int) -> float:
        return self.learning_rate * 0.5 ** (epoch // self.halve_every)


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
