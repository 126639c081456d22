"""How the spread of the errors varies with the regressors and between groups."""

import numpy as np

from .._solvers.batch import whiten_groups
from .._solvers.dense import products, subtract
from .._solvers.design import build_design
from .._solvers.layout import Layout
from .._typing import Floats

#: The log of the scale is linear in each regressor between these of its quantiles.
KNOTS = (0.0, 0.2, 0.5, 0.8, 0.95, 0.999)
#: Fewer rows than this for each term leave only a straight line in each regressor.
ROWS_A_TERM = 100


def spline_basis(x: Floats) -> Floats:
    """Return piecewise-linear functions of each regressor."""
    knots = (
        KNOTS if x.shape[1] >= ROWS_A_TERM * len(x) * (len(KNOTS) - 1) else KNOTS[:: len(KNOTS) - 1]
    )
    columns = []
    for column in x:
        ends = np.unique(np.quantile(column, knots))
        columns += [np.clip(column, low, high) for low, high in zip(ends[:-1], ends[1:])]
    return np.reshape(columns, (-1, x.shape[1]))


def leverages(x: Floats, scale: Floats, layout: Layout) -> tuple[Floats, Floats]:
    """Return each row's leverage on its group's own slopes (times T), and on its intercept."""
    precision = scale**-2.0
    on_intercept = precision / np.repeat(layout.totals(precision), layout.sizes)
    z = whiten_groups(x, precision, layout.offsets).z
    on_slopes = on_intercept * np.einsum("ji,ji->i", z, z) * np.repeat(layout.sizes, layout.sizes)
    return on_slopes, on_intercept


def fit_scale(basis: Floats, errors: Floats, layout: Layout) -> tuple[Floats, float]:
    """Fit ``scale = c[group] * exp(g @ basis)``. Also return the spread of its log within groups.

    The response is the root of the absolute error, which heavy tails barely disturb. ``g`` fades
    to zero when its F statistic gives little evidence of heteroscedasticity.
    """
    n = len(errors)
    z = build_design(basis, layout, np.ones(n)).z
    roots, g = np.sqrt(np.abs(errors)), np.zeros(len(z))
    roots += 1e-6 * (roots.mean() or 1.0)

    def fitted(slopes: Floats) -> Floats:
        shape = np.exp(np.clip(subtract(np.zeros(n), -slopes, z), -5, 5))
        return shape * np.repeat(layout.totals(roots / shape) / layout.sizes, layout.sizes)

    for _ in range(3):
        ratios = roots / fitted(g)
        g += products(z, ratios) / n
    evidence = n * (g @ g) / max(ratios.var() * len(g), 1e-12)
    g *= np.clip(evidence / 1.5 - 1, 0, 1)
    return fitted(g) ** 2, 2 * float(np.sqrt(g @ g))
