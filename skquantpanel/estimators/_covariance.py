"""From a fitting method to slopes with a covariance: sandwiches, the jackknife, the bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .._inference import sandwich
from .._inference.resampling import run_tasks, seeds
from .._panel import Panel
from .._panel.ids import show_some
from .._panel.timeline import time_ticks
from .._typing import Bools, Floats, Ints
from ._methods.base import Estimate, Method

#: Clustering by default takes this many groups, worth this many equal ones for a typical slope.
FEWEST_CLUSTERS, FEWEST_EFFECTIVE = 10, 4
#: A slope that rests on fewer equal clusters than this has no clustered standard error.
LONE_CLUSTER = 1.5


@dataclass(frozen=True)
class Covariance:
    """The covariance of the kept slopes, quantile-major, with each slope's degrees of freedom.

    ``problems`` are sentences to warn with. ``scatter_df`` is ``df`` before any allowance for an
    estimated density.
    """

    matrix: Floats
    df: Floats | float
    kind: str
    label: str
    problems: list[str] = field(default_factory=list)
    scatter_df: Floats | float | None = None

    @property
    def plain_df(self) -> Floats | float:
        return self.df if self.scatter_df is None else self.scatter_df

    @classmethod
    def unavailable(cls, size: int, reason: str) -> "Covariance":
        """Return a covariance of NaN, with the reason that there is none."""
        return cls(np.full((size, size), np.nan), np.nan, "unavailable", "none", [reason])


@dataclass(frozen=True)
class Resampling:
    """The estimator's settings for a bootstrap."""

    n_resamples: int
    random_state: Any
    n_jobs: int | None
    verbose: int


@dataclass(frozen=True)
class Term:
    """One of the fits that the slopes are a weighted sum of, on some of the panel's rows."""

    method: Method
    factor: float = 1.0
    rows: Ints | None = None


def jackknife_factor(n_whole: float | Floats, n_half: float | Floats) -> Any:
    """Return the multiple of (whole - halves) that removes a bias of order 1 / T.

    It is 1 unless the halves share a middle period.
    """
    return n_half / (n_whole - n_half)


