"""Panel designs: those of Galvao et al. (2017), and others that vary what they hold fixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from skquantpanel.datasets import make_panel

PUBLISHED: dict[str, dict[str, Any]] = {
    "γ=0": {},
    "γ=0.1": {"heteroscedasticity": 0.1},
    "γ=0.5": {"heteroscedasticity": 0.5},
    "t₃": {"errors": "t3"},
    "dynamic": {"dynamic": 0.5},
    "serial": {"serial_correlation": 0.5},
    "weak alternative": {"slope_spread": 0.08},
}


@dataclass(frozen=True)
class Draw:
    """One simulated panel. ``truth(quantile)`` gives the true slopes."""

    x: np.ndarray
    y: np.ndarray
    groups: np.ndarray
    time: np.ndarray
    truth: Any
    weights: np.ndarray | None = None

    def fit(self, model: Any) -> Any:
        return model.fit(self.x, self.y, self.groups, time=self.time, sample_weight=self.weights)


def draw(rng: np.random.Generator, design: str, n_groups: int, n_periods: int) -> Draw:
    """Simulate a published design, or a variant named by features joined with commas.

    The features are "3 regressors" (χ², normal and a dummy), "unequal lengths", "unequal scales",
    "skewed", "t₃ errors", "exp scale", "weights", "period shocks" and "persistent".
    """
    if design in PUBLISHED:
        panel = make_panel(n_groups, n_periods, random_state=rng, **PUBLISHED[design])
        values = panel.frame.to_numpy()
        groups, time = values[:, :2].astype(int).T
        return Draw(values[:, 2:-1], values[:, -1], groups, time, panel.true_coef)
    has = set(design.split(", "))
    shape = (n_groups, n_periods)
    effects = rng.normal(size=(n_groups, 1))
    rho = 0.7 if "persistent" in has else 0.0
    first = stats.chi2.ppf(_uniform(rng, shape, rho), 3) if rho else rng.chisquare(3, shape)
    columns = [first + 0.3 * np.abs(effects)]
    if "3 regressors" in has:
        columns += [rng.normal(size=shape) + effects, rng.random(shape) < 0.3]
    x = np.stack(columns, axis=-1).astype(float)
    law = stats.expon(-1) if "skewed" in has else stats.t(3) if "t₃ errors" in has else stats.norm
    tilt = np.array([0.2, 0.0, 0.5])[: x.shape[-1]]
    scale = 1 + x @ tilt
    if "unequal scales" in has:
        tilt, scale = 0 * tilt, np.exp(0.7 * rng.normal(size=(n_groups, 1)))
    errors = law.ppf(_uniform(rng, shape, rho))
    if "exp scale" in has:
        # The quantiles are linear in x only at the median, where the errors are centred.
        tilt, scale = 0 * tilt, np.exp(0.2 * x[..., 0])
    y = effects + x.sum(axis=-1) + scale * errors
    if "period shocks" in has:
        y += rng.normal(size=n_periods)
    groups, time = np.indices(shape)
    keep = np.ones(shape, dtype=bool)
    if "unequal lengths" in has:
        keep = time < rng.integers(n_periods * 2 // 5, n_periods + 1, (n_groups, 1))
    weights = np.exp(0.7 * rng.normal(size=shape))[keep] if "weights" in has else None

    def truth(quantile: Any) -> np.ndarray:
        return 1 + np.multiply.outer(law.ppf(quantile), tilt)

    return Draw(x[keep], y[keep], groups[keep], time[keep], truth, weights)


def _uniform(rng: np.random.Generator, shape: tuple[int, int], rho: float) -> np.ndarray:
    """Return uniform variates that follow a Gaussian AR(1) copula along the last axis."""
    normal = rng.normal(size=shape)
    for t in range(1, shape[1] if rho else 0):
        normal[:, t] = rho * normal[:, t - 1] + np.sqrt(1 - rho**2) * normal[:, t]
    return stats.norm.cdf(normal)
