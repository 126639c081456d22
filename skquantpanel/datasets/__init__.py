"""Bundled panels, simulators, and readers for published factor files."""

from ._bundled import load_cigar, load_grunfeld, load_wages
from ._factor_file import read_factor_file
from ._french import fetch_french
from ._simulate_panel import make_panel
from ._simulate_returns import make_factor_returns

__all__ = [
    "fetch_french",
    "load_cigar",
    "load_grunfeld",
    "load_wages",
    "make_factor_returns",
    "make_panel",
    "read_factor_file",
]
