"""Quantile regression with fixed effects."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._panel import Panel, Table
from .._panel import parameters as check
from .._panel.ids import Ids, show_some
from .._panel.timeline import joint_ticks
from .._solvers.dense import subtract
from .._solvers.runtime import CHUNK_ROWS, in_threads
from .._solvers.selection import check_loss, weighted_quantile
from .._typing import Bools, Floats, Ints
from .._warn import warn
from ..exceptions import InferenceWarning, ShortPanelWarning
from ._covariance import Covariance, Term, half_panel_terms
from ._methods.base import Estimate
from ._methods.choice import build_method, check_settings, penalised_method
from ._methods.constrained import constrain, without_binding
from ._quantile_base import QuantileEstimator
from ._sample import Sample

#: Groups with fewer periods than this, on average, make a short panel.
SHORT_PANEL = 10
NO_LASSO_ERRORS = (
    "There are no standard errors with alpha > 0: the penalty biases the slopes and sets some to "
    "exactly 0, where neither a sandwich nor the bootstrap is valid. cov_type=None silences this."
)


class PanelQuantileRegressor(QuantileEstimator):
    """Quantile regression with an effect for each group, and optionally for each period.

    The ``quantile`` of ``y`` is modelled as ``intercept + group effect + period effect + X @
    coef``. The fit is the exact minimiser of the check loss, and no dummy columns are built.

    Parameters
    ----------
    quantile : float or sequence of float, default=0.5
        The quantiles to fit, each strictly between 0 and 1.
    group_col, time_col : str or int, optional
        The name or position of the column of X, or the name of the index level, that holds each
        row's group or period. These columns are not features.
    effects : {"group", "twoway", "none"}, default="group"
        An effect for each group, for each group and each period, or a pooled model.
    method : {"exact", "canay", "moments"}, default="exact"
        The minimiser of the check loss; Canay's (2011) two steps, whose effects are the same at
        every quantile and whose slopes are biased in short panels; or Machado and Santos Silva's
        (2019) location-scale model, as in Stata's ``xtqreg`` and ``mmqreg``.
    effects_penalty : float, default=0.0
        This times the sum of the absolute group effects is added to the summed check loss (Koenker
        2004). It shrinks the effects, and lets features that are constant within groups be
        estimated. Standard errors are then bootstrapped.
    shared_effects : bool, default=False
        Whether all quantiles are fitted together with one set of group effects, as in R's ``rqpd``.
    quantile_weights : sequence of float, optional
        The weight of each quantile's loss when effects are shared. By default ``1 / Q`` each.
    alpha : float, default=0.0
        This times the sum of the absolute slopes is added to the mean check loss, as in
        scikit-learn's ``QuantileRegressor``. Such slopes have no standard errors.
    constraints : callable, optional
        A function from the cvxpy variable of slopes, in the order of ``coef_names_``, to a list of
        convex constraints, which hold at every quantile. Where one binds there are no standard
        errors. A model can be pickled only if this function can.
    cov_type : {"auto", "cluster", "kernel", "nid", "bootstrap", "driscoll-kraay"} or None, \
