"""A location-scale panel whose quantile slopes are known."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy import special
from sklearn.utils import Bunch

from .._panel import parameters as check

_DEGREES_OF_FREEDOM = {"normal": None, "t3": 3, "t5": 5}
_SCALE_FLOOR = 0.05


@dataclass(frozen=True)
class _TrueCoef:
    """The average slopes as a function of the quantile; a class so that it can be pickled."""

    location: tuple[float, ...]
    heteroscedasticity: float
    df: int | None

    def __call__(self, quantile: ArrayLike) -> NDArray[np.float64]:
        levels = np.asarray(quantile, dtype=float)
        if not np.all((levels > 0) & (levels < 1)):
            raise ValueError(f"quantile must lie strictly between 0 and 1; got {quantile!r}.")
        shock = special.ndtri(levels) if self.df is None else special.stdtrit(self.df, levels)
        coef = np.tile(np.array(self.location), (*levels.shape, 1))
        coef[..., 0] += self.heteroscedasticity * shock
        return coef


def make_panel(
    n_groups: int = 100,
    n_periods: int = 50,
    *,
    n_features: int = 1,
    heteroscedasticity: float = 0.0,
    errors: str = "normal",
    serial_correlation: float = 0.0,
    dynamic: float = 0.0,
    slope_spread: float = 0.0,
    random_state: int | np.random.Generator | None = 0,
) -> Bunch:
    """Simulate a balanced panel with fixed effects and known quantile slopes.

    The model is ``y = a_i + b_i * sum_j(x_j) + dynamic * y_lag + (1 + g * x0) * u``, where
    ``g`` is `heteroscedasticity`. The effects ``a_i`` are evenly spaced from 0 to 1. Each
    regressor is ``0.3 * a_i`` plus a chi-squared draw with 3 degrees of freedom, so it is
    correlated with the effects.

    Parameters
    ----------
    n_groups, n_periods : int, default=100, 50
        The size of the panel.
    n_features : int, default=1
        The number of regressors, not counting ``y_lag``.
    heteroscedasticity : float, default=0.0
        How fast the errors' scale grows with ``x0``; not negative. At 0 all quantiles
        have the same slopes.
    errors : {"normal", "t3", "t5"}, default="normal"
        The law of ``u``: standard normal, or Student's t, not rescaled.
    serial_correlation : float, default=0.0
        If not 0, ``u`` and the random part of each regressor are stationary Gaussian AR(1)
        series with this coefficient. ``u`` keeps unit variance, and the regressors keep the
        chi-squared law's mean of 3 and variance of 6. With t errors, ``u`` is the Gaussian
        series mapped, quantile for quantile, onto the t law.
    dynamic : float, default=0.0
        If not 0, the coefficient on last period's ``y``, which is added as ``y_lag``.
        Early periods are discarded so that the panel starts in its steady state.
    slope_spread : float, default=0.0
        The slopes ``b_i`` are evenly spaced over ``1 - slope_spread`` to ``1 + slope_spread``.
    random_state : int, numpy.random.Generator or None, default=0
        The seed. ``None`` gives a new panel on each call.

    Returns
    -------
    sklearn.utils.Bunch
        - ``frame``: columns ``group``, ``time``, ``x0``, ..., ``y_lag`` (if dynamic) and ``y``,
          sorted by group and time.
        - ``data``, ``target``: ``frame`` without ``y``, and ``y``.
        - ``feature_names``: the k regressors, without the two ids.
        - ``true_coef(quantile)``: their slopes, averaged over groups; shape (k,) for one
          quantile and (Q, k) for several.
        - ``group_effects``, ``group_slopes``: ``a_i`` and ``b_i``.
        - ``DESCR``: the design in words.

    Notes
    -----
    The scale ``1 + g * x0`` is at least 1 unless `serial_correlation` is set. Gaussian
    regressors can be negative, so the scale is then floored at 0.05, and ``true_coef`` holds
    only for rows above the floor. The floor is met by under 0.001% of rows at ``g = 0.1``,
    and by about 2% at ``g = 0.5``.

    With both `dynamic` and `serial_correlation`, ``y_lag`` is correlated with the error:
    ``true_coef`` gives the structural slopes, which quantile regression does not recover.

    Examples
    --------
    >>> from skquantpanel.datasets import make_panel
    >>> panel = make_panel(20, 10, n_features=2, heteroscedasticity=0.5)
    >>> list(panel.frame.columns)
    ['group', 'time', 'x0', 'x1', 'y']
    >>> panel.true_coef(0.9).round(2)
    array([1.64, 1.  ])
    """
    check.check_integer("n_groups", n_groups, 1)
    check.check_integer("n_periods", n_periods, 1)
    check.check_integer("n_features", n_features, 1)
    check.check_number("heteroscedasticity", heteroscedasticity)
    check.check_number("slope_spread", slope_spread)
    check.check_range("serial_correlation", serial_correlation, -1, 1)
    check.check_range("dynamic", dynamic, -1, 1)
    if errors not in _DEGREES_OF_FREEDOM:
        raise ValueError(f"errors must be one of {list(_DEGREES_OF_FREEDOM)}; got {errors!r}.")

    rng = np.random.default_rng(random_state)
    df = _DEGREES_OF_FREEDOM[errors]
    effects = np.linspace(0.0, 1.0, n_groups)
    slopes = 1 + slope_spread * (2 * effects - 1) if n_groups > 1 else np.ones(1)
    # Long enough for the starting value's weight to fall to 1e-6, within a bound on the work.
    burn_in = min(math.ceil(math.log(1e-6) / math.log(abs(dynamic))), 2000) if dynamic else 0

    x, u = _draw(rng, (burn_in + n_periods, n_groups), n_features, df, serial_correlation)
    x += 0.3 * effects
    scale = np.maximum(1 + heteroscedasticity * x[0], _SCALE_FLOOR)
    y = effects + slopes * x.sum(axis=0) + scale * u
    features = {f"x{j}": x[j, burn_in:] for j in range(n_features)}
    if dynamic:
        y[0] = (effects + slopes * n_features * (3 + 0.3 * effects)) / (1 - dynamic)
        _accumulate(y, dynamic)
        features["y_lag"] = y[burn_in - 1 : -1]

    columns = {
        "group": np.repeat(np.arange(n_groups), n_periods),
        "time": np.tile(np.arange(n_periods), n_groups),
        **{name: values.T.ravel() for name, values in features.items()},
    }
    target = y[burn_in:].T.ravel()
    location = (1.0,) * n_features + ((float(dynamic),) if dynamic else ())
    return Bunch(
        frame=pd.DataFrame({**columns, "y": target}),
        data=pd.DataFrame(columns),
        target=pd.Series(target, name="y"),
        feature_names=list(features),
        true_coef=_TrueCoef(location, heteroscedasticity, df),
        group_effects=effects,
        group_slopes=slopes,
        DESCR=(
            f"Simulated panel of {n_groups} groups and {n_periods} periods: "
            f"y = a_i + b_i * sum(x) + {dynamic} * y_lag + (1 + {heteroscedasticity} * x0) * u, "
            f"with {errors} errors, serial correlation {serial_correlation}, "
            f"and slopes b_i within {slope_spread} of 1."
        ),
    )


def _draw(
    rng: np.random.Generator, shape: tuple[int, int], n_features: int, df: int | None, rho: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Draw the regressors' random part (feature, time, group) and the errors (time, group)."""
    if not rho:
        x = rng.chisquare(3, (n_features, *shape))
        return x, rng.standard_normal(shape) if df is None else rng.standard_t(df, shape)
    series = rng.standard_normal((n_features + 1, *shape))
    series[:, 1:] *= math.sqrt(1 - rho**2)
    _accumulate(series.swapaxes(0, 1), rho)
    u = series[-1]
    if df is not None:
        # Mapped through the lower tail, where the normal distribution function cannot round to 1.
        u = np.copysign(special.stdtrit(df, special.ndtr(-np.abs(u))), u)
    return 3 + math.sqrt(6) * series[:-1], u


def _accumulate(shocks: NDArray[np.float64], coefficient: float) -> None:
    """Turn shocks into an AR(1) series along the first axis, in place."""
    for t in range(1, len(shocks)):
        shocks[t] += coefficient * shocks[t - 1]
