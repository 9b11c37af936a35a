"""How far a share that was counted on a few chips can be trusted."""

import math


def _at_least(good: int, total: int, share: float) -> float:
    """The chance of `good` or more successes."""

    def log_chance(k: int) -> float:
        ways = math.lgamma(total + 1) - math.lgamma(k + 1) - math.lgamma(total - k + 1)
        return ways + k * math.log(share) + (total - k) * math.log1p(-share)

    return sum(math.exp(log_chance(k)) for k in range(good, total + 1))


def _lower_bound(good: int, total: int, risk: float) -> float:
    low, high = 0.0, 1.0
    for _ in range(40 if good else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _at_least(good, total, middle) < risk else (low, middle)
    return low


def share_interval(good: int, total: int, confidence: float = 0.95) -> tuple[float, float]:
    """Clopper and Pearson's exact interval."""
    risk = (1 - confidence) / 2
    return _lower_bound(good, total, risk), 1 - _lower_bound(total - good, total, risk)
