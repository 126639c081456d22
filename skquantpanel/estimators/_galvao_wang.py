"""Galvao and Wang's minimum-distance slopes, from the results of the usable groups."""

import numpy as np
from scipy.linalg import block_diag

from .._inference import sandwich
from .._inference.group_results import GroupResults
from .._inference.groupwise import invert
from .._inference.pooling import Pooled
from .._typing import Bools, Floats
from ._covariance import Covariance, blank_lone_clusters, jackknife_factor

#: The scatter between groups gives the default covariance once they are worth this many equal ones.
FEWEST_EFFECTIVE = 3


def _weights(results: GroupResults, kept: Bools, weighting: str, q: int, tau: float) -> Floats:
    if weighting == "equal":
        return np.tile(np.eye(kept.sum()), (len(results.weight), 1, 1))
    matrices = results.slope_covariance(q, tau) if weighting == "kernel" else results.scatter
    matrices = matrices if kept.all() else matrices[:, kept][:, :, kept]
    return invert(matrices) if weighting == "kernel" else matrices


def can_halve(halves: list[GroupResults], kept: Bools, weighting: str) -> Bools:
    """Mark the groups both of whose halves can be fitted."""
    return usable_groups(halves[0], kept, weighting) & usable_groups(halves[1], kept, weighting)


def usable_groups(results: GroupResults, kept: Bools, weighting: str) -> Bools:
    """Mark the groups that have slopes and, if the weights need one, a covariance."""
    usable = results.usable(kept)
    if weighting == "kernel":
        usable &= np.isfinite(results.factor).all(axis=(1, 2, 3))
    return usable


def galvao_wang(
    whole: GroupResults,
    halves: list[GroupResults],
    kept: Bools,
    quantiles: Floats,
    weighting: str,
    cov_type: str | None,
    names: np.ndarray,
) -> tuple[Floats, Covariance | None]:
    """Return the kept slopes (Q, k) and their covariance.

    With ``halves``, the jackknife pools each half as the whole is pooled. A group whose halves
    cannot be fitted stands in for them itself, and so goes uncorrected.
    """
    fits = [
        Pooled(whole.coef[:, q][:, kept], _weights(whole, kept, weighting, q, tau))
        for q, tau in enumerate(quantiles)
    ]
    coef = np.array([fit.coef for fit in fits])
    influence = np.array([fit.influence for fit in fits])
    correction = np.zeros_like(influence)
    if halves:
        split = can_halve(halves, kept, weighting)
        factor = jackknife_factor(
            whole.counts[split].sum(), sum(h.counts[split].sum() for h in halves) / 2
        )
        for half in halves:
            for q, (tau, fit) in enumerate(zip(quantiles, fits)):
                weights = fit.weights / (1 if weighting == "equal" else 2)
                weights[split] = _weights(half.take(split), kept, weighting, q, tau)
                part = Pooled(
                    np.where(split[:, None], half.coef[:, q][:, kept], fit.estimates), weights
                )
                coef[q] += factor / 2 * (fit.coef - part.coef)
                correction[q] += factor / 2 * (fit.influence - part.influence)
    if cov_type is None:
        return coef, None
    if not kept.any():
        return coef, Covariance(np.empty((0, 0)), 1.0, cov_type, "none")

    shares = np.mean([fit.shares for fit in fits], axis=0)
    effective = 1 / (shares**2).sum(axis=1)
    if cov_type == "auto":
        cov_type = "cluster" if np.median(effective) >= FEWEST_EFFECTIVE else "kernel"
    if cov_type == "cluster":
        matrix = sandwich.clustered(influence + correction, shares)
        problems = blank_lone_clusters(matrix, effective, names)
        df = np.maximum(effective - 1, 1.0)
        return coef, Covariance(matrix, df, cov_type, "scatter between groups", problems)
    matrix = _from_group_covariances(whole, fits, kept, quantiles, cov_type)
    if halves and len(whole.weight) > 1:
        matrix += sandwich.clustered(correction, shares)
    rows_df = max(float((whole.counts - kept.sum() - 1).sum()), 1.0)
    return coef, Covariance(matrix, rows_df, cov_type, f"{cov_type} sandwich in each group")


def _from_group_covariances(
    whole: GroupResults, fits: list[Pooled], kept: Bools, quantiles: Floats, cov_type: str
) -> Floats:
    """Add up the groups' own covariances, under the weights that pool them."""
    n_quantiles, k = len(fits), int(kept.sum())
    if cov_type == "hac":
        inside = np.tile(kept, n_quantiles)
        shape = (len(whole.weight), n_quantiles, k, n_quantiles, k)
        joint = whole.long_run[:, inside][:, :, inside].reshape(shape)
        weights = np.array([fit.weights for fit in fits])
        meat = np.einsum("qgab,gqbrc,rgdc->qard", weights, joint, weights, optimize=True)
        meat = meat.reshape(n_quantiles * k, n_quantiles * k)
    else:
        parts = [fit.weights @ whole.factor[:, q][:, kept] for q, fit in enumerate(fits)]
        stacked = np.vstack(
            [part.transpose(1, 0, 2).reshape(k, part[:, :1].size) for part in parts]
        )
        scores = sandwich.score_covariance(quantiles)
        meat = stacked @ stacked.T * np.kron(scores, np.ones((k, k)))
    bread = block_diag(*(fit.bread for fit in fits))
    return bread @ meat @ bread.T
