"""The estimators."""

from .fixed_effects import PanelQuantileRegressor

__all__ = ["PanelQuantileRegressor"]
