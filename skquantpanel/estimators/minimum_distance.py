"""Minimum-distance quantile regression: fit each group alone, then pool the slopes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from .._inference.bandwidth import RULES
from .._inference.group_results import GroupResults, LongRun
from .._inference.groupwise import bin_edges
from .._panel import Panel, Table, build_panel
from .._panel import parameters as check
from .._panel.join import join_panels
from .._solvers.selection import weighted_quantile
from .._typing import Bools, Data, Floats
from ._covariance import Covariance, zero_rounding
from ._galvao_wang import can_halve, galvao_wang, usable_groups
from ._melly_pons import identified_features, melly_pons
from ._per_group import (
    PerGroup,
    fit_per_group,
    join,
    pooled_losses,
    too_few_groups,
    warn_dropped_groups,
)
from ._quantile_base import QuantileEstimator
from ._ties import TIED_SHARE, tie_problems


class MDQuantile(QuantileEstimator):
    """Quantile regression in each group, pooled by minimum distance.

    Each group gets its own intercept and slopes. The slopes are then averaged with matrix weights
    (Galvao and Wang 2015) or, for features that vary only between groups, the groups' fitted values
    are regressed on all features (Melly and Pons 2025). Only per-group results are needed to pool,
    so the data can come in batches. Groups must be long enough to be fitted alone.

    Parameters
    ----------
    quantile : float or sequence of float, default=0.5
        The quantiles to fit, each strictly between 0 and 1.
    group_col, time_col : str or int, optional
        The name or position of the column of X, or the name of the index level, that holds each
        row's group or period. These columns are not features.
    method : {"galvao-wang", "melly-pons"}, default="galvao-wang"
        How to pool.
    weighting : {"auto", "kernel", "equal"}, default="auto"
        ``"auto"`` weights a group by the scatter of its features. ``"kernel"`` uses the inverse of
        its estimated covariance; with ``bias_correction=None`` that is the published estimator,
        which is biased in the tails because its weights and slopes share their errors.
    bias_correction : {"auto", "jackknife", None}, default="auto"
        The half-panel jackknife removes the bias of order 1/T. ``"auto"`` applies it to every group
        whose halves can be fitted, unless ``method="melly-pons"`` or there is only one group.
    bandwidth : {"hall-sheather", "bofinger"}, default="hall-sheather"
        The rule for each group's kernel covariance.
    cov_type : {"auto", "cluster", "kernel", "hac"} or None, default="auto"
        ``"cluster"`` uses the scatter of the slopes between groups, and allows any dependence
        within them. ``"kernel"`` and ``"hac"`` add up the groups' own covariances, for independent
        and for serially dependent rows. ``"auto"`` clusters unless groups are too few.
    slopes : {"pooled", "group"}, default="pooled"
        Which slopes predict. Groups that are new, or were left out, always get the pooled ones.
    n_resamples : int, default=999
        The default number of resamples when `swamy_test` or `delta_test` is run on this model.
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
        Accepted as by every estimator here. The fit draws nothing at random.
    store_data : bool, default=True
        Whether to keep the training rows, which resampled tests need.

    Attributes
    ----------
    coef_, stderr_, df_ : ndarray of shape (k,) or (Q, k)
        The pooled slopes, their standard errors and degrees of freedom.
    cov_ : ndarray of shape (Q * k, Q * k)
        Their covariance, joint across quantiles; ``cov_type_`` names it.
    intercept_ : float or ndarray of shape (Q,)
        The quantile of ``y - X @ coef_`` over all rows, from summaries of each group's residuals.
    group_effects_ : ndarray of shape (N,) or (Q, N)
        Each group's effect under the pooled slopes, as a deviation from the intercept.
    group_coef_, group_intercept_, group_cov_ : ndarray of shape (N, k), (N,) and (N, k, k)
        Each group's own fit, with a leading axis for several quantiles; NaN for a group left out.
        The covariance is the HAC one if ``cov_type="hac"``, and otherwise the kernel one.
    loss_ : float or ndarray of shape (Q,)
        The check loss of the pooled slopes on the training rows. It is NaN after `partial_fit`
        with ``store_data=False``, since the earlier rows are gone.
    groups_, quantiles_, coef_names_ : ndarray
        The labels of the axes above.
    dropped_features_, dropped_groups_ : ndarray
        What was left out of the pooling. Groups left out can still be predicted.
    n_samples_ : int
        The number of rows used.
    n_features_in_, feature_names_in_
        The columns of X, ids included.

    Examples
    --------
    >>> from skquantpanel import MDQuantile
    >>> from skquantpanel.datasets import load_cigar
    >>> df = load_cigar().frame
    >>> X, y = df[["state", "log_price", "log_income"]], df["log_sales"]
    >>> model = MDQuantile(group_col="state", weighting="kernel", bias_correction=None).fit(X, y)
    >>> model.coef_.round(3), model.group_coef_.shape
    (array([-0.577,  0.048]), (46, 2))
    """

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] = 0.5,
        group_col: str | int | None = None,
        time_col: str | int | None = None,
        method: str = "galvao-wang",
        weighting: str = "auto",
        bias_correction: str | None = "auto",
        bandwidth: str = "hall-sheather",
        cov_type: str | None = "auto",
        slopes: str = "pooled",
        n_resamples: int = 999,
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
        self.method = method
        self.weighting = weighting
        self.bias_correction = bias_correction
        self.bandwidth = bandwidth
        self.cov_type = cov_type
        self.slopes = slopes
        self.n_resamples = n_resamples
        self.rearrange = rearrange
        self.unseen_groups = unseen_groups
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.store_data = store_data

    def partial_fit(
        self,
        X: Data,
        y: Data,
        groups: Data = None,
        *,
        time: Data = None,
        sample_weight: Data = None,
    ) -> Self:
        """Add whole new groups. Any split of the groups gives the same model as one `fit`.

        Parameters
        ----------
        X, y, groups, time, sample_weight
            As in `fit`, holding all the rows of groups not seen before. Without group ids, the
            batch is one new group.

        Returns
        -------
        self
            The estimator, which can predict once some group has been long enough to fit.
        """
        with self._drafting(keep_state=True) as draft:
            if hasattr(self, "_per_group_"):
                draft._add(X, y, groups, time, sample_weight)
            else:
                panel = draft._read_training(X, y, groups, time, sample_weight)
                draft._describe(panel)
                draft._pool(draft._fit_groups(panel), panel, final=False)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check.check_choice("method", self.method, ("galvao-wang", "melly-pons"))
        check.check_choice("weighting", self.weighting, ("auto", "kernel", "equal"))
        check.check_choice("bias_correction", self.bias_correction, ("auto", "jackknife", None))
        check.check_choice("bandwidth", self.bandwidth, RULES)
        check.check_choice("cov_type", self.cov_type, ("auto", "cluster", "kernel", "hac", None))
        check.check_choice("slopes", self.slopes, ("pooled", "group"))
        check.check_choice("unseen_groups", self.unseen_groups, ("pool", "raise"))
        if self.method == "melly-pons":
            allowed = {"weighting": ("auto",), "bias_correction": ("auto", None)}
            check.check_combination(self, "method", **allowed, cov_type=("auto", "cluster", None))

    def _per_group_settings(self) -> dict[str, Any]:
        """Return the settings that the per-group results depend on."""
        return {
            "quantile": check.check_quantiles(self.quantile).tolist(),
            "bandwidth": self.bandwidth,
            "bias_correction": self.method == "galvao-wang" and self.bias_correction is not None,
            "cov_type": self.cov_type == "hac",
        }

    def _fit_groups(self, panel: Panel) -> PerGroup:
        settings = self._per_group_settings()
        return fit_per_group(
            panel,
            np.array(settings["quantile"]),
            self.bandwidth,
            halves=settings["bias_correction"],
            long_run=LongRun(panel.ticks("cov_type='hac'")) if settings["cov_type"] else None,
            threads=self._threads,
            verbose=self.verbose,
        )

    def _fit_panel(self, panel: Panel) -> None:
        self._pool(self._fit_groups(panel), panel, final=True)

    def _add(self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data) -> None:
        for name, value in self._per_group_settings().items():
            if value != self._settings_[name]:
                raise ValueError(
                    f"{name} has changed since the last batch: call fit to start again."
                )
        self._require_y(y)
        panel = build_panel(
            self._read(X, y, groups, time, sample_weight, reset=False), self.missing
        )
        if panel.has_groups != self._has_groups_:
            raise ValueError("partial_fit needs group ids in every batch, or in none.")
        if not panel.has_groups:
            panel = replace(panel, groups=np.array([len(self.groups_)]))
        per_group = join([PerGroup.from_state(self._per_group_), self._fit_groups(panel)])
        stored = None
        if self.store_data and self._data_ is not None:
            stored = join_panels(Panel(**self._data_), panel)
        self._data_ = None if stored is None else stored.state()
        self._pool(per_group, stored, final=False)

    def _pool(self, per_group: PerGroup, panel: Panel | None, final: bool) -> None:
        """Fit from per-group results. Unless ``final``, too few usable groups is no error yet."""
        self._per_group_, self._settings_ = per_group.state(), self._per_group_settings()
        self._method_, self._notes_ = self.method, []
        whole = per_group.whole
        self.groups_, self.n_samples_ = per_group.labels.copy(), int(whole.n_rows.sum())
        kept, usable = self._choose(whole)
        if usable.sum() < (2 if self._has_groups_ else 1) and final:
            raise too_few_groups("MDQuantile", whole, kept, usable, self.coef_names_)
        if not usable.any():
            self.__dict__.pop("coef_", None)
            return
        why = "collinear with earlier columns, or constant"
        if self.method == "galvao-wang":
            why += " within every group (method='melly-pons' estimates those)"
        self._report_dropped(kept, why)
        self.dropped_groups_ = per_group.labels[~usable]
        warn_dropped_groups(self.dropped_groups_, int(whole.identified().sum()))
        if not (final and self._warn_if_extreme_overall(int(kept.sum()))):
            self._warn_if_extreme(whole.counts[usable].mean(), 1, "a group")

        coef = np.zeros((len(self.quantiles_), len(kept)))
        coef[:, kept], covariance = self._second_stage(per_group, kept, usable)
        if covariance is not None:
            zero_rounding(covariance.matrix, whole.take(usable).negligible_slopes(kept))
        effects, intercepts = _pooled_effects(whole, coef, self.quantiles_)
        self.group_effects_ = self._public(effects - intercepts[:, None])
        self._store(coef, intercepts, np.full(len(coef), np.nan))
        if panel is not None:
            self.loss_ = self._public(pooled_losses(panel, *self._pooled_fit()))
        self._store_covariance(_flag_ties(covariance, whole.take(usable), self.quantiles_), kept)
        self._store_groups(whole, usable)

    def _choose(self, whole: GroupResults) -> tuple[Bools, Bools]:
        """Return the features that get a slope, and the groups that are pooled."""
        if len(whole.weight) == 1 and not self._has_groups_:
            return whole.alive[0], np.ones(1, dtype=bool)
        kept = whole.identified()
        if self.method == "galvao-wang":
            return kept, usable_groups(whole, kept, self.weighting)
        usable = whole.counts >= whole.alive.sum(axis=1) + 2
        return (identified_features(whole.take(usable)) if usable.any() else kept), usable

    def _second_stage(
        self, per_group: PerGroup, kept: Bools, usable: Bools
    ) -> tuple[Floats, Covariance | None]:
        whole, names = per_group.whole.take(usable), self.coef_names_[kept]
        if self.method == "melly-pons":
            return melly_pons(whole, kept, self.cov_type is not None, names)
        halves = [half.take(usable) for half in per_group.halves]
        n_split = can_halve(halves, kept, self.weighting).sum() if halves else 0
        if self.bias_correction == "jackknife" and not n_split:
            raise ValueError(
                "bias_correction='jackknife' fits each half of a group alone, which takes at least "
                f"{2 * kept.sum() + 3} periods and features that vary in both halves; no group has "
                "that. Use bias_correction='auto' or None."
            )
        if not n_split or (self.bias_correction == "auto" and usable.sum() == 1):
            halves, n_split = [], 0
        if self.bias_correction:
            self._notes_.append(f"The jackknife corrects {n_split} of {usable.sum()} groups.")
        weighting = self.weighting if usable.sum() > 1 else "equal"
        return galvao_wang(whole, halves, kept, self.quantiles_, weighting, self.cov_type, names)

    def _pooled_fit(self) -> tuple[Floats, Floats, Floats]:
        """Return the quantiles, the pooled slopes, and each group's intercept under them."""
        effects = self._stacked(self.group_effects_) + self._stacked(self.intercept_)[:, None]
        return self.quantiles_, self._stacked(self.coef_), effects

    def _store_groups(self, whole: GroupResults, usable: Bools) -> None:
        coef = np.where(usable[:, None], whole.coef.transpose(1, 0, 2), np.nan)
        hac = self.cov_type == "hac"
        cov = np.array([whole.slope_covariance(*each, hac) for each in enumerate(self.quantiles_)])
        known = whole.alive & usable[:, None]
        if not known.all():
            cov[:, ~(known[:, :, None] & known[:, None, :])] = np.nan
        self.group_coef_, self.group_cov_ = self._public(coef), self._public(cov)
        self.group_intercept_ = self._public(whole.level.T - (coef * whole.means).sum(axis=2))

    def _fitted_values(self, table: Table) -> Floats:
        fitted = self._stacked(self.coef_) @ table.x + self._stacked(self.intercept_)[:, None]
        if self._has_groups_ and table.groups is not None:
            found = self._find_groups(table.groups, self.unseen_groups)
            fitted += np.where(found >= 0, self._stacked(self.group_effects_)[:, found], 0.0)
            if self.slopes == "group":
                own_fits = zip(
                    self._stacked(self.group_coef_), self._stacked(self.group_intercept_)
                )
                for row, (slopes, intercepts) in zip(fitted, own_fits):
                    own = intercepts[found] + np.einsum("ij,ji->i", slopes[found], table.x)
                    np.copyto(row, own, where=(found >= 0) & ~np.isnan(own))
        return fitted

    def _title(self) -> str:
        return f"Minimum-distance quantile regression ({self._method_.title()})"


