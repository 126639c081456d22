"""A pooled fit by quasi-likelihood, of which only some slopes are of interest."""

from dataclasses import replace

import numpy as np

from ..._inference import sandwich
from ..._inference.groupwise import invert
from ..._solvers import quasi_likelihood as likelihood
from ..._solvers.dense import gram, products
from ..._solvers.exact import solve
from ..._solvers.problem import Point, Problem
from ..._solvers.quasi_likelihood import Smooth
from ..._solvers.selection import check_loss
from ..._typing import Bools, Floats
from .._sample import Sample
from .base import Estimate
from .exact import Exact, QuantileFit


class QuasiLikelihood(Exact):
    """``sigma`` is None to estimate it, and with ``scale`` is in the response's units.

    Covariances cover only the columns marked ``reported``.
    """

    def __init__(
        self,
        sample: Sample,
        quantiles: Floats,
        verbose: int,
        reported: Bools,
        sigma: float | None,
        scale: float,
    ) -> None:
        super().__init__(sample, quantiles, verbose)
        self.reported, self.sigma, self.scale = reported, sigma, scale

    @property
    def kept(self) -> Bools:
        return self.sample.design.kept & self.reported

    @property
    def _inside(self) -> Bools:
        return self.reported[self.sample.design.kept]

    def information(self) -> sandwich.Information:
        whole = super().information()
        return sandwich.Information(whole.shares[self._inside], whole.kurtosis[self._inside])

    def negligible_slopes(self) -> Floats:
        return super().negligible_slopes()[self._inside]

    def estimate(self, cov_type: str | None, units: str | None) -> Estimate:
        self._sigmas: dict[float, float] = {}
        estimate = super().estimate(cov_type, units or "row")
        influence = (
            estimate.influence[:, self._inside] if estimate.influence.size else estimate.influence
        )
        sigmas = np.array([self._sigmas[tau] for tau in self.quantiles])
        return replace(estimate, influence=influence, extras={"sigma": sigmas})

    def _fit(
        self, tau: float, cov_type: str | None, units: str | None, threads: int
    ) -> QuantileFit:
        problem = replace(self.problem(tau), threads=threads)
        point = solve(problem)
        smooth = self._smooth(problem, point, self.sigma)
        self._sigmas[tau] = 0.0 if smooth is None else smooth.sigma * self.scale
        if smooth is None:
            return self._describe(point, tau, cov_type, units, threads)
        b, level = self._solution(point, smooth)
        residuals, stalled = self.scale * smooth.u, smooth.promise > 1e-9 * abs(smooth.value)
        gap = max(point.gap, smooth.promise * self.scale if stalled else 0.0)
        loss = check_loss(residuals, problem.weights, tau)
        fit = self._describe(
            replace(point, b=b, effects=np.array([level]), loss=loss), tau, None, None, threads
        )
        fit = replace(fit, start=replace(point.as_start(), gap=gap))
        if cov_type is None:
            return fit
        noise = self._noise(problem.weights * smooth.curvature, cov_type)
        return replace(
            fit, influence=self._smooth_influence(smooth, tau, units or "row"), noise=noise
        )

    def refit(self, factors: Floats) -> Floats:
        """Refit, leaving σ at 0 where the estimate lay on that boundary."""
        coef = []
        for tau, start in zip(self.quantiles, self._starts):
            problem = replace(self.problem(tau), weights=self.sample.weights * factors, threads=1)
            point = solve(problem, start)
            fit = self._smooth(problem, point, self.sigma if self._sigmas[tau] else 0.0)
            coef.append(self.sample.design.slopes(self._solution(point, fit)[0]))
        return np.array(coef)

    def _smooth(self, problem: Problem, point: Point, sigma: float | None) -> Smooth | None:
        """Fit the exact solution's residuals, in units of the scale. None stands for σ = 0."""
        if sigma == 0:
            return None
        scaled = replace(problem, y=point.residuals / self.scale)
        origin = np.zeros(len(point.b))
        if sigma is not None:
            return likelihood.maximise(scaled, sigma / self.scale, origin, 0.0)
        exact = replace(
            point, b=origin, effects=np.zeros(1), residuals=scaled.y, loss=point.loss / self.scale
        )
        return likelihood.profile(scaled, exact)

    def _solution(self, point: Point, fit: Smooth | None) -> tuple[Floats, float]:
        if fit is None:
            return point.b, float(point.effects[0])
        return point.b + self.scale * fit.b, float(point.effects[0] + self.scale * fit.intercept)

    def _smooth_influence(self, fit: Smooth, tau: float, units: str) -> Floats:
        """Return each unit's influence on the slopes, allowing for σ if it was estimated."""
        sample, design, w = self.sample, self.sample.design, self.sample.weights
        columns = np.vstack([design.z, np.ones(len(w))])
        hessian = gram(columns, w * fit.curvature, sample.threads)
        sums = sample.units(units).sums(columns, w * fit.scores, sample.threads)
        if self.sigma is None:
            step = 1e-4 * fit.sigma
            scores, slopes = [], []
            for sigma in (fit.sigma - step, fit.sigma, fit.sigma + step):
                _, score, curvature = likelihood.log_likelihood(fit.u, tau, sigma)
                scores.append(score)
                slopes.append(sigma * (score**2 - curvature))
            border = -products(columns, w * (scores[2] - scores[0])) / (2 * step)
            corner = -w @ (slopes[2] - slopes[0]) / (2 * step)
            hessian = np.block([[hessian, border[:, None]], [border, corner]])
            sums = np.vstack([sums, sample.units(units).sums(slopes[1][None], w)])
        return self.scale * design.mixing.T @ invert(hessian)[: len(design.z)] @ sums
