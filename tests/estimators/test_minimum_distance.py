"""MDQuantile against R, mdqr and its own per-group results."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from skquantpanel import MDQuantile, PanelQuantileRegressor, swamy_test
from skquantpanel.exceptions import DroppedFeaturesWarning, DroppedGroupsWarning
from tests.helpers import IDS, fit_real, panel, r_cases

PUBLISHED = {"weighting": "kernel", "bias_correction": None}


@pytest.mark.parametrize(("name", "entry"), r_cases("md_kernel"))
def test_published_estimator_equals_r(name, entry):
    model = fit_real(MDQuantile, name, quantile=entry["quantile"], **PUBLISHED)
    assert_allclose(model.coef_, entry["coef"], rtol=1e-8)


def test_group_results_are_those_of_separate_fits(data):
    X, y = data
    model = MDQuantile(**IDS, quantile=[0.3, 0.6], slopes="group", rearrange=False).fit(X, y)
    for g in (0, 7):
        rows = X.g == g
        alone = PanelQuantileRegressor(**IDS, quantile=0.6, effects="none", cov_type="kernel").fit(
            X[rows], y[rows]
        )
        assert_allclose(model.group_coef_[1, g], alone.coef_)
        assert_allclose(model.group_cov_[1, g], alone.cov_)
        assert_allclose(model.predict(X[rows])[:, 1], alone.predict(X[rows]))
    assert_allclose(
        model.predict(X.assign(g=99)), X[["a", "b"]].to_numpy() @ model.coef_.T + model.intercept_
    )


@pytest.mark.parametrize("weighting", ["auto", "kernel", "equal"])
def test_weights_and_covariances(data, weighting):
    X, y = data
    settings = {**IDS, "weighting": weighting, "bias_correction": None}
    model = MDQuantile(**settings, cov_type="kernel").fit(X, y)
    weights = {
        "auto": np.array([part[["a", "b"]].cov() for _, part in X.groupby("g")]),
        "kernel": np.linalg.inv(model.group_cov_),
        "equal": np.tile(np.eye(2), (12, 1, 1)),
    }[weighting]
    shares = np.linalg.solve(weights.sum(axis=0), weights)
    assert_allclose(model.coef_, np.einsum("gjm,gm->j", shares, model.group_coef_))
    assert_allclose(model.cov_, (shares @ model.group_cov_ @ shares.transpose(0, 2, 1)).sum(axis=0))
    if weighting == "equal":
        assert_allclose(MDQuantile(**settings).fit(X, y).cov_, np.cov(model.group_coef_.T) / 12)


def test_default_is_the_half_panel_jackknife():
    X, y = panel(n_periods=30)
    whole, *halves = (
        MDQuantile(**IDS, bias_correction=None).fit(X[r], y[r]).coef_
        for r in (X.t >= 0, X.t < 15, X.t >= 15)
    )
    assert_allclose(MDQuantile(**IDS).fit(X, y).coef_, 2 * whole - np.mean(halves, axis=0))


def test_halves_too_short_fall_back_or_raise():
    data = panel(40, 6)
    assert_array_equal(
        MDQuantile(**IDS).fit(*data).coef_, MDQuantile(**IDS, bias_correction=None).fit(*data).coef_
    )
    with pytest.raises(ValueError, match="at least 7 periods"):
        MDQuantile(**IDS, bias_correction="jackknife").fit(*data)


def test_hac_sees_serial_dependence_and_bofinger_is_another_bandwidth():
    X, y = panel(20, 100)
    rng = np.random.default_rng(0)
    sticky = (
        X.loc[X.index.repeat(3)].assign(t=np.arange(6000) % 300),
        np.repeat(y.to_numpy(), 3) + 1e-3 * rng.normal(size=6000),
    )
    for rows, expected in (((X, y), 1.0), (sticky, 1.6)):
        hac, kernel = (
            MDQuantile(**IDS, bias_correction=None, cov_type=c).fit(*rows).stderr_
            for c in ("hac", "kernel")
        )
        assert_allclose(hac / kernel, expected, rtol=0.1)
    narrow, wide = (MDQuantile(**IDS, bandwidth=b).fit(X, y) for b in ("hall-sheather", "bofinger"))
    assert_array_equal(narrow.group_coef_, wide.group_coef_)
    assert wide.group_cov_[:, 0, 0].mean() > narrow.group_cov_[:, 0, 0].mean()


@pytest.mark.parametrize(
    "settings",
    [{}, PUBLISHED, {"cov_type": "hac"}, {"method": "melly-pons"}, {"store_data": False}],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:.*variation lies in one group")
@pytest.mark.parametrize("n_batches", [2, 5, 12])
def test_partial_fit_over_any_split_equals_fit(data, settings, n_batches):
    X, y = data
    X = X.assign(g="firm " + X.g.astype(str))
    weights = np.random.default_rng(0).uniform(0.5, 2, len(y))
    whole, parts = (MDQuantile(**IDS, quantile=[0.3, 0.6], **settings) for _ in range(2))
    whole.fit(X, y, sample_weight=weights)
    for batch in np.array_split(
        np.random.default_rng(n_batches).permutation(X.g.unique().tolist()), n_batches
    ):
        rows = X.g.isin(batch)
        parts.partial_fit(X[rows], y[rows], sample_weight=weights[rows])
    for name in ("coef_", "cov_", "intercept_", "group_effects_", "group_coef_", "group_cov_"):
        assert_allclose(getattr(parts, name), getattr(whole, name), rtol=1e-9, atol=1e-12)
    if parts.store_data:
        assert_allclose(parts.loss_, whole.loss_)
        assert_array_equal(*(swamy_test(m, n_resamples=49).pvalue for m in (parts, whole)))


def test_partial_fit_refuses_a_known_group_and_loses_nothing(data):
    X, y = data
    model = MDQuantile(**IDS).partial_fit(X[X.g < 8], y[X.g < 8])
    before = model.coef_.copy()
    with pytest.raises(ValueError, match="already fitted: 7"):
        model.partial_fit(X[X.g >= 7], y[X.g >= 7])
    assert_array_equal(model.coef_, before)


def test_short_and_singular_groups_are_named_and_predictable(data):
    X, y = data
    X = X.assign(b=X.b.where(X.g != 3, 1.0))
    rows = (X.g != 5) | (X.t < 3)
    with pytest.warns(DroppedGroupsWarning, match="2 group.*3, 5") as caught:
        model = MDQuantile(**IDS, slopes="group").fit(X[rows], y[rows])
    assert len(caught) == 1 and list(model.dropped_groups_) == [3, 5]
    others = ~X.g.isin([3, 5])
    assert_allclose(model.coef_, MDQuantile(**IDS).fit(X[others], y[others]).coef_)
    assert np.isnan(model.group_coef_[[3, 5]]).all() and np.isfinite(model.predict(X)).all()


def test_all_groups_too_short():
    with pytest.raises(ValueError, match="needs at least 4 periods"):
        MDQuantile(**IDS).fit(*panel(20, 3))


def test_melly_pons_equals_mdqr(shared_data):
    frame = pd.read_csv(shared_data / "peers" / "mdqr_readme_ex1.csv")
    model = MDQuantile(quantile=[0.05, 0.5, 0.95], method="melly-pons", group_col="group")
    model.fit(frame[["group", "treatment", "i_var", "g_var"]], frame.y)
    assert_allclose(model.coef_[:, 0], [0.5650124, 1.0222010, 1.3096944], atol=1e-6)
    assert_allclose(model.stderr_[:, 0], [0.06336131, 0.05010512, 0.09438966], atol=1e-7)


def test_melly_pons_is_clustered_least_squares_on_the_fitted_values(data):
    import statsmodels.api as sm

    X, y = data
    fitted = MDQuantile(**IDS, quantile=0.3, slopes="group").fit(X, y).predict(X)
    X = X.assign(treated=X.g % 2)
    second = sm.OLS(fitted, sm.add_constant(X[["a", "b", "treated"]])).fit(
        cov_type="cluster", cov_kwds={"groups": X.g}
    )
    model = MDQuantile(**IDS, quantile=0.3, method="melly-pons").fit(X, y)
    assert_allclose([model.coef_, model.stderr_], [second.params.iloc[1:], second.bse.iloc[1:]])
    with pytest.warns(DroppedFeaturesWarning, match="'treated'.*melly-pons"):
        MDQuantile(**IDS).fit(X, y)
    with pytest.raises(ValueError, match="method='melly-pons'.*weighting='kernel'"):
        model.set_params(weighting="kernel").fit(X, y)
