"""Quantiles via moments and Canay's estimator, against mmqreg and their steps written out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from skquantpanel import PanelQuantileRegressor
from skquantpanel.exceptions import InferenceWarning
from tests.helpers import IDS, dummies, lp_optimum, panel


def with_dummies(X, effects):
    return np.hstack(
        [X[["a", "b"]], dummies(X.g), dummies(X.t)[:, 1 : 1 if effects == "group" else None]]
    )


def test_moments_equal_mmqreg(shared_data):
    frame = pd.read_csv(shared_data / "peers" / "persson_tabellini.csv")
    names = ["polity_gt", "lyp", "trade", "prop1564", "prop65", "lspl", "oil_im", "oil_ex", "ygap"]
    model = PanelQuantileRegressor(
        quantile=[0.25, 0.5, 0.75], method="moments", group_col="ctrycd", missing="drop"
    )
    model.fit(frame[["ctrycd", *names]], frame.spl)
    coef = [
        [0.191, -0.239, 0.028, 0.093, -0.039, 0.756, -0.057, -0.018, 0.013],
        [0.108, -0.765, 0.030, 0.124, 0.035, 0.684, -0.046, -0.005, 0.009],
        [0.031, -1.258, 0.033, 0.153, 0.104, 0.616, -0.036, 0.008, 0.006],
    ]
    stderr = [
        [0.073, 0.687, 0.006, 0.041, 0.098, 0.023, 0.010, 0.021, 0.029],
        [0.043, 0.484, 0.008, 0.032, 0.070, 0.036, 0.010, 0.020, 0.023],
        [0.039, 0.919, 0.012, 0.041, 0.079, 0.055, 0.010, 0.022, 0.020],
    ]
    assert_allclose([model.coef_, model.stderr_], [coef, stderr], atol=5.01e-4, rtol=0)


@pytest.mark.parametrize("effects", ["group", "twoway"])
@pytest.mark.parametrize("size", [(25, 41), (41, 25)])
def test_moments_step_by_step(effects, size):
    X, y = panel(*size)
    design = with_dummies(X, effects)
    location = np.linalg.lstsq(design, y)[0]
    scale = np.linalg.lstsq(design, np.abs(y - design @ location))[0]
    level = np.quantile((y - design @ location) / (design @ scale), 0.3, method="inverted_cdf")
    model = PanelQuantileRegressor(**IDS, quantile=0.3, method="moments", effects=effects).fit(X, y)
    assert_allclose([model.location_coef_, model.scale_coef_], [location[:2], scale[:2]])
    assert_allclose(model.predict(X), design @ (location + level * scale), atol=1e-9)


@pytest.mark.filterwarnings("ignore:The fitted scale")
def test_two_way_jackknife_with_more_periods_than_groups():
    X, y = panel(6, 60)
    model = PanelQuantileRegressor(**IDS, quantile=0.3, method="moments", effects="twoway")
    whole, *halves = (model.fit(X[r], y[r]).coef_ for r in (X.t >= 0, X.t < 30, X.t >= 30))
    assert_allclose(
        model.set_params(bias_correction="jackknife").fit(X, y).coef_,
        2 * whole - np.mean(halves, axis=0),
    )


def test_non_positive_scales_are_counted(data):
    X, y = data
    noise = np.exp(2 * X.a) * np.random.default_rng(0).normal(size=len(y))
    with pytest.warns(InferenceWarning, match=r"scale is not positive in \d+ of 372 rows"):
        PanelQuantileRegressor(**IDS, method="moments").fit(X, y + noise)


@pytest.mark.parametrize("effects", ["group", "twoway"])
def test_canay_step_by_step(data, effects):
    X, y = data
    design = with_dummies(X, effects)
    net = y - design[:, 2:] @ np.linalg.lstsq(design, y)[0][2:]
    loss, coef = lp_optimum(np.column_stack([design[:, :2], np.ones(len(y))]), net, 0.3)
    model = PanelQuantileRegressor(
        **IDS, quantile=0.3, method="canay", effects=effects, n_resamples=30
    ).fit(X, y)
    assert_allclose([model.loss_, *model.coef_], [loss, *coef[:2]])
    assert model.cov_type_ == "bootstrap" and "bias of order 1/T" in " ".join(
        str(model.summary()).split()
    )


@pytest.mark.parametrize("method", ["moments", "canay"])
def test_groups_of_one_row_change_no_slope(data, method):
    X, y = data
    lone = pd.concat([X, X[:40].assign(g=100 + np.arange(40))]), pd.concat([y, y[:40]])
    model = PanelQuantileRegressor(**IDS, quantile=0.3, method=method, cov_type=None)
    assert_allclose(model.fit(*lone).coef_, model.fit(X, y).coef_)