def half_panel_terms(method: Method, build: Callable[[Panel], Method]) -> list[Term]:
    """Return the three fits of the half-panel jackknife."""
    panel = method.sample.panel
    halves = panel.halves("bias_correction='jackknife'")
    parts = [build(panel.take(half)) for half in halves]
    lost = method.kept & ~(parts[0].kept & parts[1].kept)
    if lost.any():
        raise ValueError(
            "bias_correction='jackknife' fits each half of the periods alone, and "
            f"{show_some(np.array(panel.names)[lost])} cannot be estimated in one of them. It "
            "needs at least 3 periods a group, and features that vary in both halves."
        )
    starts = panel.starts_period()
    n_periods = np.add.reduceat(starts, panel.offsets[:-1], dtype=np.int64)
    n_periods = n_periods[n_periods > 1]
    factor = float(jackknife_factor(n_periods.sum(), ((n_periods + 1) // 2).sum()))
    extra = [Term(part, -factor / 2, np.flatnonzero(half)) for part, half in zip(parts, halves)]
    return [Term(method, 1 + factor), *extra]


def estimate_with_covariance(
    terms: list[Term], cov_type: str | None, resampling: Resampling
) -> tuple[Estimate, Covariance | None]:
    """Fit, and estimate the covariance that ``cov_type`` names or, for "auto", the method picks."""
    method = terms[0].method
    sample, kept = method.sample, method.kept
    if cov_type is None or not kept.any():
        empty = None if cov_type is None else Covariance(np.empty((0, 0)), 1.0, cov_type, "none")
        return _combine(terms, None, None), empty
    n_clusters = 0
    effective: Floats = np.ones(1)
    if cov_type in ("auto", "cluster", "bootstrap", "driscoll-kraay"):
        information = method.information()
        n_clusters = int((information.shares > 1e-20).any(axis=0).sum())
        effective = information.effective
    enough = n_clusters >= FEWEST_CLUSTERS and np.median(effective) >= FEWEST_EFFECTIVE
    kind = method.default_cov_type(bool(enough)) if cov_type == "auto" else cov_type
    by_group = kind == "cluster" or (kind == "bootstrap" and enough)
    df: Any = method.residual_df()

    if kind == "bootstrap":
        estimate = _combine(terms, kind, None)
        matrix, problems = _bootstrap(terms, "group" if by_group else "row", resampling)
        if by_group:
            # Exponential weights understate the variance of a mean of G by (G - 1) / (G + 1).
            undo = np.sqrt((effective + 1) / np.maximum(effective - 1, 1e-12))
            undo = np.tile(undo, len(method.quantiles))
            matrix *= np.outer(undo, undo)
        estimate = replace(estimate, problems=estimate.problems + problems)
        label = f"bootstrap of {'groups' if by_group else 'rows'}, {resampling.n_resamples} draws"
    elif kind == "cluster":
        if n_clusters < 2:
            raise ValueError(
                "cov_type='cluster' needs at least two groups with several rows. Give group ids "
                "in group_col, or use cov_type='kernel'."
            )
        estimate = _combine(terms, kind, "group")
        matrix, label = (
            method.clustered(estimate.influence, information.shares),
            "clustered by group",
        )
    elif kind == "driscoll-kraay":
        ticks = _period_ticks(sample.panel)
        estimate = _combine(terms, kind, "period")
        lags = int(sandwich.default_lags(len(ticks)))
        factor, df = sandwich.bartlett_correction(len(ticks), lags)
        matrix = factor * sandwich.long_run(estimate.influence.reshape(-1, len(ticks)), lags, ticks)
        label = f"Driscoll-Kraay, {lags} lags"
    else:
        estimate = _combine(terms, kind, "row" if len(terms) > 1 else None)
        matrix, label = _independent(estimate, sample.panel), f"{kind} sandwich, independent rows"

    zero_rounding(matrix, method.negligible_slopes())
    problems = list(dict.fromkeys(estimate.problems))
    if by_group:
        df = np.maximum(effective - 1, 1.0)
        problems += blank_lone_clusters(matrix, effective, np.array(sample.panel.names)[kept])
    elif kind != "driscoll-kraay":
        problems += _doubt_counts(sample.panel)
    scatter_df = np.minimum(df, resampling.n_resamples - 1) if kind == "bootstrap" else df
    if cov_type in ("auto", "cluster", "driscoll-kraay"):
        df = sandwich.satterthwaite(df, estimate.noise, information.kurtosis)
    if method.residual_df() < 1:
        matrix[:] = np.nan
        problems = [
            "The standard errors are NaN: there are as many coefficients and effects as rows, so "
            "no residual is left to estimate a density or to bootstrap."
        ]
    return estimate, Covariance(matrix, np.maximum(df, 1.0), kind, label, problems, scatter_df)


def _combine(terms: list[Term], kind: str | None, units: str | None) -> Estimate:
    estimates = [term.method.estimate(kind, units) for term in terms]
    whole = estimates[0]
    if len(terms) == 1:
        return whole
    kept = terms[0].method.kept
    coef = kept * sum(term.factor * part.coef for term, part in zip(terms, estimates))
    influence = terms[0].factor * whole.influence
    for term, part in zip(terms[1:], estimates[1:]):
        if units is not None:
            columns = term.rows if units == "row" else slice(None)
            influence[:, :, columns] += term.factor * part.influence[:, kept[term.method.kept]]
    corrected = terms[0].method.with_slopes(coef)
    gap = max(part.gap for part in estimates)
    return replace(
        whole, coef=coef, effects=corrected.effects, influence=influence, gap=gap, losses=None
    )


def _independent(estimate: Estimate, panel: Panel) -> Floats:
    if estimate.covariance is not None:
        return estimate.covariance
    influence = estimate.influence.reshape(-1, panel.n_rows)
    return (influence / panel.weights if panel.counts_rows else influence) @ influence.T


def _period_ticks(panel: Panel) -> Ints:
    purpose = "cov_type='driscoll-kraay'"
    panel.require_time(purpose)
    panel.require_order(purpose)
    assert panel.times is not None
    if len(panel.times) < 3:
        raise ValueError(f"{purpose} needs at least 3 periods; there are {len(panel.times)}.")
    return time_ticks(panel.times, panel.ranking)


def zero_rounding(matrix: Floats, negligible: Floats) -> None:
    """Make exactly zero, and so reported, the variances that are only rounding."""
    places = np.diag(matrix) <= np.resize(negligible, len(matrix)) ** 2
    matrix[places] = matrix[:, places] = 0.0


def blank_lone_clusters(matrix: Floats, effective: Floats, names: np.ndarray) -> list[str]:
    """Blank the slopes that rest on one cluster, and return the reason."""
    lone = effective < LONE_CLUSTER
    if not lone.any():
        return []
    places = np.tile(lone, len(matrix) // len(lone))
    matrix[places] = matrix[:, places] = np.nan
    return [
        f"The standard errors of {show_some(names[lone])} are NaN: nearly all of the variation "
        "lies in one group, which cannot show its own sampling error. If rows are independent, use "
        "cov_type='kernel'."
    ]


def _doubt_counts(panel: Panel) -> list[str]:
    if not panel.weighted or not panel.counts_rows or panel.weights.mean() <= 10:
        return []
    return [
        f"The weights are whole numbers, so the standard errors count {panel.weights.sum():,.0f} "
        "independent rows. If they are sizes or sampling weights, divide them by their mean."
    ]


def _bootstrap(terms: list[Term], units: str, settings: Resampling) -> tuple[Floats, list[str]]:
    method = terms[0].method
    panel = method.sample.panel
    draws = run_tasks(
        partial(_draw, terms, units, method.kept),
        seeds(settings.random_state, settings.n_resamples),
        panel.n_rows * len(method.quantiles),
        settings.n_jobs,
        settings.verbose,
        "bootstrap",
    )
    slopes = np.array(list(draws))
    matrix = np.atleast_2d(np.cov(slopes, rowvar=False))
    stuck = np.ptp(slopes, axis=0) <= np.tile(method.negligible_slopes(), len(method.quantiles))
    if not stuck.any():
        return matrix, []
    matrix[stuck] = matrix[:, stuck] = np.nan
    names = np.array(panel.names)[method.kept][stuck.reshape(len(method.quantiles), -1).any(axis=0)]
    return matrix, [
        f"Some standard errors of {show_some(names)} are NaN: every bootstrap draw gave the same "
        "slope, as happens when the quantile falls on a value that many rows share."
    ]


def _draw(terms: list[Term], units: str, kept: Bools, seed: tuple[int, int]) -> Floats:
    """Refit with each group, or each row, weighted by an exponential variate."""
    panel, rng = terms[0].method.sample.panel, np.random.default_rng(seed)
    if units == "group":
        factors = np.repeat(rng.standard_exponential(panel.n_groups), panel.sizes)
    elif panel.weighted and panel.counts_rows:
        factors = rng.standard_gamma(panel.weights) / panel.weights
    else:
        factors = rng.standard_exponential(panel.n_rows)
    parts = (
        term.factor * term.method.refit(factors if term.rows is None else factors[term.rows])
        for term in terms
    )
    return np.add.reduce(list(parts))[:, kept].ravel()
