"""Quantile regression for panel data, as scikit-learn estimators, with specification tests."""

from ._compare import compare
from ._report import Summary
from ._version import __version__
from .diagnostics import (
    HypothesisResult,
    breusch_godfrey_test,
    conditional_kolmogorov_test,
    cqr_test,
    delta_test,
    grs_test,
    qf_test,
    qr_lm_test,
    quantile_equality_test,
    swamy_test,
    wald_test,
)
from .estimators import (
    CompositeQuantileRegressor,
    CorrelatedRandomEffectsQR,
    MDQuantile,
    PanelQuantileRegressor,
)

__all__ = [
    "CompositeQuantileRegressor",
    "CorrelatedRandomEffectsQR",
    "HypothesisResult",
    "MDQuantile",
    "PanelQuantileRegressor",
    "Summary",
    "__version__",
    "breusch_godfrey_test",
    "compare",
    "conditional_kolmogorov_test",
    "cqr_test",
    "delta_test",
    "grs_test",
    "qf_test",
    "qr_lm_test",
    "quantile_equality_test",
    "swamy_test",
    "wald_test",
]
