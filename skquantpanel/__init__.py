"""Quantile regression for panel data, as scikit-learn estimators, with specification tests."""

from ._report import Summary
from ._version import __version__
from .estimators import PanelQuantileRegressor

__all__ = ["PanelQuantileRegressor", "Summary", "__version__"]
