"""Asset returns from a linear factor model with known alphas and betas."""

import math

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils import Bunch

from .._panel import parameters as check

_LAWS = ("normal", "t", "laplace", "contaminated", "skewed")
_OUTLIER_SHARE = 0.05


def make_factor_returns(
    n_assets: int = 25,
    n_periods: int = 500,
    *,
    n_factors: int = 1,
    alpha: ArrayLike = 0.0,
    errors: str | ArrayLike = "normal",
    df: float = 4.0,
    outlier_scale: float = 10.0,
    error_std: float = 3.0,
    correlation: float = 0.0,
    factor_mean: float = 0.5,
    factor_std: float = 4.5,
    random_state: int | np.random.Generator | None = 0,
) -> Bunch:
    """Simulate monthly excess returns from a linear factor model.

    Returns are ``alpha + factors @ beta.T + errors``. The factors are independent and normal.
    Betas are uniform on [0.5, 1.5] for the first factor and on [-0.5, 0.5] for the others.
    The defaults resemble monthly stock portfolios, in percent.

    Parameters
    ----------
    n_assets, n_periods : int, default=25, 500
        N and T.
    n_factors : int, default=1
        L.
    alpha : float or array-like of shape (n_assets,), default=0.0
        The true alphas.
    errors : str or 1-D array-like, default="normal"
        The errors' law, which is always shifted to mean 0 and scaled to `error_std`:

        - ``"normal"`` or ``"laplace"``;
        - ``"t"``: Student's t with `df` degrees of freedom;
        - ``"contaminated"``: normal, with 5% of the draws multiplied by `outlier_scale`;
        - ``"skewed"``: chi-squared with `df` degrees of freedom;
        - an array, such as a regression's residuals: draws from it, with replacement.
    df : float, default=4.0
        Degrees of freedom; above 2 for ``"t"``, so that the variance exists.
    outlier_scale : float, default=10.0
        The standard deviation of the outliers, relative to that of the other draws.
    error_std : float, default=3.0
        The errors' standard deviation.
    correlation : float, default=0.0
        The correlation between any two assets' errors. It is induced by mixing independent
        draws, which brings each asset's law somewhat closer to the normal.
    factor_mean, factor_std : float, default=0.5, 4.5
        The mean and standard deviation of every factor.
    random_state : int, numpy.random.Generator or None, default=0
        The seed. ``None`` gives new returns on each call.

    Returns
    -------
    sklearn.utils.Bunch
        ``returns`` (T, N) and ``factors`` (T, L) are frames on a monthly ``PeriodIndex``.
        ``alpha`` (N,) and ``beta`` (N, L) are arrays of the true values, and ``DESCR`` gives
        the design in words.

    Examples
    --------
    >>> from skquantpanel.datasets import make_factor_returns
    >>> market = make_factor_returns(10, 120, n_factors=3, errors="t", df=3)
    >>> market.returns.shape, market.factors.shape, market.beta.shape
    ((120, 10), (120, 3), (10, 3))
    """
    check.check_integer("n_assets", n_assets, 1)
    check.check_integer("n_periods", n_periods, 1)
    check.check_integer("n_factors", n_factors, 1)
    check.check_range("error_std", error_std, 0)
    check.check_range("factor_std", factor_std, 0)
    check.check_range("factor_mean", factor_mean, -math.inf)
    check.check_range("correlation", correlation, -1 / max(n_assets - 1, 1), 1)
    alphas = np.asarray(alpha, dtype=float)
    if alphas.shape not in ((), (n_assets,)) or not np.isfinite(alphas).all():
        raise ValueError(f"alpha must be one finite number, or {n_assets} (one for each asset).")
    alphas = np.full(n_assets, alphas)

    rng = np.random.default_rng(random_state)
    beta = rng.uniform(-0.5, 0.5, (n_assets, n_factors))
    beta[:, 0] += 1
    factors = rng.normal(factor_mean, factor_std, (n_periods, n_factors))
    noise = _standard_errors(rng, (n_periods, n_assets), errors, df, outlier_scale)
    if correlation:
        # The symmetric square root of the correlation matrix, applied without forming it.
        own, common = math.sqrt(1 - correlation), math.sqrt(1 + (n_assets - 1) * correlation)
        noise = own * noise + (common - own) * noise.mean(axis=1, keepdims=True)

    months = pd.period_range("1980-01", periods=n_periods, freq="M", name="date")
    returns = alphas + factors @ beta.T + error_std * noise
    return Bunch(
        returns=pd.DataFrame(returns, months, [f"asset{i}" for i in range(n_assets)]),
        factors=pd.DataFrame(factors, months, [f"factor{j}" for j in range(n_factors)]),
        alpha=alphas,
        beta=beta,
        DESCR=(
            f"Simulated returns of {n_assets} assets over {n_periods} months on {n_factors} "
            f"normal factor(s), with {errors if isinstance(errors, str) else 'resampled'} errors "
            f"of standard deviation {error_std} and correlation {correlation}."
        ),
    )


def _standard_errors(
    rng: np.random.Generator,
    shape: tuple[int, int],
    law: str | ArrayLike,
    df: float,
    outlier_scale: float,
) -> NDArray[np.float64]:
    """Draw independent errors with mean 0 and variance 1."""
    if not isinstance(law, str):
        pool = np.asarray(law, dtype=float)
        if pool.ndim != 1 or not np.isfinite(pool).all() or np.unique(pool).size < 2:
            raise ValueError("An array given as errors must be 1-D, finite and not constant.")
        return rng.choice((pool - pool.mean()) / pool.std(), shape)
    if law == "normal":
        return rng.standard_normal(shape)
    if law == "laplace":
        return rng.laplace(0, math.sqrt(0.5), shape)
    if law == "t":
        check.check_range("df", df, 2)
        return rng.standard_t(df, shape) * math.sqrt(1 - 2 / df)
    if law == "skewed":
        check.check_range("df", df, 0)
        return (rng.chisquare(df, shape) - df) / math.sqrt(2 * df)
    if law == "contaminated":
        check.check_range("outlier_scale", outlier_scale, 0)
        scale = np.where(rng.random(shape) < _OUTLIER_SHARE, outlier_scale, 1.0)
        variance = 1 + _OUTLIER_SHARE * (outlier_scale**2 - 1)
        return rng.standard_normal(shape) * scale / math.sqrt(variance)
    raise ValueError(f"errors must be an array or one of {list(_LAWS)}; got {law!r}.")
