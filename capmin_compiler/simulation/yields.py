"""This module decides whether a chip is good. The yield is the share of chips that are."""

from collections.abc import Sequence
from itertools import zip_longest


def target_of(reference: float, budget: float) -> float:
    """Return the accuracy that lies `budget` points below the reference accuracy.

    It is lowered by 1e-12, so that rounding cannot fail a chip that loses exactly the budget.
    """
    return reference - budget / 100 - 1e-12


def is_good(accuracy: float, target: float, one_class: bool) -> bool:
    """Return whether a chip with this accuracy counts as working.

    A chip that gives every sample one class is broken. It fails even if that class is so common
    that the chip reaches the target.
    """
    return accuracy >= target and not one_class


def count_good(accuracies: Sequence[float], one_class: Sequence[bool], target: float) -> int:
    """Return how many chips are good.

    `one_class` says for each chip whether it gave every sample one class. It may be empty if none
    did.
    """
    pairs = zip_longest(accuracies, one_class, fillvalue=False)
    return sum(is_good(accuracy, target, bool(same)) for accuracy, same in pairs)
