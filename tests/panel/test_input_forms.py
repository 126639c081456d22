"""Every way of giving rows and ids leads to the same model."""

import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from skquantpanel import CompositeQuantileRegressor, PanelQuantileRegressor
from skquantpanel.exceptions import NoGroupsWarning
from tests.helpers import ESTIMATORS, IDS, QUANTILE_ESTIMATORS

POSITIONS = {"group_col": 0, "time_col": 1}
FORMS = {
    "index levels": (IDS, lambda X: X.set_index(["g", "t"])),
    "positions": ({"group_col": -4, "time_col": 1}, lambda X: X),
    "array": (POSITIONS, lambda X: X.to_numpy()),
    "sparse": (POSITIONS, lambda X: sparse.csr_array(X.to_numpy())),
    "lists with text": (
        POSITIONS,
        lambda X: X.assign(g=X.g.map("{:02}".format)).to_numpy().tolist(),
    ),
    "polars": (IDS, lambda X: pl.DataFrame(X.to_dict("list"))),
    "nullable": (IDS, lambda X: X.convert_dtypes()),
    "text time": (IDS, lambda X: X.assign(t=X.t.astype(str))),
    "dates": (IDS, lambda X: X.assign(t=pd.date_range("2000", periods=31, freq="ME")[X.t])),
    "periods": (IDS, lambda X: X.assign(t=pd.period_range("2000", periods=31, freq="Q")[X.t])),
    "long integers": (IDS, lambda X: X.assign(g=X.g + 2**60)),
    "unused categories": (IDS, lambda X: X.assign(g=pd.Categorical(X.g, range(20, -5, -1)))),
}


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("form", FORMS)
def test_forms(data, estimator, form):
    (X, y), (ids, convert) = data, FORMS[form]
    features, arguments = X[["a", "b"]], {"groups": X.g, "time": X.t}
    expected = estimator().fit(features, y, **arguments)
    model = estimator(**ids).fit(convert(X), y.to_numpy())
    assert len(model.groups_) == 12
    assert_allclose(model.stderr_, expected.stderr_)
    assert_allclose(model.predict(convert(X)), expected.predict(features, **arguments))


@pytest.mark.parametrize("estimator", QUANTILE_ESTIMATORS)
def test_no_ids_warn_and_give_the_pooled_fit(data, estimator):
    X, y = data[0][["a", "b"]], data[1]
    with pytest.warns(NoGroupsWarning, match="group_col"):
        model = estimator(quantile=0.3).fit(X, y)
    assert_allclose(
        model.predict(X), PanelQuantileRegressor(quantile=0.3, effects="none").fit(X, y).predict(X)
    )
    assert CompositeQuantileRegressor().fit(X, y).coef_.shape == (2,)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_misplaced_ids(data, estimator):
    X, y = data
    model = estimator().fit(X[["a", "b"]], y, X.g)
    for call in (lambda: model.predict(X[["a", "b"]]), lambda: model.score(X[["a", "b"]], y)):
        with pytest.raises(ValueError, match="cannot predict without them.*group_col.*groups="):
            call()
    with pytest.raises(ValueError, match="are text.*fitted with numbers"):
        model.predict(X[["a", "b"]], X.g.astype(str))
    with pytest.raises(ValueError, match="both as group_col='g' and as the argument"):
        estimator(**IDS).fit(X, y, X.g)
    with pytest.raises(ValueError, match="group_col='firm' is neither a column"):
        estimator(group_col="firm").fit(X, y)
    with pytest.raises(ValueError, match="may have been merged"):
        estimator(**POSITIONS).fit(X.assign(g=X.g + 2**60).to_numpy(), y)
