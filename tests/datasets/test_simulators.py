import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from skquantpanel.datasets import make_factor_returns, make_panel


def test_panel_layout_seed_and_pickle():
    panel = make_panel(4, 3, n_features=2, dynamic=0.5)
    assert list(panel.frame) == ["group", "time", "x0", "x1", "y_lag", "y"]
    assert panel.feature_names == ["x0", "x1", "y_lag"]
    assert_frame_equal(panel.data.assign(y=panel.target), panel.frame)
    assert_frame_equal(make_panel(4, 3, n_features=2, dynamic=0.5).frame, panel.frame)
    assert not make_panel(4, 3, n_features=2, dynamic=0.5, random_state=1).frame.equals(panel.frame)
    assert_allclose(pickle.loads(pickle.dumps(panel)).true_coef([0.1, 0.9]), [[1, 1, 0.5]] * 2)


@pytest.mark.parametrize(("errors", "law"), [("normal", stats.norm), ("t3", stats.t(3))])
@pytest.mark.parametrize(
    "design",
    [
        {"heteroscedasticity": 0.5, "n_features": 2},
        {"heteroscedasticity": 0.1, "serial_correlation": 0.5},
        {"heteroscedasticity": 0.5, "dynamic": 0.5},
    ],
)
def test_true_coef_gives_the_conditional_quantile(errors, law, design):
    panel = make_panel(400, 100, errors=errors, **design)
    frame = panel.frame
    intercept = panel.group_effects[frame["group"]] + law.ppf(0.2)
    below = frame["y"] < intercept + frame[panel.feature_names] @ panel.true_coef(0.2)
    assert_allclose(below.groupby(frame["x0"] > frame["x0"].median()).mean(), 0.2, atol=0.015)


def test_serial_errors_are_stationary_from_the_first_period():
    panel = make_panel(20_000, 3, serial_correlation=0.5, slope_spread=0.3)
    x, y = (panel.frame[name].to_numpy().reshape(-1, 3).T for name in ("x0", "y"))
    u = y - panel.group_effects - panel.group_slopes * x
    expected = 0.5 ** np.abs(np.subtract.outer(range(3), range(3)))
    assert_allclose(np.cov(u), expected, atol=0.04)
    assert_allclose(np.cov(x) / 6, expected, atol=0.04)
    assert_allclose(panel.group_slopes, np.linspace(0.7, 1.3, 20_000))


def test_dynamic_panel_starts_in_its_steady_state():
    frame = make_panel(5000, 6, dynamic=0.8).frame
    y, lag = (frame[name].to_numpy().reshape(-1, 6) for name in ("y", "y_lag"))
    assert (lag[:, 1:] == y[:, :-1]).all()
    assert_allclose(lag[:, 0].std(), y[:, -1].std(), rtol=0.05)
    assert_allclose(lag[:, 0].mean(), (0.5 + 3.15) / 0.2, rtol=0.02)


def errors_of(market):
    return (market.returns - market.alpha - market.factors.to_numpy() @ market.beta.T).to_numpy()


def test_returns_layout_and_truth():
    market = make_factor_returns(3, 24, n_factors=2, alpha=[0, 1, 2], error_std=1e-9)
    assert market.returns.index.equals(pd.period_range("1980-01", "1981-12", freq="M"))
    assert market.factors.index.equals(market.returns.index)
    coef = np.linalg.lstsq(np.c_[np.ones(24), market.factors], market.returns, rcond=None)[0]
    assert_allclose(coef.T, np.c_[[0, 1, 2], market.beta], atol=1e-7)


def contaminated_cdf(z):
    z = z * np.sqrt(0.95 + 0.05 * 100)
    return 0.95 * stats.norm.cdf(z) + 0.05 * stats.norm.cdf(z / 10)


@pytest.mark.parametrize(
    ("errors", "cdf"),
    [
        ("normal", stats.norm.cdf),
        ("t", stats.t(4, scale=0.5**0.5).cdf),
        ("laplace", stats.laplace(scale=0.5**0.5).cdf),
        ("skewed", stats.chi2(4, loc=-(2**0.5), scale=8**-0.5).cdf),
        ("contaminated", contaminated_cdf),
    ],
)
def test_error_laws(errors, cdf):
    draws = errors_of(make_factor_returns(errors=errors, error_std=2)).ravel() / 2
    assert stats.kstest(draws, cdf).pvalue > 0.001


def test_resampled_errors_are_standardised():
    draws = errors_of(make_factor_returns(errors=[0, 0, 0, 0, 5], error_std=2))
    assert_allclose(np.unique(draws.round(8)), [-1, 4])


@pytest.mark.parametrize("correlation", [-0.3, 0.6])
def test_cross_asset_correlation(correlation):
    draws = errors_of(make_factor_returns(3, 20_000, correlation=correlation, error_std=1))
    assert_allclose(np.cov(draws.T), correlation + (1 - correlation) * np.eye(3), atol=0.04)


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (make_panel, {"n_groups": 0}),
        (make_panel, {"n_periods": 2.5}),
        (make_panel, {"errors": "cauchy"}),
        (make_panel, {"dynamic": 1}),
        (make_panel, {"heteroscedasticity": -0.1}),
        (make_panel, {"serial_correlation": np.nan}),
        (make_panel(2, 2).true_coef, {"quantile": 50}),
        (make_factor_returns, {"df": 2, "errors": "t"}),
        (make_factor_returns, {"errors": "cauchy"}),
        (make_factor_returns, {"errors": [1, 1]}),
        (make_factor_returns, {"alpha": [1, 2]}),
        (make_factor_returns, {"correlation": -0.5}),
    ],
)
def test_bad_argument_is_named(function, arguments):
    with pytest.raises((ValueError, TypeError), match=next(iter(arguments))):
        function(**arguments)
