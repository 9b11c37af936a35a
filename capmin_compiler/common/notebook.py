"""Lets a result show itself in a notebook without importing the reports that draw it."""

from collections.abc import Callable
from typing import Any, ClassVar


class ShownInNotebooks:
    """Makes Jupyter show the objects of a subclass as HTML tables.

    The package's `__init__` sets `renderer`, since it alone may import from every subpackage.
    """

    renderer: ClassVar[Callable[[Any], str]]

    def _repr_html_(self) -> str:
        return ShownInNotebooks.renderer(self)
