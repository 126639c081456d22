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
from ..._typing import Bools, Floats
from .._sample import Sample
from .._ties import tie_problems
from .base import Estimate
from .exact import Exact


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
        sample, design = self.sample, self.sample.design
        coef, effects, influence, noise, sigmas, tied, gap = [], [], [], [], [], [], 0.0
        self._starts = []
        for tau in self.each_quantile():
            point = solve(self.problem(tau))
            self._starts.append(point.as_start())
            fit = self._smooth(self.problem(tau), point, self.sigma)
            b, level = self._solution(point, fit)
            coef.append(design.slopes(b))
            effects.append(sample.label_effects(*design.effects(b, np.array([level]))))
            sigmas.append(0.0 if fit is None else fit.sigma * self.scale)
            stalled = fit is not None and fit.promise > 1e-9 * abs(fit.value)
            gap = max(gap, point.gap, fit.promise * self.scale if fit and stalled else 0.0)
            if cov_type is None or cov_type == "bootstrap":
                continue
            if fit is None:
                curvature = self._curvature(point, tau, cov_type)
                bread, projected = sandwich.bread(design, curvature, sample.threads)
                parts: Floats = bread.inverse @ sample.units(units or "row").sums(
                    projected, point.scores, sample.threads
                )
                tied += [tau] if self._is_tied(point) else []
            else:
                curvature = sample.weights * fit.curvature
                parts = self._smooth_influence(fit, tau, units or "row")
            influence.append(parts[self._inside])
            noise.append(self._noise(curvature, cov_type))
        self._sigmas = sigmas
        return Estimate(
            np.array(coef),
            effects,
            np.array(influence),
            None,
            np.array(noise or [0.0]),
            gap,
            tie_problems(tied),
            {"sigma": np.array(sigmas)},
        )

    def refit(self, factors: Floats) -> Floats:
        """Refit, leaving σ at 0 where the estimate lay on that boundary."""
        coef = []
        for tau, start, sigma in zip(self.quantiles, self._starts, self._sigmas):
            problem = replace(self.problem(tau), weights=self.sample.weights * factors, threads=1)
            point = solve(problem, start)
            fit = self._smooth(problem, point, self.sigma if sigma else 0.0)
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