default="auto"
        ``"cluster"`` and ``"bootstrap"`` allow any dependence within a group. ``"kernel"`` and
        ``"nid"`` take the rows as independent, as R's ``summary.rq`` does. ``"driscoll-kraay"``
        allows dependence across groups and needs many periods. ``"auto"`` clusters, or uses
        ``"kernel"`` when groups are too few; it bootstraps Canay's estimator, and penalised or
        shared effects. None skips inference.
    bias_correction : {None, "jackknife"}, default=None
        Whether to remove the bias of order 1/T by fitting each half of the periods too.
    n_resamples : int, default=199
        The number of bootstrap draws.
    rearrange : bool, default=True
        Whether to sort each row's predicted quantiles, so that they never cross.
    unseen_groups : {"pool", "raise"}, default="pool"
        Whether a group not seen in training is predicted with effect 0, or is an error.
    missing : {"raise", "drop"}, default="raise"
        Whether a missing value is an error, or its row is left out and predicted as NaN.
    n_jobs : int, optional
        The number of threads; -1 means every core. Results do not depend on it.
    verbose : int, default=0
        Whether to show progress bars.
    random_state : int, numpy generator or None, default=0
        The seed of the bootstrap.
    store_data : bool, default=True
        Whether to keep the training rows, which the specification tests need.

    Attributes
    ----------
    coef_, stderr_ : ndarray of shape (k,) or (Q, k)
        The slopes and their standard errors. The axis of Q quantiles is there when ``quantile`` is
        a sequence.
    cov_ : ndarray of shape (Q * k, Q * k)
        The covariance of the slopes, joint across quantiles, with one quantile's slopes together.
    cov_type_ : str or None
        The covariance that was used.
    df_ : ndarray of shape (k,) or (Q, k)
        The degrees of freedom of each slope's t statistic.
    intercept_ : float or ndarray of shape (Q,)
        The quantile, over all rows, of ``y - X @ coef_`` net of period effects. A new group,
        predicted with effect 0, is therefore calibrated.
    group_effects_ : ndarray of shape (N,) or (Q, N)
        The effects of ``groups_``, as deviations from the intercept.
    time_effects_ : ndarray of shape (T,) or (Q, T)
        The effects of ``times_``, averaging zero. Only with ``effects="twoway"``. An unseen period
        takes the effect of the latest earlier one, or of the first.
    loss_ : float or ndarray of shape (Q,)
        The weighted sum of the check loss on the training rows.
    objective_ : float or ndarray of shape (Q,)
        The loss plus the penalties, when there are any; one number if effects are shared.
    penalised_effects_ : ndarray of shape (N,) or (Q, N)
        The effects that ``effects_penalty`` applies to, with exact zeros; one set if they are
        shared. They differ from ``group_effects_`` by a constant.
    location_coef_, scale_coef_ : ndarray of shape (k,)
        The two sets of slopes of ``method="moments"``.
    groups_, times_, quantiles_, coef_names_ : ndarray
        The labels of the axes above.
    dropped_features_, dropped_groups_ : ndarray
        What was left out. No group is ever left out by this estimator.
    n_samples_ : int
        The number of rows used.
    n_features_in_, feature_names_in_
        The columns of X, ids included.

    Examples
    --------
    >>> from skquantpanel import PanelQuantileRegressor
    >>> from skquantpanel.datasets import load_cigar
    >>> df = load_cigar().frame
    >>> X, y = df[["state", "log_price", "log_income"]], df["log_sales"]
    >>> model = PanelQuantileRegressor(quantile=[0.1, 0.9], group_col="state").fit(X, y)
    >>> model.coef_.round(3)
    array([[-0.675, -0.013],
           [-0.571,  0.013]])
    >>> model.predict(X).shape
    (1380, 2)
    """

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] = 0.5,
        group_col: str | int | None = None,
        time_col: str | int | None = None,
        effects: str = "group",
        method: str = "exact",
        effects_penalty: float = 0.0,
        shared_effects: bool = False,
        quantile_weights: Sequence[float] | None = None,
        alpha: float = 0.0,
        constraints: Callable[[Any], Any] | None = None,
        cov_type: str | None = "auto",
        bias_correction: str | None = None,
        n_resamples: int = 199,
        rearrange: bool = True,
        unseen_groups: str = "pool",
        missing: str = "raise",
        n_jobs: int | None = None,
        verbose: int = 0,
        random_state: Any = 0,
        store_data: bool = True,
    ) -> None:
        self.quantile = quantile
        self.group_col = group_col
        self.time_col = time_col
        self.effects = effects
        self.method = method
        self.effects_penalty = effects_penalty
        self.shared_effects = shared_effects
        self.quantile_weights = quantile_weights
        self.alpha = alpha
        self.constraints = constraints
        self.cov_type = cov_type
        self.bias_correction = bias_correction
        self.n_resamples = n_resamples
        self.rearrange = rearrange
        self.unseen_groups = unseen_groups
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.store_data = store_data

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_settings(self)
        check.check_choice("unseen_groups", self.unseen_groups, ("pool", "raise"))

    def _expects_groups(self) -> bool:
        return self.effects != "none"

    def _fit_panel(self, panel: Panel) -> None:
        if self.effects != "none":
            panel.require_several_rows("Check the group ids, or use effects='none'.")
        method = build_method(self, panel)
        kept = method.kept
        self._warn_if_thin(panel, int(kept.sum()))
        terms = [Term(method)]
        if self.bias_correction:
            terms = half_panel_terms(method, partial(build_method, self))
            self._notes_.append("The slopes are corrected by the half-panel jackknife.")
        estimate, covariance = self._fit_terms(terms, None if self.alpha else self.cov_type)
        if self.alpha and self.cov_type is not None:
            covariance = Covariance.unavailable(len(self.quantiles_) * kept.sum(), NO_LASSO_ERRORS)
        if self.constraints is not None:
            stacked = penalised_method(self, method.sample, keep_collinear=True)
            estimate, binding = constrain(estimate, stacked, self.constraints)
            if binding.any() and (stacked.kept != kept).any():
                kept, covariance = stacked.kept, self._collinear(stacked.kept, kept, covariance)
            elif binding.any() and covariance is not None and not self.alpha:
                covariance = without_binding(covariance, binding, self.quantiles_)
        reason = "constant, or collinear with earlier columns"
        if self.effects != "none" and (panel.has_groups or self.effects == "twoway"):
            reason = "collinear with earlier columns, or absorbed by the effects"
        self._report_dropped(kept, reason)
        self._effects_, self._method_ = self.effects, self.method
        self._notes_ += method.notes
        self._store_estimate(panel, estimate)
        self._store_covariance(covariance, kept)

    def _collinear(
        self, kept: Bools, independent: Bools, covariance: Covariance | None
    ) -> Covariance | None:
        """Explain that collinear columns stay in a constrained fit."""
        reason = (
            f"{show_some(self.coef_names_[kept & ~independent])} are collinear with earlier "
            "columns, but stay in because the constraints bind. Other slopes may fit as well as "
            "these, and there are no standard errors."
        )
        if covariance is None:
            warn(reason, InferenceWarning)
            return None
        return Covariance.unavailable(len(self.quantiles_) * int(kept.sum()), reason)

    def _warn_if_thin(self, panel: Panel, n_slopes: int) -> None:
        warned = self._warn_if_extreme_overall(0 if self.alpha else n_slopes)
        if self.effects == "none" or panel.n_groups == 1 or self.effects_penalty:
            return
        length = panel.sizes[panel.sizes > 1].mean()
        if not warned and self.method == "exact" and not self.shared_effects:
            self._warn_if_extreme(length, 1, "a group")
        if length < SHORT_PANEL and not self.bias_correction and n_slopes:
            warn(
                f"Groups have only {length:.1f} periods on average, and fixed-effects quantile "
                "slopes carry a bias of order 1/T. Consider bias_correction='jackknife', or "
                "CorrelatedRandomEffectsQR, which is made for short panels.",
                ShortPanelWarning,
            )

    def _store_estimate(self, panel: Panel, estimate: Estimate) -> None:
        def level_and_loss(q: int) -> tuple[float, float]:
            tau, effects = self.quantiles_[q], estimate.effects[q]
            pooled = self.effects == "none" or panel.n_groups == 1
            if pooled and estimate.losses is not None:
                return effects.groups[0], estimate.losses[q]
            left = subtract(panel.y, estimate.coef[q], panel.x)
            if effects.periods is not None:
                left -= effects.periods[panel.periods]
            level = effects.groups[0] if pooled else weighted_quantile(left, panel.weights, tau)
            if estimate.losses is not None:
                return level, estimate.losses[q]
            return level, check_loss(
                left - np.repeat(effects.groups, panel.sizes), panel.weights, tau
            )

        each = range(len(self.quantiles_))
        threads = self._threads if panel.n_rows > CHUNK_ROWS else 1
        intercepts, losses = np.array(in_threads(level_and_loss, each, threads)).T.copy()
        self._store(estimate.coef, intercepts, losses)
        by_group = np.array([effects.groups for effects in estimate.effects])
        self.group_effects_ = self._public(by_group - intercepts[:, None])
        if self.effects == "twoway":
            assert panel.times is not None
            self.times_, self._ranking_ = panel.times.copy(), panel.ranking
            self.time_effects_ = self._public(np.array([e.periods for e in estimate.effects]))
        for name, values in estimate.extras.items():
            if self.method == "moments":
                setattr(self, name, values)
            elif self.shared_effects:
                setattr(self, name, values[0] if values.ndim > 1 else float(values[0]))
            elif self.effects_penalty or self.alpha:
                setattr(self, name, self._public(values))

    def _ids_needed(self) -> tuple[bool, bool]:
        return self._has_groups_ and self._effects_ != "none", self._effects_ == "twoway"

    def _fitted_values(self, table: Table) -> Floats:
        fitted = self._stacked(self.coef_) @ table.x + self._stacked(self.intercept_)[:, None]
        by_group, by_period = self._ids_needed()
        if by_group and table.groups is not None:
            found = self._find_groups(table.groups, self.unseen_groups)
            fitted += np.where(found >= 0, self._stacked(self.group_effects_)[:, found], 0.0)
        if by_period and table.time is not None:
            fitted += self._stacked(self.time_effects_)[:, self._find_periods(table.time)]
        return fitted

    def _find_periods(self, time: Ids) -> Ints:
        found = time.find_in(self.times_)
        if (found < 0).any():
            known, new = joint_ticks(self.times_, self._ranking_, time, "Predicting a new period")
            order = np.argsort(known)
            found = order[np.maximum(np.searchsorted(known[order], new, side="right") - 1, 0)]
        return found[time.codes]

    def _net_of_periods(self, purpose: str, quantiles: list[float | None]) -> list[Panel]:
        panels = super()._net_of_periods(purpose, quantiles)
        if self._effects_ != "twoway":
            return panels
        panel, effects = panels[0], list(self._stacked(self.time_effects_))
        if quantiles == [None]:
            periods = Sample(panel, "twoway").least_squares(panel.y, panel.weights)[1].periods
            effects = [np.asarray(periods)]
        return [replace(panel, y=panel.y - by_period[panel.periods]) for by_period in effects]

    def _title(self) -> str:
        method = "" if self._method_ == "exact" else f" ({self._method_.title()})"
        if self._effects_ == "none":
            return f"Pooled quantile regression{method}"
        effects = "two-way" if self._effects_ == "twoway" else "group"
        return f"Quantile regression with {effects} effects{method}"
