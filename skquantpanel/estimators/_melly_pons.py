"""Melly and Pons's second stage: least squares of each group's fitted values on all features."""

import numpy as np

from .._inference.group_results import GroupResults
from .._inference.groupwise import invert
from .._typing import Bools, Floats
from ._covariance import Covariance, blank_lone_clusters

#: A feature is collinear when the earlier ones leave less than this share of its variance.
COLLINEAR_VARIANCE = 1e-13


def _moments(results: GroupResults) -> tuple[Floats, Floats]:
    """Return the group means about their own mean, and each group's sum of squares about that."""
    means = results.means - results.means[0]
    means -= np.average(means, axis=0, weights=results.weight)
    between = results.weight[:, None, None] * means[:, :, None] * means[:, None, :]
    return means, results.scatter + between


def identified_features(results: GroupResults) -> Bools:
    """Mark the features that vary, within or between groups, beyond the earlier ones."""
    left = _moments(results)[1].sum(axis=0)
    rounding = 1e-26 * (results.weight @ results.means**2)
    floors = COLLINEAR_VARIANCE * np.diag(left) + rounding
    kept = np.zeros(len(left), dtype=bool)
    for j in range(len(left)):
        if left[j, j] > floors[j]:
            kept[j] = True
            left = left - np.outer(left[j], left[j] / left[j, j])
    return kept


def melly_pons(
    results: GroupResults, kept: Bools, with_covariance: bool, names: np.ndarray
) -> tuple[Floats, Covariance | None]:
    """Return the kept slopes (Q, k), and their covariance clustered by group.

    A group's fitted values are linear in its features, so their sums of products follow from its
    means, scatter and slopes, without its rows.
    """
    means, squares = _moments(results)
    means, squares = means[:, kept], squares[:, kept][:, :, kept]
    levels = results.level - np.average(results.level, axis=0, weights=results.weight)
    products = np.einsum("gjm,gqm->gqj", results.scatter[:, kept], results.coef)
    products += (results.weight[:, None] * levels)[:, :, None] * means[:, None, :]
    bread = invert(squares.sum(axis=0))
    coef = products.sum(axis=0) @ bread
    if not with_covariance:
        return coef, None
    scores = products - np.einsum("gjm,qm->gqj", squares, coef)
    influence = (scores @ bread).reshape(len(scores), -1)
    n_groups, n = len(scores), results.counts.sum()
    factor = n_groups / max(n_groups - 1, 1) * (n - 1) / max(n - kept.sum() - 1, 1)
    matrix = factor * influence.T @ influence
    shares = np.einsum("ja,gab,jb->jg", bread, squares, bread)
    effective = shares.sum(axis=1) ** 2 / (shares**2).sum(axis=1)
    problems = blank_lone_clusters(matrix, effective, names)
    df = np.maximum(effective - 1, 1.0)
    return coef, Covariance(matrix, df, "cluster", "clustered by group", problems)
