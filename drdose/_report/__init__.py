"""Tables and figures, from a record and plain tables."""

from .. import _record  # noqa: F401  (an old pickle may name a module that it supplies)
from .summary import Summary
from .table import Table

__all__ = ["Summary", "Table"]
