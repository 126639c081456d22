"""What the estimators of one or several conditional quantiles share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from .._panel import Panel, Table
from .._panel import parameters as check
from .._panel.ids import show_some
from .._report import Summary, coefficient_table, interval
from .._solvers.selection import check_loss, weighted_quantile
from .._typing import Bools, Data, Floats
from .._warn import warn
from ..exceptions import ConvergenceWarning, InferenceWarning
from ._base import PanelEstimator
from ._covariance import Covariance, Resampling, Term, estimate_with_covariance
from ._methods.base import Estimate

#: A quantile is extreme when fewer rows than this, or than the coefficients, lie beyond it.
FEWEST_TAIL_ROWS = 5


class QuantileEstimator(PanelEstimator):
    """Base class. A subclass supplies ``_fit_panel``, ``_fitted_values`` and ``_title``."""

    quantile: float | Sequence[float]
    cov_type: str | None
    n_resamples: int
    rearrange: bool

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check.check_quantiles(self.quantile)
        check.check_integer("n_resamples", self.n_resamples, 2)
        check.check_flag("rearrange", self.rearrange)

    def _describe(self, panel: Panel) -> None:
        super()._describe(panel)
        self.quantiles_ = check.check_quantiles(self.quantile)
        self._one_quantile_ = np.ndim(self.quantile) == 0

    @property
    def _single(self) -> bool:
        return self._one_quantile_

    def _warn_if_extreme_overall(self, n_coefficients: int) -> bool:
        needed = max(FEWEST_TAIL_ROWS, n_coefficients + 1)
        return self._warn_if_extreme(self.n_samples_, needed, "in all")

    def _fit_terms(
        self, terms: list[Term], cov_type: str | None
    ) -> tuple[Estimate, Covariance | None]:
        """Fit a weighted sum of methods, with the covariance that ``cov_type`` asks for."""
        resampling = Resampling(self.n_resamples, self.random_state, self.n_jobs, self.verbose)
        estimate, covariance = estimate_with_covariance(terms, cov_type, resampling)
        if estimate.gap:
            warn(
                "The solver stopped short of a proven optimum: the loss may exceed its least "
                f"value by a gap of {estimate.gap:.3g}.",
                ConvergenceWarning,
            )
        return estimate, covariance

    def _store(self, coef: Floats, intercept: Floats, loss: Floats) -> None:
        self.coef_, self.intercept_, self.loss_ = map(self._public, (coef, intercept, loss))

    def _store_covariance(self, covariance: Covariance | None, kept: Bools) -> None:
        """Store the covariance of the kept coefficients among NaN for the others."""
        n_quantiles, k = len(self.quantiles_), len(kept)
        self.cov_ = np.full((n_quantiles * k, n_quantiles * k), np.nan)
        df = np.full((n_quantiles, k), np.nan)
        self._scatter_df_ = np.full(k, np.nan)
        self.cov_type_ = None if covariance is None else covariance.kind
        self._cov_label_ = "none" if covariance is None else covariance.label
        if covariance is not None:
            inside = np.tile(kept, n_quantiles)
            self.cov_[np.ix_(inside, inside)] = (covariance.matrix + covariance.matrix.T) / 2
            df[:, kept] = covariance.df
            self._scatter_df_[kept] = covariance.plain_df
            self._notes_ = [*self._notes_, *covariance.problems]
            unusable = inside & ~((np.diag(self.cov_) > 0) & (np.diag(self.cov_) < np.inf))
            self.cov_[unusable] = self.cov_[:, unusable] = np.nan
            if unusable.any() and not covariance.problems:
                names = show_some(self.coef_names_[unusable.reshape(-1, k).any(axis=0)])
                self._notes_.append(
                    f"The standard errors of {names} are NaN: too few residuals lie near the fit "
                    "to estimate their density. Try cov_type='bootstrap', or more rows."
                )
                warn(self._notes_[-1], InferenceWarning)
            for problem in covariance.problems:
                warn(problem, InferenceWarning)
        self.df_ = self._public(df)
        self.stderr_ = self._public(np.sqrt(np.diag(self.cov_)).reshape(n_quantiles, k))

    def _predict_table(self, table: Table) -> Floats:
        fitted = self._fitted_values(table)
        if self.rearrange and len(fitted) > 1:
            fitted[np.argsort(self.quantiles_)] = np.sort(fitted, axis=0)
        return fitted[0] if self._one_quantile_ else np.ascontiguousarray(fitted.T)

    def score(
        self,
        X: Data,
        y: Data,
        groups: Data = None,
        *,
        time: Data = None,
        sample_weight: Data = None,
    ) -> float:
        """Return D², the share of the pinball loss explained, averaged over the quantiles.

        It is 1 for a perfect fit, and 0 for one no better than the quantile of ``y`` itself.

        Parameters
        ----------
        X, y, groups, time, sample_weight
            As in `fit`.

        Returns
        -------
        float
            The score.
        """
        actual, predictions, weights = self._scored_rows(X, y, groups, time, sample_weight)
        weights = np.ones(len(actual)) if weights is None else weights
        scores = []
        for tau, predicted in zip(self.quantiles_, predictions.reshape(len(actual), -1).T):
            loss = check_loss(actual - predicted, weights, tau)
            baseline = check_loss(actual - weighted_quantile(actual, weights, tau), weights, tau)
            scores.append(1 - loss / baseline if baseline else float(loss == 0))
        return float(np.mean(scores))

    def conf_int(self, level: float = 0.95) -> Floats:
        """Return confidence intervals for ``coef_``, from Student's t with ``df_`` degrees.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        ndarray
            The shape of ``coef_``, with a last axis for the lower and upper ends.
        """
        self._require_covariance("conf_int")
        check.check_level(level)
        return interval(self.coef_, self.stderr_, self.df_, level)

    def _title(self) -> str:
        raise NotImplementedError

    def _facts(self) -> dict[str, str]:
        intercepts = ", ".join(f"{value:.5g}" for value in self._stacked(self.intercept_))
        facts = {"Rows": f"{self.n_samples_:,}", "Groups": f"{len(self.groups_):,}"}
        return {**facts, "Standard errors": self._cov_label_, "Intercept": intercepts}

    def summary(self, level: float = 0.95) -> Summary:
        """Return the regression table.

        Parameters
        ----------
        level : float, default=0.95
            The level of the confidence intervals.

        Returns
        -------
        Summary
            It prints as text, and has ``to_frame``, ``to_latex``, ``to_html`` and ``to_markdown``.
        """
        check_is_fitted(self)
        check.check_level(level)
        names = [self.quantiles_, self.coef_names_]
        index = pd.MultiIndex.from_product(names, names=["quantile", "feature"])
        estimates = (self.coef_.ravel(), self.stderr_.ravel(), self.df_.ravel())
        return coefficient_table(
            index, *estimates, level, self._title(), self._facts(), self._summary_notes()
        )
