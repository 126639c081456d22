"""The estimators."""

from .composite import CompositeQuantileRegressor
from .correlated_effects import CorrelatedRandomEffectsQR
from .fixed_effects import PanelQuantileRegressor
from .minimum_distance import MDQuantile

__all__ = [
    "CompositeQuantileRegressor",
    "CorrelatedRandomEffectsQR",
    "MDQuantile",
    "PanelQuantileRegressor",
]
