"""Quasi-Newton steps that bring the slopes close to the optimum, for the simplex to finish.

With many rows the loss, profiled over the group effects, is nearly smooth. Nothing here affects
the answer, only how soon it is reached.
"""

import numpy as np

from .._typing import Floats, Ints
from .problem import Point, Problem

MAX_STEPS = 25
#: Problems with more rows than this start from the answer on one row in ``THINNING``.
LARGE = 100_000
THINNING = 17
#: Rows within this many predicted steps of changing sign go to the simplex.
REACH = 1.5


def enough_rows(width: int) -> int:
    """Return the size of working set below which smooth steps gain nothing."""
    return int(100 + 40 * width**1.5)


def approach(problem: Problem, start: Point | None) -> tuple[Point, float]:
    """Return a point near the optimum, and how far its slopes may still have to move."""
    design, n = problem.design, len(problem.y)
    if start is not None:
        b, keys, shape = start.b, start.keys, start.curvature
    elif n > LARGE and n // 50 < len((thinned := _thin(design.layout.offsets))[0]) < n // 4:
        rough = approach(problem.subset(*thinned), None)[0]
        b, keys, shape = rough.b, None, rough.curvature
    else:
        b, keys, shape = _least_squares(problem), None, None
    k = len(b)
    shape = np.eye(k) if shape is None else shape
    point, spare = problem.evaluate(b, keys), None
    wanted = max(enough_rows(k), n / 50)
    if n <= 2 * wanted:
        return point, np.inf
    gradient = design.products(point.scores, problem.threads)
    damping = 1.0
    for _ in range(MAX_STEPS):
        density = _density(point.residuals)
        if not density:
            return point, 0.0
        stiffness = density * problem.total_weight
        step = damping * (shape @ gradient) / stiffness
        reach = REACH * float(np.sqrt(step @ step))
        if 4 * np.sqrt(k) * n * density * reach <= wanted:
            break
        trial = problem.evaluate(point.b + step, point.keys, spare)
        if not trial.loss < point.loss:
            spare, damping = trial, damping / 4
            continue
        previous, gradient = gradient, design.products(trial.scores, problem.threads)
        shape = _update(shape, step, (previous - gradient) / stiffness)
        point, spare, damping = trial, point, min(2 * damping, 1.0)
    point.curvature = shape
    return point, reach


def _least_squares(problem: Problem) -> Floats:
    design = problem.design
    centred = problem.weights * (problem.y - problem.y[0])
    return design.products(centred, problem.threads) / problem.total_weight


def _density(residuals: Floats) -> float:
    """Estimate the residuals' density near zero, roughly."""
    sizes = np.abs(residuals[:: len(residuals) // 2000 | 1])
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return 0.0
    sizes.partition(len(sizes) // 5)
    return 0.1 / float(sizes[len(sizes) // 5])


def _update(shape: Floats, step: Floats, change: Floats) -> Floats:
    """Apply the BFGS update to an inverse Hessian, unless the evidence is mostly noise."""
    curvature = step @ change
    if curvature <= 0.2 * np.sqrt((step @ step) * (change @ change)):
        return shape
    left = np.eye(len(step)) - step[:, None] * (change / curvature)
    return left @ shape @ left.T + step[:, None] * (step / curvature)


def _thin(offsets: Ints) -> tuple[Ints, Ints]:
    """Sample rows of the long groups, and whole short ones. Return the rows and their offsets."""
    sizes = np.diff(offsets)
    long = sizes >= 50 * THINNING
    chosen = np.flatnonzero(long | (np.arange(len(sizes)) % THINNING == 0))
    strides = np.where(long[chosen], THINNING, 1)
    counts = sizes[chosen] // strides
    thinned = np.append(0, np.cumsum(counts))
    within = np.arange(thinned[-1]) - np.repeat(thinned[:-1], counts)
    return np.repeat(offsets[chosen], counts) + within * np.repeat(strides, counts), thinned