def _pooled_effects(whole: GroupResults, coef: Floats, quantiles: Floats) -> tuple[Floats, Floats]:
    """Return each group's effect (Q, N) under the pooled slopes, and the overall intercepts.

    Swapping a group's slopes for the pooled ones leaves its fit at its mean features alone, and
    widens its residuals by a known variance, which moves their quantile as for a normal law.
    """
    effects, intercepts = np.empty((len(coef), len(whole.weight))), np.empty(len(coef))
    for q, tau in enumerate(quantiles):
        change, spread = whole.coef[:, q] - coef[q], whole.spread[:, q]
        added = np.maximum(
            np.einsum("gj,gj->g", np.einsum("gjm,gm->gj", whole.covariance, change), change), 0
        )
        wider = np.sqrt(spread**2 + added)
        effects[q] = whole.level[:, q] - whole.means @ coef[q] + ndtri(tau) * (wider - spread)
        stretch = np.divide(wider, spread, out=np.ones(len(spread)), where=spread > 0)
        points = effects[q][:, None] + whole.bins[:, q] * stretch[:, None]
        masses = np.outer(whole.weight, np.diff(bin_edges(tau)))
        intercepts[q] = weighted_quantile(points.ravel(), masses.ravel(), tau)
    return effects, effects[:, 0] if len(whole.weight) == 1 else intercepts


def _flag_ties(
    covariance: Covariance | None, used: GroupResults, quantiles: Floats
) -> Covariance | None:
    """Add a doubt where residuals are tied at zero, or too few lie near it to give a covariance."""
    if covariance is None:
        return None
    tied = used.n_tied.sum(axis=0) > TIED_SHARE * used.n_rows.sum()
    if covariance.kind == "cluster":
        tied &= ~(np.diag(covariance.matrix).reshape(len(tied), -1) > 0).all(axis=1)
    remedy = "Use PanelQuantileRegressor with cov_type='bootstrap'."
    return replace(
        covariance, problems=covariance.problems + tie_problems(quantiles[tied].tolist(), remedy)
    )
