"""Level and power of the slope-homogeneity tests."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from skquantpanel import PanelQuantileRegressor, swamy_test

from .designs import draw
from .harness import Table, percents, replicate

TAILS = [0.1, 0.5, 0.9]
LEVEL = [(design, 100, 50) for design in ("γ=0", "t₃", "γ=0.1", "γ=0.5", "dynamic", "serial")]
LEVEL += [("γ=0.1", 200, 100)]
OTHERS: list[tuple[str, int, int, Any]] = [
    ("3 regressors, unequal lengths", 50, 50, None),
    ("3 regressors, skewed", 50, 40, "x0"),
    ("persistent, t₃ errors", 50, 50, None),
    ("unequal scales, weights", 50, 30, None),
    ("γ=0.1", 4, 60, None),
    ("γ=0.5", 300, 12, None),
]


def rejections(
    rng: np.random.Generator, design: str, size: tuple[int, int], features: Any, with_mean: bool
) -> np.ndarray:
    """Say whether the textbook and the default p-values reject, at each quantile and the mean."""
    if design == "static alternative":
        sample, half = draw(rng, "γ=0", *size), size[0] // 2
        slopes = np.append(0.25 + np.arange(half) / (half - 1), np.ones(size[0] - half))
        sample = replace(sample, y=sample.y + (slopes[sample.groups] - 1) * sample.x[:, 0])
    else:
        sample = draw(rng, design, *size)
    model = sample.fit(PanelQuantileRegressor(quantile=TAILS, cov_type=None))
    options = {"features": features, "n_resamples": 199, "random_state": rng}
    targets = ("quantile", "mean") if with_mean else ("quantile",)
    results = [swamy_test(model, target=target, **options) for target in targets]
    textbook = np.hstack([result.pvalue_asymptotic for result in results])
    return np.array([textbook, np.hstack([result.pvalue for result in results])]) <= 0.05


def _rows(
    cells: list[tuple[str, int, int, Any]], replications: float, mean: bool
) -> list[list[str]]:
    rows = []
    for design, n, t, features in cells:
        rates = replicate(rejections, replications, design, (n, t), features, mean).mean(axis=0)
        name = design + (" (one slope tested)" if features else "")
        rows.append([name, f"{n} × {t}", *map(percents, rates)])
    return rows


def run(scale: float) -> Iterator[Table]:
    header = ["Design", "N × T", "Textbook", "Default"]
    rows = _rows([(*cell, None) for cell in LEVEL], 1000 * scale, False)
    title = "Rejections of a true null at 5%, at quantiles 0.1 / 0.5 / 0.9"
    yield f"{title}, in percent (1,000 replications).", header, rows
    yield f"{title} / the mean (400 replications).", header, _rows(OTHERS, 400 * scale, True)
    rows = _rows([("weak alternative", 100, 50, None)], 1000 * scale, False)
    rows += _rows([("static alternative", 100, 50, None)], 200 * scale, False)
    yield "Power (1,000 and 200 replications).", header, rows
