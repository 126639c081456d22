"""The exact minimiser of the check loss, with sandwich covariances."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._inference import sandwich
from ..._inference.bandwidth import normal_width, quantile_bandwidth, spread
from ..._inference.density import kernel_density, left_out_density, merge_repeats
from ..._solvers.exact import solve
from ..._solvers.problem import Point
from ..._solvers.runtime import CHUNK_ROWS
from ..._typing import Floats
from .._sample import Effects
from .._ties import TIED_SHARE, tie_problems
from .base import Estimate, Method

#: Beyond this many rows, the memory of several quantiles at once is not worth their speed.
MOST_ROWS_APART = 3_000_000


@dataclass(frozen=True)
class QuantileFit:
    """What is kept of the fit at one quantile, once its rows' residuals are let go."""

    coef: Floats
    effects: Effects
    start: Point
    loss: float
    bread: sandwich.Bread | None = None
    influence: Floats | None = None
    noise: float = 0.0
    tied: bool = False


class Exact(Method):
    """Koenker and Bassett's estimator, with an unpenalised effect for each group and period."""

    def default_cov_type(self, enough_groups: bool) -> str:
        return "cluster" if enough_groups else "kernel"

    def estimate(self, cov_type: str | None, units: str | None) -> Estimate:
        sample = self.sample
        cov_type = None if cov_type == "bootstrap" else cov_type
        # One-way fits share the threads out among the quantiles, which wastes less than sharing
        # rows.
        apart = not sample.layout.n_levels and CHUNK_ROWS < len(sample.y) < MOST_ROWS_APART
        workers = sample.threads if apart and len(self.quantiles) >= 2 * sample.threads else 1
        fit = partial(self._fit, cov_type=cov_type, units=units, threads=sample.threads // workers)
        fits = self.steps.map(fit, self.quantiles.tolist(), "quantiles", workers)
        self._starts = [fit.start for fit in fits]
        covariance = None
        if cov_type is not None and units is None:
            variances = sample.weights if sample.panel.counts_rows else sample.weights**2
            breads = [fit.bread for fit in fits if fit.bread]
            covariance = sandwich.independent_rows(
                sample.design, breads, self.quantiles, variances, sample.threads
            )
        return Estimate(
            coef=np.array([fit.coef for fit in fits]),
            effects=[fit.effects for fit in fits],
            influence=np.array([fit.influence for fit in fits if fit.influence is not None]),
            covariance=covariance,
            noise=np.array([fit.noise for fit in fits]),
            gap=max(start.gap for start in self._starts),
            problems=tie_problems(self.quantiles[[fit.tied for fit in fits]].tolist()),
            losses=np.array([fit.loss for fit in fits]),
        )

    def _fit(
        self, tau: float, cov_type: str | None, units: str | None, threads: int
    ) -> QuantileFit:
        point = solve(replace(self.problem(tau), threads=threads))
        return self._describe(point, tau, cov_type, units, threads)

    def _describe(
        self, point: Point, tau: float, cov_type: str | None, units: str | None, threads: int
    ) -> QuantileFit:
        sample, design = self.sample, self.sample.design
        effects = sample.label_effects(*design.effects(point.b, point.effects))
        fit = QuantileFit(design.slopes(point.b), effects, point.as_start(), point.loss)
        if cov_type is None:
            return fit
        curvature = self._curvature(point, tau, cov_type, threads)
        bread = sandwich.bread(design, curvature, threads)
        influence = (
            None
            if units is None
            else bread.influence(design, point.scores, sample.units(units), threads)
        )
        noise = self._noise(curvature, cov_type)
        return replace(
            fit, bread=bread, influence=influence, noise=noise, tied=self._is_tied(point)
        )

    def refit(self, factors: Floats) -> Floats:
        sample = self.sample
        weights = sample.weights * sample.arrange(factors)
        points = (
            solve(replace(self.problem(tau), weights=weights, threads=1), start)
            for tau, start in zip(self.quantiles, self._starts)
        )
        return np.array([sample.design.slopes(point.b) for point in points])

    @cached_property
    def _distinct(self) -> tuple[Floats, int]:
        """Weights with repeats merged and none on groups of one row, and the rows that remain."""
        sample, layout = self.sample, self.sample.layout
        merged = merge_repeats(sample.design.z, sample.y, sample.weights, layout, sample.threads)
        counts = layout.sizes
        if not merged.all():
            counts = np.add.reduceat(merged > 0, layout.offsets[:-1], dtype=np.int64)
        merged[layout.offsets[:-1][counts == 1]] = 0.0
        return merged, int(counts[counts > 1].sum())

    @cached_property
    def _informative(self) -> tuple[Floats, float]:
        """Weights with none on groups of one row, and the observations that they count."""
        weights, layout = self.sample.weights, self.sample.layout
        lone = layout.offsets[:-1][layout.sizes == 1]
        if len(lone):
            weights = weights.copy()
            weights[lone] = 0.0
        counts = self.sample.panel.counts_rows
        return weights, float(weights.sum() if counts else len(weights) - len(lone))

    def _curvature(self, point: Point, tau: float, cov_type: str, threads: int) -> Floats:
        """Return each row's weight times its residual's density at zero."""
        sample, r = self.sample, point.residuals
        if cov_type == "nid":
            return self._difference_quotient(point, tau)
        weights, n = self._informative if cov_type == "kernel" else self._distinct
        h = float(normal_width(tau, max(n, 1))) * spread(r, weights, n)
        if h == 0:
            return np.zeros(len(r))
        if cov_type == "kernel":
            return kernel_density(r, sample.weights, h, threads)
        return left_out_density(r, weights, sample.layout, tau, h, threads)

    def _noise(self, curvature: Floats, cov_type: str) -> float:
        """Return the reciprocal of the effective number of rows that the density rests on."""
        weights, n = self._informative
        if cov_type == "kernel":
            curvature = curvature * (weights > 0)
        squares = curvature
        if cov_type == "kernel" and self.sample.panel.weighted and self.sample.panel.counts_rows:
            squares = curvature / self.sample.weights
        total = curvature.sum()
        return float(np.einsum("i,i->", curvature, squares) / total**2) if total and n else 0.0

    def _difference_quotient(self, point: Point, tau: float) -> Floats:
        """Return Hendricks and Koenker's density, from the fits at two neighbouring quantiles.

        An effect moves only when the quantile passes one of its own rows, so with effects the
        bandwidth is that of one group, and the quotient is corrected for its few rows.
        """
        layout, problem = self.sample.layout, self.problem(tau)
        n_groups = max(int((layout.sizes > 1).sum()), 1)
        size = max(self._informative[1] / n_groups, 1)
        h = float(quantile_bandwidth(tau, size))
        below, above = (solve(self.problem(level), point) for level in (tau - h, tau + h))
        rise = below.residuals - above.residuals - 1.5e-8 * problem.scale
        run = 2 * h
        if n_groups > 1:
            run = max(2 * h - 1 / size, h)
            rise = np.maximum(rise, np.median(rise) / 10)
        density = np.divide(run, rise, out=np.zeros(len(rise)), where=rise > 0)
        return self.sample.weights * density

    def _is_tied(self, point: Point) -> bool:
        layout, n_rows = self.sample.layout, len(point.residuals)
        n_zeros = n_rows - np.count_nonzero(point.residuals)
        fitted = layout.n_groups + self.sample.design.width
        if n_zeros <= fitted + TIED_SHARE * n_rows:
            return False
        copies = min(n_rows / max(self._distinct[1], 1), 3)
        return bool(n_zeros > fitted * (2 * copies - 1) + TIED_SHARE * n_rows or n_zeros == n_rows)
