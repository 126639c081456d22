"""Bundled panels and simulators."""

from ._bundled import load_cigar, load_grunfeld, load_wages
from ._simulate_panel import make_panel

__all__ = ["load_cigar", "load_grunfeld", "load_wages", "make_panel"]
