"""Quantile regression with correlated random effects, for short panels."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._panel import Panel, Table
from .._panel import parameters as check
from .._typing import Floats
from ._covariance import Covariance, Term
from ._methods.quasi_likelihood import QuasiLikelihood
from ._projection import build_projection, project_new_groups
from ._quantile_base import QuantileEstimator
from ._sample import Sample


class CorrelatedRandomEffectsQR(QuantileEstimator):
    """Quantile regression for many groups with few periods.

    No effect is estimated for each group. Instead a group's effect is modelled as a linear
    projection on its features in all periods, plus an independent remainder. The slopes are those
    of the quantiles of ``y`` given the features and the projection. Away from the median they are
    biased towards the median's, as estimates of the slopes given the effect itself, when the
    remainder is large beside the other errors.

    Parameters
    ----------
    quantile : float or sequence of float, default=0.5
        The quantiles to fit, each strictly between 0 and 1.
    group_col, time_col : str or int, optional
        The name or position of the column of X, or the name of the index level, that holds each
        row's group or period. These columns are not features.
    method : {"qmle", "pooled"}, default="qmle"
        The quasi-likelihood of Cai et al., which gives the remainder a normal law with standard
        deviation σ; or plain quantile regression on the features and the projection (Abrevaya and
        Dahl 2008), which is the case σ = 0.
    projection : {"auto", "chamberlain", "mundlak"}, default="auto"
        Project on every period's features, which needs a balanced panel, or on their group means.
        ``"auto"`` takes Chamberlain's if the panel is balanced and it adds at most 100 columns, and
        one for every 20 groups. Features that are constant within groups, or common to all groups
        in a period, get no projection.
    sigma : "auto" or float, default="auto"
        σ in the units of ``y``, or ``"auto"`` to estimate it.
    scale : "std" or float, default="std"
        What ``y`` is divided by in the likelihood. With its standard deviation the fit does not
        depend on its units; 1.0 gives the published estimator, which does.
    cov_type : {"auto", "cluster", "bootstrap"} or None, default="auto"
        ``"auto"`` clusters by group, or takes rows as independent when groups are too few.
    n_resamples : int, default=199
        The number of bootstrap draws.
    rearrange : bool, default=True
        Whether to sort each row's predicted quantiles, so that they never cross.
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
    coef_, stderr_, df_ : ndarray of shape (k,) or (Q, k)
        The direct effects of the features, their standard errors and degrees of freedom.
    cov_ : ndarray of shape (Q * k, Q * k)
        Their covariance, joint across quantiles; ``cov_type_`` names it.
    intercept_, loss_ : float or ndarray of shape (Q,)
        The constant, and the check loss on the training rows.
    projection_ : str
        The projection that was used.
    projection_coef_ : ndarray of shape (k,) for Mundlak's, or (T, k) for Chamberlain's
        With a leading axis for several quantiles. It is 0 for a feature without a projection, and
        for a column that repeats earlier ones.
    group_effects_ : ndarray of shape (N,) or (Q, N)
        The projection of each of ``groups_``, with which it is predicted. A new group gets the
        projection of the rows given for it, with its mean standing in for any missing period.
    sigma_ : float or ndarray of shape (Q,)
        σ in the units of ``y``. It is often 0, which means that the fit is the pooled one, and not
        that the groups have no effects.
    scale_ : float
        The scale that was used.
    groups_, quantiles_, coef_names_, dropped_features_, dropped_groups_ : ndarray
        The labels of the axes above, and what was left out.
    n_samples_ : int
        The number of rows used.
    n_features_in_, feature_names_in_
        The columns of X, ids included.

    Examples
    --------
    >>> from skquantpanel import CorrelatedRandomEffectsQR
    >>> from skquantpanel.datasets import load_wages
    >>> df = load_wages().frame
    >>> X = df[["person", "year", "exper", "exper_sq", "union", "married"]]
    >>> model = CorrelatedRandomEffectsQR(group_col="person", time_col="year")
    >>> model.fit(X, df["log_wage"]).projection_, round(model.loss_, 2)
    ('mundlak', 792.08)
    """

    def __init__(
        self,
        *,
        quantile: float | Sequence[float] = 0.5,
        group_col: str | int | None = None,
        time_col: str | int | None = None,
        method: str = "qmle",
        projection: str = "auto",
        sigma: str | float = "auto",
        scale: str | float = "std",
        cov_type: str | None = "auto",
        n_resamples: int = 199,
        rearrange: bool = True,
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
        self.projection = projection
        self.sigma = sigma
        self.scale = scale
        self.cov_type = cov_type
        self.n_resamples = n_resamples
        self.rearrange = rearrange
        self.missing = missing
        self.n_jobs = n_jobs
        self.verbose = verbose
        self.random_state = random_state
        self.store_data = store_data

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check.check_choice("method", self.method, ("qmle", "pooled"))
        check.check_choice("projection", self.projection, ("auto", "chamberlain", "mundlak"))
        check.check_choice("cov_type", self.cov_type, ("auto", "cluster", "bootstrap", None))
        if not (isinstance(self.sigma, str) and self.sigma == "auto"):
            check.check_number("sigma, unless 'auto',", self.sigma)
        if not (isinstance(self.scale, str) and self.scale == "std"):
            check.check_number("scale, unless 'std',", self.scale, positive=True)
        if self.method == "pooled":
            check.check_combination(self, "method", sigma=("auto", 0))

    def _fit_panel(self, panel: Panel) -> None:
        panel.require_several_rows(
            "Check the group ids, or use PanelQuantileRegressor(effects='none')."
        )
        projection = build_projection(panel, self.projection)
        # Varying features come last, so that one with no variation of its own within groups is
        # the column left out, rather than its projection.
        order = np.argsort(projection.varying, kind="stable")
        n_fixed, n_added = int((~projection.varying).sum()), len(projection.columns)
        added = slice(n_fixed, n_fixed + n_added)
        places = np.empty(len(order), dtype=np.int64)
        places[order] = np.arange(len(order)) + n_added * projection.varying[order]
        x = np.empty((len(order) + n_added, panel.n_rows))
        x[places], x[added] = panel.x, np.repeat(projection.columns, panel.sizes, axis=1)
        names = np.full(len(x), "projection", dtype=object)
        names[places] = panel.names

        self.scale_ = _spread(panel) if isinstance(self.scale, str) else float(self.scale)
        sigma = None if isinstance(self.sigma, str) else float(self.sigma)
        sample = Sample(replace(panel, x=x, names=list(names)), "none", self._threads)
        reported = np.isin(np.arange(len(x)), places)
        sigma = 0.0 if self.method == "pooled" else sigma
        method = QuasiLikelihood(
            sample, self.quantiles_, self.verbose, reported, sigma, self.scale_
        )
        kept = method.kept[places]
        self._report_dropped(kept, "constant, or collinear with other columns or their projection")
        self._warn_if_extreme_overall(sample.design.width)
        estimate, covariance = self._fit_terms([Term(method)], self.cov_type)

        intercepts = np.array([effects.groups[0] for effects in estimate.effects])
        assert estimate.losses is not None
        self._store(estimate.coef[:, places], intercepts, estimate.losses)
        self._store_covariance(_reorder(covariance, np.argsort(np.argsort(places[kept]))), kept)
        loadings = np.zeros((len(intercepts), len(projection.values), len(order)))
        loadings[:, :, projection.projected] = estimate.coef[:, added].reshape(
            *loadings.shape[:2], -1
        )
        self.projection_, self._times_ = projection.kind, panel.times
        self.projection_coef_ = self._public(
            loadings[:, 0] if projection.kind == "mundlak" else loadings
        )
        self.group_effects_ = self._public(estimate.coef[:, added] @ projection.columns)
        self.sigma_ = self._public(estimate.extras["sigma"])
        if sigma is None and not estimate.extras["sigma"].all():
            self._notes_.append(
                "Where sigma is 0 the quasi-likelihood fit is the pooled one. It does not mean "
                "that there are no group effects."
            )

    def _fitted_values(self, table: Table) -> Floats:
        fitted = self._stacked(self.coef_) @ table.x + self._stacked(self.intercept_)[:, None]
        if not self._has_groups_ or table.groups is None:
            return fitted
        found = self._find_groups(table.groups)
        effects, new = self._stacked(self.group_effects_)[:, found], np.flatnonzero(found < 0)
        if len(new):
            loadings, periods = self._stacked(self.projection_coef_), None
            if self.projection_ == "mundlak":
                loadings = loadings[:, None]
            elif self._times_ is not None:
                if table.time is None:
                    raise ValueError(
                        "Chamberlain's projection of a new group needs its time ids: set time_col, "
                        "or pass time= to predict."
                    )
                periods = table.time.find_in(self._times_)[table.time.codes[new]]
            effects[:, new] = project_new_groups(
                table.x[:, new], table.groups.codes[new], periods, loadings
            )
        return fitted + effects

    def _ids_needed(self) -> tuple[bool, bool]:
        return self._has_groups_, self.projection_ == "chamberlain" and self.time_col is not None

    def _title(self) -> str:
        return f"Correlated random effects quantile regression ({self.projection_.title()})"

    def _facts(self) -> dict[str, str]:
        sigmas = ", ".join(f"{value:.4g}" for value in self._stacked(self.sigma_))
        return {**super()._facts(), "Sigma": sigmas}


def _spread(panel: Panel) -> float:
    deviations = panel.y - np.average(panel.y, weights=panel.weights)
    return float(np.sqrt(np.average(deviations**2, weights=panel.weights))) or 1.0


def _reorder(covariance: Covariance | None, ranks: Any) -> Covariance | None:
    """Put a covariance's slopes back in the order of the features."""
    if covariance is None or not len(ranks):
        return covariance
    places = (ranks + np.arange(0, len(covariance.matrix), len(ranks))[:, None]).ravel()
    df, scatter_df = (
        np.asarray(values)[..., ranks] if np.ndim(values) else values
        for values in (covariance.df, covariance.plain_df)
    )
    return replace(
        covariance, matrix=covariance.matrix[np.ix_(places, places)], df=df, scatter_df=scatter_df
    )
