"""The closed-form likelihood against integration and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from skquantpanel._solvers.quasi_likelihood import log_likelihood

pytestmark = [
    pytest.mark.parametrize("tau", [0.05, 0.5, 0.8]),
    pytest.mark.parametrize("sigma", [0.05, 1.0, 4.0]),
]
U = np.array([-9.0, -1.3, -0.01, 0.0, 0.4, 7.0])


def test_equals_numerical_integration(tau, sigma):
    def integrand(v, u):
        return np.exp(-(u - v) * (tau - (u < v))) * stats.norm.pdf(v, scale=sigma)

    reach = 14 * sigma
    expected = [
        integrate.quad(integrand, -reach, reach, (u,), points=[np.clip(u, -reach, reach)])[0]
        for u in U
    ]
    assert_allclose(log_likelihood(U, tau, sigma)[0], np.log(expected), atol=1e-8)


def test_derivatives_match_finite_differences(tau, sigma):
    h = 1e-5 * sigma
    _, score, curvature = log_likelihood(U, tau, sigma)
    below, above = log_likelihood(U - h, tau, sigma), log_likelihood(U + h, tau, sigma)
    assert_allclose(score, (below[0] - above[0]) / (2 * h), atol=1e-7)
    assert_allclose(curvature, (above[1] - below[1]) / (2 * h), atol=1e-7)
    change = log_likelihood(U, tau, sigma + h)[0] - log_likelihood(U, tau, sigma - h)[0]
    assert_allclose(sigma * (score**2 - curvature), change / (2 * h), atol=1e-7)


def test_far_residuals_follow_the_check_loss(tau, sigma):
    value, score, curvature = log_likelihood(np.array([-1e6, 1e6]), tau, sigma)
    assert_allclose(value, [-1e6 * (1 - tau), -1e6 * tau], rtol=1e-4)
    assert_allclose(score, [tau - 1, tau])
    assert_allclose(curvature, 0, atol=1e-100)
