"""Formats numbers consistently, and makes text from users' files safe to display."""

import unicodedata

HINT = "Hint: "
"""Every line that suggests a next step starts with this."""


def printable(text: object) -> str:
    """Return text with control and direction characters escaped, so that it only displays."""
    return "".join(
        c.encode("unicode_escape").decode()
        if unicodedata.category(c) in ("Cc", "Cf", "Cs", "Zl", "Zp")
        else c
        for c in str(text)
    )


def percent(share: float | None) -> str:
    """Format a share as a percentage with two decimals, or None as "-"."""
    return "-" if share is None else f"{100 * share:.2f}%"


def quantity(value: float | None, unit: str = "") -> str:
    """Format a number with its unit, or None as "-".

    It has three significant digits below 10, one decimal from 10, and no decimals from 1,000.
    """
    if value is None:
        return "-"
    digits = f"{value:,.0f}" if value >= 1000 else f"{value:.1f}" if value >= 10 else f"{value:.3g}"
    return f"{digits} {unit}".strip()


def in_thousands(value: float | None) -> float | None:
    """Divide by 1,000, as from pJ to nJ. None stays None."""
    return None if value is None else value / 1e3


TITLES = {"accuracy": "Accuracy", "r2": "R²"}
"""The display name of each measure. Both are shown in percent, so a point is 0.01 of either."""


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 sample" or "2,000 samples"."""
    return f"{count:,} {noun}" + "s" * (count != 1)


def points(count: float) -> str:
    """Return a budget in words, such as "1 point" or "2.5 points"."""
    return f"{count:g} point" + "s" * (count != 1)
