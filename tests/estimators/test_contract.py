"""scikit-learn's own checks."""

import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from skquantpanel import PanelQuantileRegressor
from tests.helpers import ESTIMATORS

VARIANTS = [{"effects": "none"}, {"alpha": 0.01}]


@pytest.mark.filterwarnings("ignore::skquantpanel.exceptions.PanelWarning")
@parametrize_with_checks(
    [kind() for kind in ESTIMATORS] + [PanelQuantileRegressor(**v) for v in VARIANTS]
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)
