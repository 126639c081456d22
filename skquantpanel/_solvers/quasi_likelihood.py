"""The quasi-likelihood of Cai et al.: an asymmetric Laplace error plus a normal one of sd σ.

Residuals ``u`` are in units of the Laplace scale. Up to a constant, a row's likelihood is
``exp(A) + exp(B)``, with A = τ²σ²/2 − τu + log Φ(u/σ − τσ) and B its mirror image. Each term is the
normal density at u/σ times a Mills ratio, a form that stays accurate for any ``u`` and σ.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._typing import Floats
from .dense import subtract
from .least_squares import LeastSquares
from .problem import Point, Problem
from .runtime import row_spans, sweep

MAX_STEPS = 200
#: The search for σ halves it this many times, from the largest value that could be best.
N_HALVINGS = 9
#: Beyond this, one term is the whole likelihood to machine precision.
_FAR = -25.0


def log_likelihood(u: Floats, tau: float, sigma: float) -> tuple[Floats, Floats, Floats]:
    """Return each row's log-likelihood, its score (minus the slope in ``u``) and its curvature.

    The slope in σ is ``sigma * (score**2 - curvature)``.
    """
    standard = u / sigma
    a, b = tau * sigma - standard, (1 - tau) * sigma + standard
    mills_a, mills_b = (special.erfcx(np.maximum(v, _FAR) / np.sqrt(2)) / 2 for v in (a, b))
    total = mills_a + mills_b
    value = np.log(total) - np.where(np.minimum(a, b) < _FAR, 0.0, standard) ** 2 / 2
    value = np.where(a < _FAR, tau * (tau * sigma**2 / 2 - u), value)
    value = np.where(b < _FAR, (1 - tau) * ((1 - tau) * sigma**2 / 2 + u), value)
    below = mills_b / total
    curvature = 1 / (np.sqrt(2 * np.pi) * sigma * total) - below * (mills_a / total)
    return value, tau - below, np.maximum(curvature, 0.0)


@dataclass(frozen=True)
class Smooth:
    """Slopes ``b`` and an intercept at some σ, with the rows' terms and the total likelihood.

    ``promise`` is the gain that one more Newton step predicts.
    """

    sigma: float
    b: Floats
    intercept: float
    u: Floats
    scores: Floats
    curvature: Floats
    value: float
    promise: float = np.inf


def evaluate(problem: Problem, sigma: float, b: Floats, intercept: float) -> Smooth:
    """Evaluate the likelihood of a pooled problem."""
    u = subtract(problem.y, b, problem.design.z, problem.threads) - intercept
    scores, curvature = np.empty((2, len(u)))

    def part(start: int, stop: int) -> float:
        rows = slice(start, stop)
        value, scores[rows], curvature[rows] = log_likelihood(u[rows], problem.tau[0], sigma)
        return float(np.einsum("i,i->", problem.weights[rows], value))

    value = sum(sweep(part, row_spans(len(u)), problem.threads))
    return Smooth(sigma, b, intercept, u, scores, curvature, value)


def maximise(
    problem: Problem, sigma: float, b: Floats, intercept: float, rival: float = -np.inf
) -> Smooth:
    """Take Newton steps at a fixed σ, giving up once the value clearly cannot reach ``rival``."""
    fit, w = evaluate(problem, sigma, b, intercept), problem.weights
    promise = np.inf
    for _ in range(MAX_STEPS):
        curvature = fit.curvature + 1e-12 * fit.curvature.mean() + 1e-100
        response = fit.scores / curvature
        step, shift = LeastSquares(problem.design, w * curvature, problem.threads).solve(response)
        slope = problem.design.products(w * fit.scores, problem.threads) @ step
        promise = float(slope + shift[0] * np.einsum("i,i->", w, fit.scores)) / 2
        rounding = 1e-14 * (abs(fit.value) + problem.total_weight)
        if promise <= 1e-8 * rounding or fit.value + 4 * promise < rival:
            break
        # No residual needs to move by much more than their own size, however flat the likelihood.
        length = min(1.0, 10 * (problem.scale + sigma) / np.abs(np.append(step, shift)).max())
        while True:
            trial = evaluate(
                problem, sigma, fit.b + length * step, fit.intercept + length * shift[0]
            )
            if trial.value >= fit.value + 0.1 * length * promise - rounding or length < 1e-30:
                break
            length /= 3
        fit = trial
        if promise <= rounding:
            promise = 0.0
            break
    return Smooth(**{**vars(fit), "promise": promise})


def profile(problem: Problem, exact: Point) -> Smooth | None:
    """Maximise over σ too. Return None if the best σ is 0, where the fit is the ``exact`` one.

    σ = 0 is always a local maximum, since the exact fit passes through some rows, so the search
    covers a grid before it refines.
    """
    from scipy.optimize import brentq

    w, r, tau = problem.weights, exact.residuals, float(problem.tau[0])
    sd = np.sqrt(np.average((r - np.average(r, weights=w)) ** 2, weights=w))
    if sd == 0:
        return None
    best, latest = None, (exact.b, float(exact.effects[0]))
    # The density never exceeds the normal's peak, which bounds the σ that can beat σ = 0.
    bound = np.exp(min(exact.loss / problem.total_weight, 50)) / (
        tau * (1 - tau) * np.sqrt(2 * np.pi)
    )
    for sigma in min(2 * sd, bound) / 2.0 ** np.arange(N_HALVINGS)[::-1]:
        rival = -exact.loss if best is None else best.value
        fit = maximise(problem, sigma, *latest, rival)
        latest = (fit.b, fit.intercept)
        if fit.value > rival:
            best = fit
    if best is None:
        return None
    fits = [best]

    def slope(sigma: float) -> float:
        fits.append(maximise(problem, sigma, fits[-1].b, fits[-1].intercept))
        return float(w @ (fits[-1].scores ** 2 - fits[-1].curvature))

    rising = slope(best.sigma) > 0
    for factor in 2.0 ** np.arange(0.25, 3, 0.25):
        other = best.sigma * factor if rising else best.sigma / factor
        if (slope(other) > 0) != rising:
            slope(brentq(slope, best.sigma, other, xtol=1e-300, rtol=1e-11))
            return fits[-1]
    return max(fits, key=lambda fit: fit.value)
