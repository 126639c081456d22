"""Precision of the composite alphas, and level and power of the alpha tests (Zhan 2024)."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import signal

from skquantpanel import CompositeQuantileRegressor, conditional_kolmogorov_test, cqr_test, grs_test
from skquantpanel.datasets import make_factor_returns

from .harness import Table, numbers, percents, replicate

LAWS: dict[str, dict[str, Any]] = {
    "normal": {},
    "Laplace": {"errors": "laplace"},
    "t₃": {"errors": "t", "df": 3},
    "t₄": {"errors": "t", "df": 4},
    "5% outliers of sd 3": {"errors": "contaminated", "outlier_scale": 3},
    "5% outliers of sd 10": {"errors": "contaminated", "outlier_scale": 10},
    "t₄, correlated": {"errors": "t", "correlation": 0.5, "n_factors": 3},
}
#: The paper's Table 1: the standard deviation of the CQR alpha over that of least squares.
PUBLISHED = {
    "Laplace": (0.2819 / 0.3118, 0.1219 / 0.1374),
    "t₃": (0.2541 / 0.3093, 0.1053 / 0.1370),
    "5% outliers of sd 3": (0.2984 / 0.3151, 0.1288 / 0.1384),
    "5% outliers of sd 10": (0.1820 / 0.3131, 0.0665 / 0.1397),
    "normal": (0.3270 / 0.3159, 0.1456 / 0.1395),
}


def estimates(
    rng: np.random.Generator, law: str, n_periods: int, rescaled: bool
) -> list[np.ndarray]:
    data = make_factor_returns(25, n_periods, random_state=rng, **LAWS[law])
    errors = data.returns - data.factors.to_numpy() @ data.beta.T
    model = CompositeQuantileRegressor().fit(
        data.factors, errors / errors.std() if rescaled else errors
    )
    least_squares = grs_test(model).details["alpha"].to_numpy()
    return [
        least_squares,
        model.intercept_,
        np.abs(model.intercept_) <= 1.96 * model.intercept_stderr_,
    ]


def rejections(rng: np.random.Generator, law: str, n_periods: int, alpha: float) -> list[bool]:
    alphas = np.linspace(-alpha, alpha, 25)
    data = make_factor_returns(25, n_periods, alpha=alphas, random_state=rng, **LAWS[law])
    model = CompositeQuantileRegressor().fit(data.factors, data.returns)
    cqr = cqr_test(model)
    others = [cqr_test(model, location="mean"), grs_test(model), grs_test(model, cov="white")]
    return [p <= 0.05 for p in (cqr.pvalue_asymptotic, cqr.pvalue, *(r.pvalue for r in others))]


def serial(rng: np.random.Generator, n_assets: int, n_periods: int, rho: float) -> list[bool]:
    factors = rng.normal(0.5, 4.5, (n_periods, 1))
    shocks = rng.standard_t(5, (n_periods + 50, n_assets))
    returns = factors + signal.lfilter([1], [1, -rho], shocks, axis=0)[50:]
    model = CompositeQuantileRegressor(cov_type="hac").fit(factors, returns)
    results = (grs_test(model, cov="hac"), cqr_test(model))
    return [p <= 0.05 for r in results for p in (r.pvalue_asymptotic, r.pvalue)]


def normality(rng: np.random.Generator, law: str) -> bool:
    data = make_factor_returns(1, 120, n_factors=2, random_state=rng, **LAWS[law])
    model = CompositeQuantileRegressor(cov_type=None).fit(data.factors, data.returns)
    return conditional_kolmogorov_test(model, n_resamples=99, random_state=rng).pvalue <= 0.05


def run(scale: float) -> Iterator[Table]:
    rows = []
    for law, published in PUBLISHED.items():
        draws = [
            replicate(estimates, 200 * scale, law, n, r) for r in (True, False) for n in (100, 500)
        ]
        ratios = [d[:, 1].std() / d[:, 0].std() for d in draws]
        coverage = percents([d[:, 2].mean() for d in draws[2:]])
        rows.append([law, numbers(published), numbers(ratios[:2]), numbers(ratios[2:]), coverage])
    title = "Standard deviation of the CQR alpha over that of least squares, at T = 100 / 500"
    yield (
        f"{title} (5,000 assets).",
        ["Errors", "Paper", "Ours, rescaled", "Ours", "Coverage of 95% intervals"],
        rows,
    )

    cells = [(law, n, 0.0) for law in ("normal", "t₄", "t₄, correlated") for n in (120, 500)]
    cells += [
        ("normal", 500, 0.2),
        ("5% outliers of sd 3", 500, 0.2),
        ("5% outliers of sd 10", 500, 0.2),
    ]
    rows = [
        [
            law,
            str(n),
            f"±{alpha}" if alpha else "0",
            *map(percents, replicate(rejections, 1000 * scale, law, n, alpha).mean(axis=0)),
        ]
        for law, n, alpha in cells
    ]
    header = ["Errors", "T", "Alphas", "CQR, χ²", "CQR", "CQR, mean", "GRS", "White"]
    yield "Rejections at 5% with 25 assets, in percent (1,000 replications).", header, rows

    rows = []
    for cell in [
        (n, t, rho) for n, t in ((1, 240), (5, 240), (25, 120), (25, 500)) for rho in (0.0, 0.3)
    ]:
        rates = replicate(serial, 1000 * scale, *cell).mean(axis=0)
        rows.append([*map(str, cell), percents(rates[:2]), percents(rates[2:])])
    header = ["Assets", "T", "ρ", "GRS: χ² / default", "CQR: χ² / default"]
    yield "Rejections of a true null with HAC covariances (1,000 replications).", header, rows

    rows = [
        [law, percents(replicate(normality, 500 * scale, law).mean())]
        for law in ("normal", "5% outliers of sd 10")
    ]
    yield (
        "Rejections by the conditional Kolmogorov test at T = 120 (500 replications).",
        ["Errors", "Rejected"],
        rows,
    )
