"""Wald tests, and the parser of their restrictions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from skquantpanel import (
    CompositeQuantileRegressor,
    PanelQuantileRegressor,
    quantile_equality_test,
    wald_test,
)
from skquantpanel.diagnostics._restrictions import parse_restrictions, spell
from tests.helpers import IDS, QUANTILE_ESTIMATORS, panel

NAMES = ["cash_flow", "debt", "log(size)", "debt ratio", "x-1"]


def quadratic(matrix, values, coef, cov):
    gaps = matrix @ coef - values
    return gaps @ np.linalg.solve(matrix @ cov @ matrix.T, gaps)


@pytest.mark.parametrize("estimator", QUANTILE_ESTIMATORS)
def test_statistics_are_the_quadratic_forms(estimator):
    model = estimator(**IDS, quantile=[0.75, 0.25, 0.5]).fit(*panel(100))
    matrix, values = np.array([[2.0, 1], [0, 1]]), np.array([0.0, -2])
    expected = quadratic(matrix, values, model.coef_[1], model.cov_[2:4, 2:4])
    for restrictions in ("2 * a = -b, b = -2", (matrix, values)):
        assert_allclose(wald_test(model, restrictions).statistic[1], expected)
    assert_allclose(
        wald_test(model, "b = 0").pvalue, model.summary().to_frame().xs("b", level=1).pvalue
    )
    contrasts = np.kron([[1, -1, 0], [1, 0, -1]], np.eye(2))
    joint = quadratic(contrasts, 0, model.coef_.ravel(), model.cov_)
    assert_allclose(
        [quantile_equality_test(model).statistic, wald_test(model, (contrasts, 0)).statistic], joint
    )
    assert (
        quantile_equality_test(model, "b").pvalue < 0.05 < quantile_equality_test(model, "a").pvalue
    )


def test_composite_is_tested_asset_by_asset(data):
    model = CompositeQuantileRegressor(**IDS).fit(*data)
    assert_allclose(
        wald_test(model, "a = 1").statistic, ((model.coef_ - 1) / model.stderr_)[:, 0] ** 2
    )
    with pytest.raises(TypeError, match="slopes for each quantile"):
        quantile_equality_test(model)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("cash_flow = debt", [[1, -1, 0, 0, 0, 0]]),
        ("debt ratio = 2 debt; log(size)", [[0, -2, 0, 1, 0, 0], [0, 0, 1, 0, 0, 0]]),
        ("(cash_flow + x-1) / 2 == -1e-1", [[0.5, 0, 0, 0, 0.5, -0.1]]),
        ("`debt` = cash_flow = 3", [[-1, 1, 0, 0, 0, 0], [1, 0, 0, 0, 0, 3]]),
    ],
)
def test_restrictions_are_read(text, rows):
    assert_allclose(np.column_stack(parse_restrictions(text, NAMES)), rows)


@pytest.mark.parametrize(
    ("restrictions", "message"),
    [
        ("aa = 0", "Unknown coefficient 'aa'.*Did you mean 'a'"),
        ("a = b, 2 * b = 2 * a", "redundant"),
        ("a = 1, a = 2", "contradicts"),
        ("1 = 1", "redundant"),
        ("a * b = 1", "linear"),
        ("a / 0", "division by zero"),
        ("", "missing"),
        ("__import__('os').getcwd()", "Unknown coefficient"),
        ((np.eye(3), np.zeros(3)), "2 columns"),
    ],
    ids=str,
)
def test_bad_restrictions(data, restrictions, message):
    with pytest.raises(ValueError, match=message):
        wald_test(PanelQuantileRegressor(**IDS).fit(*data), restrictions)


def test_tests_that_the_model_cannot_support(data):
    with pytest.raises(ValueError, match="at least two quantiles"):
        quantile_equality_test(PanelQuantileRegressor(**IDS).fit(*data))
    with pytest.raises(ValueError, match="cannot support 16 restrictions"):
        quantile_equality_test(
            PanelQuantileRegressor(**IDS, quantile=np.arange(1, 10) / 10).fit(*data)
        )
    with pytest.raises(ValueError, match="cov_type=None"):
        wald_test(PanelQuantileRegressor(**IDS, cov_type=None).fit(*data), "a")


@settings(max_examples=600)
@given(
    st.lists(
        st.sampled_from([*NAMES, *"+-*/=,;()` .e019", "1e999", "\n", "²"]) | st.text(max_size=3)
    )
)
def test_any_text_gives_finite_restrictions_or_a_clear_error(tokens):
    try:
        matrix, values = parse_restrictions("".join(tokens), NAMES)
    except ValueError as error:
        assert "restrictions" in str(error)
    else:
        assert matrix.shape == (len(values), 5) and np.isfinite([*matrix.ravel(), *values]).all()


@given(st.lists(st.integers(-9, 9), min_size=6, max_size=6))
def test_a_spelled_restriction_reads_back(numbers):
    text = spell(np.array(numbers[:5], float), numbers[5], NAMES)
    assert_allclose(np.column_stack(parse_restrictions(text, NAMES)), [numbers])
