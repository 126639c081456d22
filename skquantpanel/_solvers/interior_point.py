"""The Frisch-Newton interior-point method, with the effects eliminated at every step.

Row ``i`` has a dual value ``u`` in (0, 1), its score being ``w * (u - 1 + tau)``, and a residual
split as ``above - below``. The method keeps ``u * below`` and ``(1 - u) * above`` equal across rows
while it drives them to zero, by Mehrotra's predictor and corrector. Each direction is a weighted
least-squares fit. Its cost does not depend on ties, nor much on the number of level effects.
"""

import numpy as np

from .._typing import Floats
from .least_squares import LeastSquares
from .problem import Problem
from .runtime import kernel, row_spans, sweep, unsigned

MAX_STEPS = 80
RELATIVE_GAP = 1e-10
#: Rows of the state: u, 1 - u, the residual's two parts, and the changes in u and in those parts.
U, S, ABOVE, BELOW, DU, DABOVE, DBELOW = range(7)


@kernel
def _advance(
    state: Floats, w: Floats, q: Floats, dual: float, primal: float, start: int, stop: int
) -> float:
    """Take a step, set the least-squares weights ``q``, and return the duality gap."""
    gap = 0.0
    for i in range(unsigned(start), unsigned(stop)):
        u = state[U, i] + dual * state[DU, i]
        s = state[S, i] - dual * state[DU, i]
        above = state[ABOVE, i] + primal * state[DABOVE, i]
        below = state[BELOW, i] + primal * state[DBELOW, i]
        state[U, i], state[S, i], state[ABOVE, i], state[BELOW, i] = u, s, above, below
        q[i] = w[i] * u * s / (above * u + below * s)
        gap += w[i] * (u * below + s * above)
    return gap


@kernel
def _aim(state: Floats, mu: float, correct: float, response: Floats, start: int, stop: int) -> None:
    """Set the least-squares response that aims at ``mu``, less the last direction's curvature."""
    for i in range(unsigned(start), unsigned(stop)):
        du = correct * state[DU, i]
        below = (mu - du * state[DBELOW, i]) / state[U, i] - state[BELOW, i]
        above = (mu + du * state[DABOVE, i]) / state[S, i] - state[ABOVE, i]
        state[DABOVE, i], state[DBELOW, i] = above, below
        response[i] = below - above


@kernel
def _direct(
    state: Floats, w: Floats, q: Floats, left: Floats, start: int, stop: int
) -> tuple[float, float, float, float, float]:
    """Turn least-squares residuals into a direction.

    Returns the reciprocals of the longest dual and primal steps, and the coefficients of the dual
    step, the primal step and their product in the next gap.
    """
    dual = primal = by_dual = by_primal = by_both = 0.0
    for i in range(unsigned(start), unsigned(stop)):
        u, s, above, below = state[U, i], state[S, i], state[ABOVE, i], state[BELOW, i]
        du = q[i] * left[i] / w[i]
        d_above = state[DABOVE, i] + above * (du / s)
        d_below = state[DBELOW, i] - below * (du / u)
        state[DU, i], state[DABOVE, i], state[DBELOW, i] = du, d_above, d_below
        dual = max(dual, max(du / s, -(du / u)))
        primal = max(primal, max(-d_above / above, -d_below / below))
        by_dual += w[i] * du * (below - above)
        by_primal += w[i] * (u * d_below + s * d_above)
        by_both += w[i] * du * (d_below - d_above)
    return dual, primal, by_dual, by_primal, by_both


def interior_point(problem: Problem) -> tuple[Floats, Floats]:
    """Return slopes and level effects very near the optimum, and feasible scores to match."""
    w, n, threads = problem.weights, len(problem.y), problem.threads
    spans = row_spans(n)
    scratch = np.empty_like(problem.design.z)
    response = problem.y.copy()
    b = LeastSquares(problem.design, w, threads, scratch).solve(response)[0]
    spread = float(np.abs(response) @ w) / problem.total_weight + problem.tiny
    state = np.zeros((7, n))
    state[U], state[S] = 1 - problem.tau, problem.tau
    state[ABOVE] = np.maximum(response, 0) + spread / 4
    state[BELOW] = state[ABOVE] - response
    q = np.empty(n)
    enough = RELATIVE_GAP * min(spread, problem.scale) * problem.total_weight
    dual = primal = 0.0
    for _ in range(MAX_STEPS):
        gap = sum(sweep(_advance, spans, threads, state, w, q, dual, primal))
        if not gap > enough:
            break
        problem.step()
        squares = LeastSquares(problem.design, q, threads, scratch)
        mu = 0.0
        for correct in (0.0, 1.0):
            sweep(_aim, spans, threads, state, mu, correct, response)
            change = squares.solve(response)[0]
            parts = np.array(sweep(_direct, spans, threads, state, w, q, response))
            dual, primal = 0.9995 / np.maximum(parts[:, :2].max(axis=0), 0.9995)
            next_gap = gap + parts[:, 2:].sum(axis=0) @ (dual, primal, dual * primal)
            mu = (next_gap / gap) ** 3 * gap / (2 * problem.total_weight)
        if not np.isfinite(next_gap):
            break
        b += primal * change
    return b, w * (problem.tau - state[S])
