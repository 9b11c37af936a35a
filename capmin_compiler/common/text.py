"""Text from users' files, made safe to show; and numbers, written one way."""

import unicodedata


def printable(text: object, keep: str = "") -> str:
    """Control and direction characters spelt out, so that they cannot act on a display."""
    return "".join(
        c.encode("unicode_escape").decode()
        if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp") and c not in keep
        else c
        for c in str(text)
    )


def percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.2f}%"


def quantity(value: float | None, unit: str = "") -> str:
    """One decimal from 10 up, and three significant digits below."""
    if value is None:
        return "-"
    digits = f"{value:,.0f}" if value >= 1000 else f"{value:.1f}" if value >= 10 else f"{value:.3g}"
    return f"{digits} {unit}".strip()


def per_thousand(value: float | None) -> float | None:
    return None if value is None else value / 1e3


TITLES = {"accuracy": "Accuracy", "r2": "R²"}
"""Of the measures. Both are shown in percent, so that a point is 0.01 of either."""
