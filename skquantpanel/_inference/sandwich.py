"""Sandwich covariances, joint across quantiles."""

from dataclasses import dataclass

import numpy as np

from .._solvers.dense import gram, group_sums, subtract
from .._solvers.design import Design
from .._solvers.layout import Absorber
from .._typing import Floats, Ints


@dataclass(frozen=True)
class Units:
    """Sets of rows that are independent of each other: runs between ``offsets``, or ``codes``."""

    count: int
    offsets: Ints | None = None
    codes: Ints | None = None

    def sums(self, z: Floats, v: Floats, threads: int = 1) -> Floats:
        """Return each unit's sum of ``v * z``, shape (k, count)."""
        if self.offsets is not None:
            return group_sums(z, v, self.offsets, threads)
        assert self.codes is not None
        return np.reshape(
            [np.bincount(self.codes, v * row, self.count) for row in z], (len(z), self.count)
        )

    def by_row(self, values: Floats) -> Floats:
        """Give each row its unit's value."""
        if self.offsets is not None:
            return np.repeat(values, np.diff(self.offsets))
        return values[self.codes]


@dataclass(frozen=True)
class Bread:
    """The inverse Hessian of one fit, and the parts of the regressors that its effects take.

    ``inverse`` maps a sum of scores times ``z``, net of those parts, to a change in the kept
    slopes.
    """

    inverse: Floats
    by_group: Floats
    by_level: Floats

    def influence(self, design: Design, scores: Floats, units: Units, threads: int = 1) -> Floats:
        """Return each unit's first-order part in the error of the kept slopes."""
        layout, sums = design.layout, units.sums(design.z, scores, threads)
        # The scores add up to nothing in each group, so a group's sum needs no more.
        by_group = units.offsets is layout.offsets
        for total, groups, levels in zip(sums, self.by_group, self.by_level):
            if not by_group:
                total -= units.sums(np.repeat(groups, layout.sizes)[None], scores, threads)[0]
            if layout.n_levels:
                total -= units.sums(layout.by_level(levels)[None], scores, threads)[0]
        return self.inverse @ sums


def bread(design: Design, curvature: Floats, threads: int = 1) -> Bread:
    """Return the bread for rows with this ``curvature``."""
    layout = design.layout
    if layout.n_levels:
        projected, by_group, by_level = Absorber(layout, curvature, threads).absorb(design.z)
        whole = hessian = gram(projected, curvature, threads)
    else:
        # z is already centred under the plain weights, so centring its sums again costs few digits.
        sums, totals = (
            group_sums(design.z, curvature, layout.offsets, threads),
            layout.totals(curvature),
        )
        by_group, by_level = sums / np.where(totals > 0, totals, 1.0), np.empty((len(sums), 0))
        whole = gram(design.z, curvature, threads)
        hessian = whole - gram(by_group, totals)
    inverse = np.full(hessian.shape, np.nan)
    if np.isfinite(hessian).all():
        values, vectors = np.linalg.eigh(hessian)
        if len(values) and values[0] > 1e-11 * np.diag(whole).max():
            inverse = (vectors / values) @ vectors.T
    return Bread(design.mixing.T @ inverse, by_group, by_level)


def score_covariance(quantiles: Floats) -> Floats:
    """Return the covariance of one row's scores at these quantiles."""
    return np.minimum.outer(quantiles, quantiles) - np.outer(quantiles, quantiles)


def independent_rows(
    design: Design, breads: list[Bread], quantiles: Floats, variances: Floats, threads: int = 1
) -> Floats:
    """Return the covariance when rows are independent, with scores of these relative variances.

    The projected regressors of two quantiles differ only by effects, so their cross products come
    from group and level totals, without another pass over the rows.
    """
    layout, n_quantiles, k = design.layout, len(breads), len(design.z)
    by_group = np.vstack([part.by_group for part in breads])
    totals = np.tile(group_sums(design.z, variances, layout.offsets, threads), (n_quantiles, 1))
    half = by_group @ (by_group * layout.totals(variances) / 2 - totals).T
    if layout.n_levels:
        by_level = np.vstack([part.by_level for part in breads])
        totals = np.tile(
            [layout.level_totals(variances * row) for row in design.z], (n_quantiles, 1)
        )
        crossed = (layout.incidence(variances).T @ by_group.T)[1:].T
        half += by_level @ (by_level * layout.level_totals(variances) / 2 - totals + crossed).T
    meat = np.tile(gram(design.z, variances, threads), (n_quantiles, n_quantiles)) + half + half.T
    scores = score_covariance(quantiles)
    inverses = np.array([part.inverse for part in breads])
    blocks = meat.reshape(n_quantiles, k, n_quantiles, k).transpose(0, 2, 1, 3)
    blocks = inverses[:, None] @ blocks @ inverses.transpose(0, 2, 1) * scores[..., None, None]
    return blocks.transpose(0, 2, 1, 3).reshape(meat.shape)


