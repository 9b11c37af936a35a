"""Lets a result show itself in a notebook without importing the reports that draw it."""

from collections.abc import Callable
from typing import Any, ClassVar


class ShownInNotebooks:
    """Is the base of the objects that Jupyter shows as HTML tables.

    The package's `__init__` sets `renderer`, since it alone may import from every layer.
    """

    renderer: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return ShownInNotebooks.renderer(self)
