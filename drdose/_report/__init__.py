"""Tables and figures."""

from .compare import Comparison, compare
from .summary import Summary
from .table import Table

__all__ = ["Comparison", "Summary", "Table", "compare"]
