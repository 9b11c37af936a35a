"""Provides confidence intervals and a sequential test for a yield measured on a few chips."""

import math


def _at_least(good: int, total: int, share: float) -> float:
    """Return the probability of at least `good` successes in `total` trials at the rate `share`."""

    def log_chance(k: int) -> float:
        ways = math.lgamma(total + 1) - math.lgamma(k + 1) - math.lgamma(total - k + 1)
        return ways + k * math.log(share) + (total - k) * math.log1p(-share)

    return sum(math.exp(log_chance(k)) for k in range(good, total + 1))


def _lower_bound(good: int, total: int, risk: float) -> float:
    """Return the success rate at which `good` or more successes have the probability `risk`.

    It is found by bisection, and is 0 if there was no success.
    """
    low = 0.0
    high = 1.0
    for _ in range(40 if good else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if _at_least(good, total, middle) < risk else (low, middle)
    return low


def share_interval(good: int, total: int, confidence: float = 0.95) -> tuple[float, float]:
    """Return the exact (Clopper-Pearson) confidence interval for `good` successes in `total`."""
    risk = (1 - confidence) / 2
    return _lower_bound(good, total, risk), 1 - _lower_bound(total - good, total, risk)


def shows_yield(good: int, total: int, target: float) -> bool | None:
    """Return whether the chips show a yield of `target` with 90% confidence, or None to try more.

    This is Wald's sequential probability ratio test. It compares the target with a better yield
    that has a fifth of the failures, and passes when the likelihood ratio reaches 10. If the true
    yield is at or below the target, that happens in at most one of ten sequences of chips, however
    often the test is repeated along the way (Ville's inequality).

    It fails when the ratio falls to 1/20, or cannot reach 10 within 10 / (1 - target) chips.
    """
    better = 1 - (1 - target) / 5
    most = math.ceil(10 / (1 - target))
    evidence = good * math.log(better / target) - (total - good) * math.log(5)
    if evidence >= math.log(10):
        return True
    within_reach = evidence + (most - total) * math.log(better / target) >= math.log(10)
    return None if within_reach and evidence > -math.log(20) else False
