"""Slopes under a user's constraints."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._panel.ids import show_some
from ..._typing import Bools
from .._covariance import Covariance
from .base import Estimate
from .penalised import Penalised


def constrain(
    free: Estimate, method: Penalised, function: Callable[[Any], Any]
) -> tuple[Estimate, Bools]:
    """Refit the quantiles at which the ``free`` fit breaks a constraint, and mark them."""
    from ..._solvers.constraints import Constraints, constrained_slopes

    names, kept = method.sample.panel.names, method.kept
    if not names:
        raise ValueError("constraints apply to slopes, and X has no feature columns.")
    binding, solutions = np.zeros(len(free.coef), dtype=bool), []
    for batch in method.batches:
        constraints = [Constraints(function, names) for _ in batch]
        binding[batch] = not all(map(Constraints.allow, constraints, free.coef[batch]))
        stack, slopes = method.stack(batch), free.coef[batch][:, kept]
        if binding[batch].any():
            best = constrained_slopes(stack, constraints, kept) if kept.any() else None
            if best is None:
                held = f" with {show_some(np.array(names)[~kept])} left out, and so held at 0"
                raise ValueError(
                    "The constraints are infeasible: no slopes meet them "
                    f"all{'' if kept.all() else held}. Check their signs and bounds."
                )
            slopes = best
        solutions.append(stack.with_slopes(slopes))
    return method.describe(solutions) if binding.any() else free, binding


def without_binding(covariance: Covariance, binding: Bools, quantiles: np.ndarray) -> Covariance:
    """Blank the covariance at the quantiles where a constraint binds."""
    matrix = covariance.matrix.copy()
    places = np.repeat(binding, len(matrix) // len(binding))
    matrix[places] = matrix[:, places] = np.nan
    reason = (
        f"There are no standard errors at quantile {show_some(quantiles[binding])}: a constraint "
        "binds, and there neither a sandwich nor the bootstrap is valid. To test a constraint, fit "
        "without it and use wald_test. cov_type=None silences this."
    )
    return replace(covariance, matrix=matrix, problems=[*covariance.problems, reason])
