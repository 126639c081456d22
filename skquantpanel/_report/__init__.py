"""Tables of results, and their renderings."""

from .summary import Summary, coefficient_table, interval

__all__ = ["Summary", "coefficient_table", "interval"]
