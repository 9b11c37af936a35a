"""How far a share that was counted on a few chips can be trusted."""

import math


def _at_least(good: int, total: int, share: float) -> float:
    """The chance of `good` or more successes."""

    def log_chance(k: int) -> float:
        ways = math.lgamma(total + 1) - math.lgamma(k + 1) - math.lgamma(total - k + 1)
        return ways + k * math.log(share) + (total - k) * math.log1p(-share)

    return sum(math.exp(log_chance(k)) for k in range(good, total + 1))


def _lower_bound(good: int, total: int, risk: float) -> float:
    low = 0.0
    high = 1.0
    for _ in range(40 if good else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _at_least(good, total, middle) < risk else (low, middle)
    return low


def share_interval(good: int, total: int, confidence: float = 0.95) -> tuple[float, float]:
    """Clopper and Pearson's exact interval."""
    risk = (1 - confidence) / 2
    return _lower_bound(good, total, risk), 1 - _lower_bound(total - good, total, risk)


def shows_yield(good: int, total: int, target: float) -> bool | None:
    """Whether these chips show the yield with 90% confidence, or None if more should be tried.

    Wald's likelihood ratio, against a yield with a fifth of the failures. At or below the target
    it reaches 10 in at most one of ten sequences, however often one looks (Ville's inequality).
    """
    better = 1 - (1 - target) / 5
    most = math.ceil(10 / (1 - target))
    evidence = good * math.log(better / target) - (total - good) * math.log(5)
    if evidence >= math.log(10):
        return True
    within_reach = evidence + (most - total) * math.log(better / target) >= math.log(10)
    return None if within_reach and evidence > -math.log(20) else False
