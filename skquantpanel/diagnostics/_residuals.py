"""A fitted model's residuals, in time order, with exact zeros."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._panel import Panel, build_panel, read_table
from .._solvers.batch import fit_groups, whiten_groups
from .._typing import Data, Floats
from .._unwrap import unwrap
from ..estimators import CompositeQuantileRegressor, CorrelatedRandomEffectsQR
from ..estimators._base import PanelEstimator


@dataclass(frozen=True)
class Residuals:
    """Residuals ``values`` (Q, n) of the rows of ``panel``, whose groups are called ``labels``.

    ``quantiles`` is None for a model of the centre. ``fitted`` says what each group had fitted to
    itself: ``"nothing"``, an ``"effect"`` or its ``"slopes"`` too.
    ``shared_shocks`` says that the groups are likely to move together.
    """

    panel: Panel
    labels: np.ndarray
    values: Floats
    quantiles: Floats | None
    one: bool
    fitted: str
    shared_shocks: bool = False


def require_both(X: Data, y: Data, purpose: str, model: Any) -> None:
    """Require X and y together, and for a model that does not keep its data."""
    if (X is None) != (y is None):
        raise ValueError(f"{purpose} takes both X and y, or neither.")
    if X is None and not isinstance(model, PanelEstimator):
        raise ValueError(
            f"{type(model).__name__} does not keep its data: call {purpose}(model, X, y)."
        )


def residuals_of(est: Any, purpose: str, X: Data, y: Data, groups: Data, time: Data) -> Residuals:
    """Return the residuals on X and y, or on the training rows."""
    from sklearn.linear_model import LinearRegression, QuantileRegressor

    wanted = "a fitted skquantpanel estimator, QuantileRegressor or LinearRegression"
    found = unwrap(est, purpose, (PanelEstimator, QuantileRegressor, LinearRegression), wanted)
    model = found.estimator
    require_both(X, y, purpose, model)
    if X is None and (groups is not None or time is not None):
        raise ValueError(f"{purpose} takes groups= and time= only together with X and y.")
    if X is not None:
        X, y = found.transform(X, y)
    if not isinstance(model, PanelEstimator):
        panel = build_panel(read_table(X, y, groups=groups, time=time), "raise")
        fitted = np.ravel(model.predict(X))[slice(None) if panel.rows is None else panel.rows]
        values = _subtract(panel, fitted[None], np.ravel(model.coef_)[None])
        quantiles = np.array([model.quantile]) if isinstance(model, QuantileRegressor) else None
        return Residuals(panel, panel.groups, values, quantiles, True, "nothing")

    panel = (
        model._training_panel(f"{purpose} without X and y")
        if X is None
        else model._panel_of(X, y, groups, time)
    )
    if isinstance(model, CompositeQuantileRegressor):
        return _of_composite(model, panel)
    values = _subtract(panel, model._fitted_values(panel.as_table()), model._stacked(model.coef_))
    fitted_alone = "slopes" if getattr(model, "slopes", None) == "group" else "effect"
    if not model._ids_needed()[0]:
        fitted_alone = "nothing"
    elif isinstance(model, CorrelatedRandomEffectsQR):
        # The projection leaves part of each effect in the errors, where it would pass for
        # dependence.
        design = whiten_groups(panel.x[:0], panel.weights, panel.offsets)
        values = np.vstack(
            [
                fit_groups(design, e, np.array([tau])).residuals
                for e, tau in zip(values, model.quantiles_)
            ]
        )
    return Residuals(panel, panel.groups, values, model.quantiles_, model._single, fitted_alone)


def _of_composite(model: CompositeQuantileRegressor, panel: Panel) -> Residuals:
    labels = model._asset_labels(panel)
    fitted = ~np.isin(labels, model.dropped_groups_)
    panel = panel.take(np.repeat(fitted, panel.sizes))
    slopes = np.nanmax(np.abs(model._stacked(model.coef_)), axis=0, keepdims=True)
    values = _subtract(panel, model._fitted_values(panel.as_table()), slopes)
    return Residuals(panel, labels[fitted], values, None, True, "slopes", shared_shocks=True)


def _subtract(panel: Panel, fitted: Floats, coef: Floats) -> Floats:
    """Return ``y - fitted``, with zero where the difference is only rounding."""
    values = panel.y - fitted
    rounding = 64 * np.finfo(float).eps * (np.abs(panel.y) + np.abs(coef) @ np.abs(panel.x))
    floor = 1e-10 * np.median(np.abs(values), axis=1, keepdims=True)
    return np.where(np.abs(values) > rounding + floor, values, 0.0)
