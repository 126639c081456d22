"""User input, interpreted once: ids, time order, weights and missing rows."""

from .panel import Panel, build_panel
from .table import Table, read_table

__all__ = ["Panel", "Table", "build_panel", "read_table"]
