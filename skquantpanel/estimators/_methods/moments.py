"""Machado and Santos Silva's (2019) quantiles via moments.

The model is ``y = location + scale * e``, both parts linear in the features and the effects, so the
slopes at a quantile are ``location slopes + scale slopes * (that quantile of e)``. The influence
functions are those that give the standard errors of Stata's ``mmqreg``.
"""

from dataclasses import dataclass

import numpy as np

from ..._inference.bandwidth import quantile_bandwidth
from ..._solvers.selection import weighted_quantile
from ..._typing import Bools, Floats
from ..._warn import warn
from ...exceptions import InferenceWarning
from .._sample import Effects
from .._ties import tie_problems
from .base import Estimate, Method


@dataclass(frozen=True)
class _Fit:
    """Slopes and effects of the location and the scale, and the rows' terms.

    Only the ``used`` rows have a standardised error: an effect fits the others exactly.
    """

    location: tuple[Floats, Effects]
    scale: tuple[Floats, Effects]
    residuals: Floats
    sizes: Floats
    scales: Floats
    used: Bools
    errors: Floats
    levels: Floats

    @property
    def coef(self) -> Floats:
        return self.location[0] + np.outer(self.levels, self.scale[0])


class Moments(Method):
    """Two least-squares fits give every quantile."""

    def default_cov_type(self, enough_groups: bool) -> str:
        return "cluster" if enough_groups else "kernel"

    def clustered(self, influence: Floats, shares: Floats) -> Floats:
        """Apply no small-sample factor, as Stata's ``mmqreg`` applies none."""
        return super().clustered(influence, np.zeros(shares.shape))

    def _fit(self, weights: Floats) -> _Fit:
        sample, panel = self.sample, self.sample.panel
        location = sample.least_squares(panel.y, weights)
        residuals = panel.y - location[0] @ panel.x - location[1].by_row(panel)
        rounding = 1e-10 * np.abs(residuals).mean() + 1e-14 * np.abs(panel.y)
        residuals[np.abs(residuals) <= rounding] = 0.0
        fitted = weights * (residuals != 0)
        above = fitted[residuals > 0].sum() / (fitted.sum() or 1.0)
        sizes = 2 * residuals * ((residuals > 0) - above)
        scale = sample.least_squares(np.abs(residuals), weights)
        scales = scale[0] @ panel.x + scale[1].by_row(panel)
        used = np.abs(scales) > rounding
        errors = residuals[used] / scales[used]
        levels = [
            weighted_quantile(errors, weights[used], tau) if used.any() else 0.0
            for tau in self.quantiles
        ]
        return _Fit(location, scale, residuals, sizes, scales, used, errors, np.array(levels))

    def refit(self, factors: Floats) -> Floats:
        return self._fit(self.sample.panel.weights * factors).coef

    def estimate(self, cov_type: str | None, units: str | None) -> Estimate:
        fit = self._fit(self.sample.panel.weights)
        if n_negative := int((fit.scales[fit.used] < 0).sum()):
            self.notes = (
                f"The fitted scale is not positive in {n_negative:,} of {len(fit.scales):,} rows, "
                "where the quantiles cross. If they are many, the location-scale model does not "
                "suit the data: use method='exact'.",
            )
            warn(self.notes[0], InferenceWarning)
        (_, location), (_, scale) = fit.location, fit.scale
        effects = [location.plus(level, scale) for level in fit.levels]
        extras = {"location_coef_": fit.location[0], "scale_coef_": fit.scale[0]}
        if cov_type in (None, "bootstrap"):
            return Estimate(fit.coef, effects, extras=extras)
        influence = self._influence(fit, units or "row")
        tied = self.quantiles[~influence.any(axis=(1, 2))].tolist()
        return Estimate(fit.coef, effects, influence, problems=tie_problems(tied), extras=extras)

    def _influence(self, fit: _Fit, kind: str) -> Floats:
        sample, design, weights = self.sample, self.sample.design, self.sample.panel.weights
        units, used = sample.units(kind), weights[fit.used]
        if not len(used):
            return np.zeros((len(self.quantiles), len(design.z), units.count))

        def sums(z: Floats, values: Floats) -> Floats:
            return units.sums(z, sample.arrange(weights * values), sample.threads)

        misfit, ones = fit.sizes - fit.scales, np.ones((1, len(weights)))
        on_location, on_scale = (
            design.mixing.T @ sums(design.z, values) / weights.sum()
            for values in (fit.residuals, misfit)
        )
        mean_scale = np.average(fit.scales[fit.used], weights=used)
        count = used.sum() if sample.panel.counts_rows else len(used)
        influence = []
        for tau, level in zip(self.quantiles, fit.levels):
            h = float(quantile_bandwidth(tau, count))
            low, high = (weighted_quantile(fit.errors, used, tau + side * h) for side in (-1, 1))
            by_row = -(fit.residuals + level * misfit) / mean_scale
            by_row[fit.used] += (
                (tau - np.heaviside(level - fit.errors, 0.5)) * (high - low) / (2 * h)
            )
            on_level = sums(ones, by_row) / used.sum()
            influence.append(
                on_location + level * on_scale + fit.scale[0][self.kept, None] * on_level
            )
        return np.array(influence)
