"""Wald tests of linear restrictions on the slopes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._panel.ids import show_some
from .._typing import Floats
from .._unwrap import unwrap
from ..estimators import CompositeQuantileRegressor
from ..estimators._base import PanelEstimator
from ..estimators._quantile_base import QuantileEstimator
from ._features import choose
from ._restrictions import parse_restrictions, spell
from .result import HypothesisResult, by_quantile, numbers

_METHOD = "F, allowing for the sampling error of the covariance"


def wald_test(est: Any, restrictions: Any) -> HypothesisResult:
    """Test linear restrictions on the slopes, at each quantile or for each asset.

    Parameters
    ----------
    est : estimator
        A fitted estimator of this package with a covariance, or a fitted pipeline or search that
        ends in one.
    restrictions : str or tuple (R, r)
        Equations in the features' names, such as ``"cash_flow = debt, size = 0"``, with backticks
        around a name that could be misread. Or arrays that say ``R @ coef = r``. If ``R`` has a
        column for every slope of every quantile, in the order of ``cov_``, the test is one joint
        test across the quantiles.

    Returns
    -------
    HypothesisResult
        The statistic is Wald's χ². ``details`` has each restriction's ``estimate`` (left side less
        right side), standard error and t statistic, whose sign gives the direction.

    Examples
    --------
    >>> from skquantpanel import PanelQuantileRegressor, wald_test
    >>> from skquantpanel.datasets import load_cigar
    >>> df = load_cigar().frame
    >>> X, y = df[["state", "log_price", "log_income"]], df["log_sales"]
    >>> model = PanelQuantileRegressor(quantile=[0.25, 0.75], group_col="state").fit(X, y)
    >>> wald_test(model, "log_price = -1").pvalue < 0.001
    array([ True,  True])
    """
    model = unwrap(est, "wald_test", (PanelEstimator,), "a fitted skquantpanel estimator").estimator
    model._require_covariance("wald_test")
    names, coef = list(model.coef_names_), model._stacked(model.coef_)
    by_asset = isinstance(model, CompositeQuantileRegressor)
    widths = {len(names)} if by_asset else {len(names), coef.size}
    matrix, values = _read(restrictions, names, widths)
    if matrix.shape[1] != len(names):
        return _joint(model, matrix, values, "Wald test", None)

    k = len(names)
    labels = [spell(row, value, names) for row, value in zip(matrix, values)]
    _check_restrictions(matrix, labels, names, model)
    if by_asset:
        fitted = ~np.isnan(coef).any(axis=1)
        keys, coef, blocks = model.groups_[fitted], coef[fitted], model._stacked(model.cov_)[fitted]
        dfs = scatter_dfs = np.repeat(model._stacked(model.df_)[fitted][:, None], k, axis=1)
    else:
        keys, dfs = model.quantiles_, model._stacked(model.df_)
        blocks = [model.cov_[q * k : (q + 1) * k, q * k : (q + 1) * k] for q in range(len(coef))]
        scatter_dfs = np.tile(model._scatter_df_, (len(coef), 1))
    tests = [_wald(matrix, values, labels, *each) for each in zip(coef, blocks, dfs, scatter_dfs)]
    statistic, pvalue, textbook, frames = zip(*tests)
    one = model._single
    level = "asset" if by_asset else "quantile"
    return HypothesisResult(
        "Wald test",
        f"{' and '.join(labels)}.",
        **numbers((statistic, pvalue, textbook, [len(matrix)] * len(tests)), one),
        distribution="chi2",
        method=_METHOD,
        details=frames[0] if one else pd.concat(frames, keys=list(keys), names=[level]),
        quantile=None if by_asset else by_quantile(keys, one),
    )


def quantile_equality_test(est: Any, features: Any = None) -> HypothesisResult:
    """Test that the slopes are the same at all of the model's quantiles.

    If they are, the features shift the distribution of the response without changing its shape.

    Parameters
    ----------
    est : estimator
        An estimator of this package fitted at several quantiles with a covariance, or a fitted
        pipeline or search that ends in one.
    features : str, int or list of them, optional
        The slopes to test. By default, all.

    Returns
    -------
    HypothesisResult
        One joint Wald test. ``details`` has the change in each slope from one quantile to the next.

    Examples
    --------
    >>> from skquantpanel import PanelQuantileRegressor, quantile_equality_test
    >>> from skquantpanel.datasets import make_panel
    >>> data = make_panel(heteroscedasticity=0.5)
    >>> model = PanelQuantileRegressor(quantile=[0.25, 0.75], group_col="group", time_col="time")
    >>> quantile_equality_test(model.fit(data.data, data.target)).pvalue < 0.001
    True
    """
    purpose, wanted = "quantile_equality_test", "an estimator with slopes for each quantile"
    model = unwrap(est, purpose, (QuantileEstimator,), wanted).estimator
    model._require_covariance(purpose)
    if len(model.quantiles_) < 2:
        raise ValueError(
            f"{purpose} needs at least two quantiles: fit with quantile=[0.25, 0.75], say."
        )
    names = model.coef_names_
    tested = choose(features, names, ~np.isin(names, model.dropped_features_), "features")
    steps = np.diff(np.eye(len(model.quantiles_))[np.argsort(model.quantiles_)], axis=0)
    matrix = np.kron(steps, np.eye(len(names))[tested])
    null = f"The slopes on {', '.join(names[tested])} are the same at every quantile."
    return _joint(
        model, matrix, np.zeros(len(matrix)), "Test of equal slopes across quantiles", null
    )


def _read(restrictions: Any, names: list[str], widths: set[int]) -> tuple[Floats, Floats]:
    if (
        isinstance(restrictions, list)
        and restrictions
        and all(isinstance(r, str) for r in restrictions)
    ):
        restrictions = ", ".join(restrictions)
    if isinstance(restrictions, str):
        return parse_restrictions(restrictions, names)
    try:
        left, right = restrictions if isinstance(restrictions, tuple) else ()
        matrix = np.atleast_2d(np.asarray(left, dtype=np.float64))
        values = np.asarray(right, dtype=np.float64).ravel()
    except (TypeError, ValueError):
        raise TypeError(
            "restrictions must be a string such as 'a = b', or a tuple (R, r) of arrays."
        ) from None
    if matrix.ndim != 2 or matrix.shape[1] not in widths or len(values) not in (1, len(matrix)):
        raise ValueError(
            f"R must have {' or '.join(map(str, sorted(widths)))} columns, and r a value for each "
            f"of its rows; got shapes {matrix.shape} and {values.shape}."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError("R and r must be finite.")
    return matrix, np.broadcast_to(values, len(matrix))


def _check_restrictions(matrix: Floats, labels: list[str], features: list[str], model: Any) -> None:
    """Refuse restrictions that are empty, involve a dropped feature, or follow from the others."""
    if not len(matrix):
        raise ValueError("There is no restriction to test.")
    dropped = np.isin(features, model.dropped_features_) & matrix.any(axis=0)
    if dropped.any():
        raise ValueError(
            f"The restrictions involve {show_some(np.array(features)[dropped])}, left out of the "
            "fit."
        )
    scaled = matrix / np.maximum(np.abs(matrix).max(axis=0), 1e-300)
    scaled /= np.maximum(np.abs(scaled).max(axis=1, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(scaled, 1e-10) < len(matrix):
        j = next(
            j for j in range(len(matrix)) if np.linalg.matrix_rank(scaled[: j + 1], 1e-10) <= j
        )
        raise ValueError(
            f"The restriction '{labels[j]}' is redundant: it involves no coefficient, or it "
            "follows from or contradicts the earlier ones. Remove it."
        )


def _joint(
    model: Any, matrix: Floats, values: Floats, name: str, null: str | None
) -> HypothesisResult:
    names = [f"{feature}[{tau:g}]" for tau in model.quantiles_ for feature in model.coef_names_]
    labels = [spell(row, value, names) for row, value in zip(matrix, values)]
    _check_restrictions(matrix, labels, list(model.coef_names_) * len(model.quantiles_), model)
    dfs = (model.df_.ravel(), np.tile(model._scatter_df_, len(model.quantiles_)))
    statistic, pvalue, textbook, frame = _wald(
        matrix, values, labels, model.coef_.ravel(), model.cov_, *dfs
    )
    null = null or f"{' and '.join(labels)}."
    return HypothesisResult(
        name, null, statistic, pvalue, textbook, float(len(matrix)), "chi2", _METHOD, frame
    )


def _wald(
    matrix: Floats,
    values: Floats,
    labels: list[str],
    coef: Floats,
    cov: Floats,
    df: Floats,
    scatter_df: Floats,
) -> tuple[Any, Any, Any, pd.DataFrame]:
    """Return the statistic, its F and χ² p-values, and the details.

    A covariance from few clusters is itself noisy, the more so with more restrictions; Hotelling's
    law allows for that.
    """
    used, m = matrix.any(axis=0), len(matrix)
    matrix = matrix[:, used]
    gaps, variance = matrix @ coef[used] - values, matrix @ cov[np.ix_(used, used)] @ matrix.T
    if np.isnan(variance).any():
        raise ValueError(
            "Some of these slopes have no standard error: the model's summary says why."
        )
    stderr = np.sqrt(np.maximum(np.diag(variance), 0))
    clusters = float(np.mean(scatter_df[used]))
    singular = (
        not stderr.all() or np.linalg.eigvalsh(variance / np.outer(stderr, stderr))[0] < 1e-11
    )
    if singular or clusters < m:
        raise ValueError(
            f"The covariance cannot support {m} restrictions at once: it has about {clusters:.0f} "
            f"degrees of freedom{', and is singular for them' if singular else ''}. Test fewer "
            "features or quantiles, or use another cov_type."
        )
    t = gaps / stderr
    statistic = float(t @ np.linalg.solve(variance / np.outer(stderr, stderr), t))
    denominator = min(float(np.mean(df[used])) * (m + 1) / 2, clusters - m + 1)
    pvalue = float(special.fdtrc(m, denominator, statistic / m * (clusters - m + 1) / clusters))
    index = pd.Index(labels, name="restriction")
    frame = pd.DataFrame({"estimate": gaps, "stderr": stderr, "t": t}, index=index)
    return statistic, pvalue, float(special.chdtrc(m, statistic)), frame
