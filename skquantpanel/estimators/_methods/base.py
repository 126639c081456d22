"""The interface of a fitting method."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._inference import sandwich
from ..._inference.resampling import Steps
from ..._solvers.dense import subtract
from ..._solvers.design import build_design
from ..._solvers.exact import solve
from ..._solvers.problem import Problem
from ..._typing import Bools, Floats
from .._sample import Effects, Sample


@dataclass(frozen=True)
class Estimate:
    """Slopes (Q, k) and effects, with what a covariance is built from.

    ``influence`` (Q, kept, units) is each unit's first-order part in the error of the slopes.
    ``covariance`` is set instead when a method has a formula for independent rows. ``noise`` is
    that of the density estimate at each quantile, as in `sandwich.satterthwaite`. ``gap`` bounds
    the loss above its least value. ``problems`` are doubts about the standard errors, and
    ``extras`` are further fitted attributes. ``losses`` are given if the method has them.
    """

    coef: Floats
    effects: list[Effects]
    influence: Floats = field(default_factory=lambda: np.empty(0))
    covariance: Floats | None = None
    noise: Floats = field(default_factory=lambda: np.zeros(1))
    gap: float = 0.0
    problems: list[str] = field(default_factory=list)
    extras: dict[str, Any] = field(default_factory=dict)
    losses: Floats | None = None


class Method:
    """One way to fit some quantiles of a sample."""

    #: Sentences for the foot of the summary.
    notes: tuple[str, ...] = ()

    def __init__(self, sample: Sample, quantiles: Floats, verbose: int = 0) -> None:
        self.sample, self.quantiles, self.steps = sample, quantiles, Steps(verbose)

    @property
    def kept(self) -> Bools:
        """The features that get a slope."""
        return self.sample.design.kept

    def estimate(self, cov_type: str | None, units: str | None) -> Estimate:
        """Fit, with the influence of each of the ``units`` on the slopes if they are named.

        ``cov_type="bootstrap"`` asks for no influence, and says that `refit` will be called.
        """
        raise NotImplementedError

    def refit(self, factors: Floats) -> Floats:
        """Return the slopes when the panel's weights are multiplied by ``factors``.

        It is called after `estimate`, from several threads at once.
        """
        raise NotImplementedError

    def default_cov_type(self, enough_groups: bool) -> str:
        """Return what ``cov_type="auto"`` stands for."""
        return "bootstrap"

    def clustered(self, influence: Floats, shares: Floats) -> Floats:
        """Return the covariance from the groups' influence and their shares of the information."""
        return sandwich.clustered(influence, shares)

    def information(self) -> sandwich.Information:
        """Return each group's share in what identifies each kept slope."""
        sample = self.sample
        units = sample.units("group")
        return sandwich.information(sample.design, sample.weights, units, sample.threads)

    def residual_df(self) -> float:
        """Return the number of rows less the number of slopes and effects."""
        sample = self.sample
        return sample.panel.n_observations - sample.layout.n_groups - sample.design.width

    def negligible_slopes(self) -> Floats:
        """Return, for each kept slope, a size that rounding could explain."""
        return self.problem(0.5).tiny * np.abs(self.sample.design.mixing).sum(axis=0)

    def problem(self, tau: float) -> Problem:
        """Return the plain quantile regression on the sample."""
        sample = self.sample
        data = (sample.design, sample.y, sample.weights)
        return Problem(*data, np.array([tau]), sample.threads, self.steps)

    def with_slopes(self, coef: Floats) -> Estimate:
        """Return the best effects for given slopes."""
        sample = self.sample
        design = build_design(sample.x[:0], sample.layout, sample.weights)
        effects, gap = [], 0.0
        for tau, slopes in zip(self.quantiles, coef):
            y = subtract(sample.y, slopes, sample.x, sample.threads)
            point = solve(replace(self.problem(tau), design=design, y=y))
            effects.append(sample.label_effects(point.effects, point.b))
            gap = max(gap, point.gap)
        return Estimate(coef, effects, gap=gap)
