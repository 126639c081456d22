"""CompositeQuantileRegressor against a linear programme, and across its input layouts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.metrics import r2_score

from skquantpanel import CompositeQuantileRegressor, PanelQuantileRegressor
from skquantpanel.datasets import make_factor_returns
from skquantpanel.exceptions import DroppedGroupsWarning, InferenceWarning
from tests.helpers import lp_optimum


@pytest.fixture
def returns():
    data = make_factor_returns(3, 121, n_factors=2, errors="t")
    return data.factors, data.returns


@pytest.mark.parametrize("location", ["quantiles", "mean"])
def test_equals_the_lp(returns, location):
    X, Y = returns
    model = CompositeQuantileRegressor(location=location).fit(X, Y)
    design = np.hstack([np.tile(X, (5, 1)), np.repeat(np.eye(5), 121, axis=0)])
    for j, (_, y) in enumerate(Y.items()):
        loss, coef = lp_optimum(design, np.tile(y, 5), np.repeat(np.arange(1, 6) / 6, 121))
        assert_allclose(
            [model.loss_[j], *model.coef_[j], *model.quantile_intercepts_[j]], [loss, *coef]
        )
        assert_allclose(
            model.intercept_[j],
            coef[2:].mean() if location == "quantiles" else (y - X @ coef[:2]).mean(),
        )


def test_one_quantile_is_median_regression(returns):
    X, y = returns[0], returns[1].iloc[:, 0]
    model = CompositeQuantileRegressor(n_quantiles=1).fit(X, y)
    assert isinstance(model.intercept_, float) and model.coef_.shape == (2,)
    assert_allclose(model.predict(X), PanelQuantileRegressor(effects="none").fit(X, y).predict(X))
    assert_allclose(model.score(X, y), r2_score(y, model.predict(X)))


@pytest.mark.parametrize("cov_type", ["iid", "hac"])
def test_wide_long_and_single_layouts_agree_on_funds_with_different_lives(returns, cov_type):
    X, Y = returns
    Y.iloc[:40, 1] = Y.iloc[100:, 2] = np.nan
    wide = CompositeQuantileRegressor(missing="drop", cov_type=cov_type).fit(X, Y)
    rows = (
        pd.concat([X.assign(fund=name, r=y) for name, y in Y.items()]).dropna().rename_axis("month")
    )
    rows = rows.sample(frac=1, random_state=0)
    long = CompositeQuantileRegressor(group_col="fund", time_col="month", cov_type=cov_type).fit(
        rows.drop(columns="r"), rows.r
    )
    alone = CompositeQuantileRegressor(cov_type=cov_type).fit(X[40:], Y.iloc[40:, 1])
    for name in ("intercept_", "intercept_stderr_", "coef_", "stderr_", "quantile_intercepts_"):
        assert_allclose(getattr(long, name), getattr(wide, name))
        assert_allclose(getattr(alone, name), getattr(wide, name)[1])
    assert wide.predict(X).shape == (121, 3) and wide.summary().to_frame().shape == (9, 6)
    with pytest.raises(ValueError, match="not seen in training.*'new'"):
        long.predict(rows.drop(columns="r").assign(fund="new"))


@pytest.mark.parametrize("cov_type", ["iid", "hac"])
@pytest.mark.parametrize("location", ["quantiles", "mean"])
def test_standard_errors_match_the_scatter_over_many_assets(cov_type, location):
    data = make_factor_returns(600, 200, errors="t", df=5, factor_mean=2.0)
    model = CompositeQuantileRegressor(cov_type=cov_type, location=location).fit(
        data.factors, data.returns
    )
    assert_allclose(model.intercept_stderr_.mean(), model.intercept_.std(), rtol=0.1)
    assert_allclose(model.stderr_.mean(), (model.coef_ - data.beta).std(), rtol=0.1)


def test_missing_returns_and_short_funds(returns):
    X, Y = returns
    Y.iloc[2:, 1] = np.nan
    with pytest.raises(ValueError, match=rf"{Y.columns[1]}.*119 rows.*missing='drop'"):
        CompositeQuantileRegressor().fit(X, Y)
    with pytest.warns(DroppedGroupsWarning, match=Y.columns[1]):
        model = CompositeQuantileRegressor(missing="drop").fit(X, Y)
    assert list(np.isnan(model.intercept_)) == [False, True, False]


def test_returns_and_factors_with_different_dates(returns):
    X, Y = returns
    for rows in (Y.iloc[1:], Y.shift(1, freq="M")):
        with pytest.raises(ValueError, match="different dates"):
            CompositeQuantileRegressor().fit(X, rows)


def test_lopsided_quantiles_give_no_alpha(returns):
    with pytest.warns(InferenceWarning, match="not symmetric"):
        CompositeQuantileRegressor(quantiles=[0.5, 0.8]).fit(*returns)
