"""Changes to the data alter the results only as theory says."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import skquantpanel as sqp
from tests.helpers import IDS, panel

Fixed, Composite = sqp.PanelQuantileRegressor, sqp.CompositeQuantileRegressor
MODELS = {
    "group": (Fixed, {}),
    "twoway": (Fixed, {"effects": "twoway"}),
    "pooled": (Fixed, {"effects": "none", "cov_type": "nid"}),
    "jackknife": (Fixed, {"bias_correction": "jackknife"}),
    "moments": (Fixed, {"method": "moments"}),
    "canay": (Fixed, {"method": "canay", "cov_type": None}),
    "penalised": (Fixed, {"effects_penalty": 0.37, "cov_type": None}),
    "minimum distance": (sqp.MDQuantile, {}),
    "published": (sqp.MDQuantile, {"weighting": "kernel", "bias_correction": None}),
    "melly-pons": (sqp.MDQuantile, {"method": "melly-pons"}),
    "correlated": (sqp.CorrelatedRandomEffectsQR, {}),
    "composite": (Composite, {}),
}
pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.filterwarnings("ignore:The fitted scale"),
]


@pytest.fixture(params=[(0, 30, 0.5), (1, 29, 0.3)], ids=["non-unique", "unique"])
def case(request):
    seed, n_periods, tau = request.param
    return *panel(14, n_periods, seed), tau


def outcome(name, X, y, tau, **more):
    """Return predictions, slopes, their errors, and the tests' statistics."""
    kind, settings = MODELS[name]
    model = kind(
        **IDS, **{**settings, **more}, **({} if kind is Composite else {"quantile": tau})
    ).fit(X, y)
    tests = [sqp.swamy_test(model, target=t, method="asymptotic") for t in ("quantile", "mean")]
    statistics = np.hstack([test.statistic for test in (*tests, sqp.qf_test(model, lags=2))])
    return model.predict(X), model.coef_, model.stderr_, statistics


def assert_same(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-7)


def test_row_order(name, case):
    X, y, tau = case
    order = np.random.default_rng(0).permutation(len(y))
    _, *rest = outcome(name, X, y, tau)
    for ours, theirs in zip(outcome(name, X.iloc[order], y.iloc[order], tau)[1:], rest):
        assert_array_equal(ours, theirs)


def test_relabelled_groups(name, case):
    X, y, tau = case
    predictions, coef, stderr, statistics = outcome(name, X.assign(g=-X.g), y, tau)
    if name == "composite":
        coef, stderr = coef[::-1], stderr[::-1]
    assert_same((predictions, coef, stderr, statistics), outcome(name, X, y, tau))


@pytest.mark.parametrize(
    ("y_unit", "x_unit", "shift"), [(1e-8, 1, 0), (1e8, 1e-8, 0), (1, 1e8, 0), (1, 1, 1e6)]
)
def test_units(name, case, y_unit, x_unit, shift):
    X, y, tau = case
    predictions, coef, stderr, statistics = outcome(
        name, X.assign(a=X.a * x_unit + shift), y * y_unit + shift, tau
    )
    back = np.array([x_unit, 1]) / y_unit
    assert_same(
        ((predictions - shift) / y_unit, coef * back, stderr * back, statistics),
        outcome(name, X, y, tau),
    )


def test_adding_a_linear_function(name, case):
    X, y, tau = case
    added = 3 * X.a - 7 * X.b
    fixed_scale = {"scale": 2.0} if name == "correlated" else {}
    predictions, coef, *rest = outcome(name, X, y + added, tau, **fixed_scale)
    assert_same(
        (predictions - added, coef - [3, -7], *rest), outcome(name, X, y, tau, **fixed_scale)
    )


def test_mirroring(name, case):
    X, y, tau = case
    predictions, coef, stderr, statistics = outcome(name, X, -y, 1 - tau)
    if name == "composite":
        statistics[:5] = statistics[4::-1]
    assert_same((-predictions, -coef, stderr, statistics), outcome(name, X, y, tau))


def test_the_number_of_jobs(name, monkeypatch):
    monkeypatch.setattr("skquantpanel._solvers.batch.CHUNK_ROWS", 100)
    resampled = MODELS[name][0] in (Fixed, sqp.CorrelatedRandomEffectsQR)
    more = {"cov_type": "bootstrap", "n_resamples": 12} if resampled else {}
    for ours, theirs in zip(*(outcome(name, *panel(), 0.3, n_jobs=n, **more) for n in (1, 2))):
        assert_array_equal(ours, theirs)