@dataclass(frozen=True)
class Information:
    """Where the variation that identifies each slope lies.

    ``shares`` (k, count) is each unit's part of it, and ``kurtosis`` (k,) how uneven it is by row.
    """

    shares: Floats
    kurtosis: Floats

    @property
    def effective(self) -> Floats:
        """The number of equal units that would be as informative as these unequal ones."""
        return 1 / (self.shares**2).sum(axis=-1)


def information(design: Design, weights: Floats, units: Units, threads: int = 1) -> Information:
    """Measure each regressor's variation net of the effects and of the other regressors."""
    shares, fourths = np.empty((len(design.z), units.count)), np.empty(len(design.z))
    column = np.empty(len(weights))
    for j, mix in enumerate(design.mixing.T):
        subtract(design.z[j], -mix[j + 1 :] / mix[j], design.z[j + 1 :], threads, column)
        squares = np.square(column, out=column)[None]
        shares[j] = units.sums(squares, weights, threads)[0]
        fourths[j] = gram(squares, weights, threads)[0, 0]
    totals, sizes = shares.sum(axis=1), design.layout.sizes
    weight = design.layout.totals(weights)[sizes > 1].sum()
    return Information(shares / totals[:, None], fourths * weight / totals**2)


def satterthwaite(df: Floats | float, noise: Floats, kurtosis: Floats) -> Floats:
    """Lower the degrees of freedom (Q, k) for the sampling error of the estimated density.

    ``noise`` is the reciprocal of the effective number of rows under the kernel. A standard error
    varies as the inverse of the Hessian, whose relative variance is about ``noise * kurtosis``.
    """
    return 1 / (1 / np.maximum(df, 1.0) + 2 * np.outer(noise, kurtosis))


def clustered(influence: Floats, shares: Floats) -> Floats:
    """Return the covariance from each cluster's influence (Q, k, G) on the slopes.

    A fit bends towards a cluster in proportion to its share, which hides that part of its score.
    With equal shares, restoring it is the usual factor G / (G - 1).
    """
    scaled = (influence / np.sqrt(np.maximum(1 - shares, 1e-12))).reshape(-1, influence.shape[-1])
    return scaled @ scaled.T


def default_lags(n_periods: int | Ints) -> Ints:
    """Return Newey and West's rule for the number of autocovariances."""
    return np.floor(4 * (n_periods / 100) ** (2 / 9)).astype(np.int64)


def long_run(series: Floats, lags: int, ticks: Ints | None = None) -> Floats:
    """Return the Bartlett-weighted sum of the products of columns (m, T) up to ``lags`` apart."""
    if ticks is not None:
        places = np.append(0, np.cumsum(np.minimum(np.diff(ticks), lags + 1)))
        spaced = np.zeros((len(series), places[-1] + 1))
        spaced[:, places] = series
        series = spaced
    total = series @ series.T
    for lag in range(1, min(lags, series.shape[1] - 1) + 1):
        product = (1 - lag / (lags + 1)) * (series[:, lag:] @ series[:, :-lag].T)
        total += product + product.T
    return total


def cosine_long_run(series: Floats, count: int) -> Floats:
    """Return what `long_run` estimates, from the ``count`` slowest cosine waves of series (m, T).

    The waves are nearly independent, so the estimate is Wishart. Each is rescaled to frequency
    zero as if its series were AR(1), which allows enough of them for many series.
    """
    from scipy.fft import dct

    n_periods = series.shape[1]
    centred = series - series.mean(axis=1, keepdims=True)
    rho = (centred[:, 1:] * centred[:, :-1]).sum(axis=1) / (centred**2).sum(axis=1)
    rho = np.clip(rho + (1 + 3 * rho) / n_periods, -0.95, 0.95)[:, None]
    gains = np.sqrt(1 + rho**2 - 2 * rho * np.cos(np.pi * np.arange(1, count + 1) / n_periods))
    waves = dct(centred, norm="ortho")[:, 1 : count + 1] * gains / (1 - rho)
    return n_periods * waves @ waves.T / count


def bartlett_correction(n_periods: int | Ints, lags: int | Ints) -> tuple[Floats, Floats]:
    """Return the factor that undoes the centring of a Bartlett sum, and its degrees of freedom."""
    window = np.minimum((np.asarray(lags) + 1) / n_periods, 1.0)
    return 1 / (1 - window + window**2 / 3), np.minimum(1.5 / window, np.asarray(n_periods) - 1.0)
