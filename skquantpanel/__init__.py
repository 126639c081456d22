"""Quantile regression for panel data, as scikit-learn estimators."""
