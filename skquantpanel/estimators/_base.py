"""What every estimator shares: reading input, all-or-nothing fitting, ids and storage."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Self

import numpy as np
from sklearn import get_config
from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from .._inference.resampling import count_threads
from .._panel import Panel, Table, build_panel, read_table
from .._panel import parameters as check
from .._panel.ids import Ids, show_some
from .._storage import Versioned
from .._typing import Bools, Data, Floats, Ints
from .._warn import warn
from ..exceptions import DroppedFeaturesWarning, ExtremeQuantileWarning, NoGroupsWarning

HOW_TO_PASS_IDS = (
    "Keep the ids in X and name their column in {column}, which works in every scikit-learn tool; "
    "or pass {argument}= to fit, predict and score (cross-validation and searches do not hand it "
    "on to predict)."
)
_IDS = {"groups": True, "time": True}


class PanelEstimator(RegressorMixin, Versioned):
    """Base class. A subclass supplies ``_fit_panel`` and ``_predict_table``.

    Fitted attributes, private ones too, end in an underscore. They are plain: arrays, numbers,
    strings and containers of them.
    """

    __metadata_request__fit = _IDS
    __metadata_request__predict = _IDS
    __metadata_request__score = _IDS

    group_col: str | int | None
    time_col: str | int | None
    missing: str
    n_jobs: int | None
    verbose: int
    random_state: Any
    store_data: bool
    quantiles_: Floats
    cov_type_: str | None

    def fit(
        self,
        X: Data,
        y: Data,
        groups: Data = None,
        *,
        time: Data = None,
        sample_weight: Data = None,
    ) -> Self:
        """Fit the model. If that fails, the estimator stays as it was.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_columns)
            The features, and the id columns named in ``group_col`` and ``time_col``.
        y : array-like of shape (n_samples,)
            The response.
        groups, time : array-like of shape (n_samples,), optional
            Each row's group and period, if they are not in X. Without time ids, the order of a
            group's rows is its time order.
        sample_weight : array-like of shape (n_samples,), optional
            Weights. A whole number stands for that many copies of the row.

        Returns
        -------
        self
            The fitted estimator.
        """
        with self._drafting() as draft:
            draft._fit_input(X, y, groups, time, sample_weight)
        return self

    def predict(self, X: Data, groups: Data = None, *, time: Data = None) -> Floats:
        """Predict the response.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_columns)
            The same columns as in `fit`.
        groups, time : array-like of shape (n_samples,), optional
            The ids, if they are not in X.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_outputs)
            One column for each quantile, if there are several. With ``missing="drop"``, rows with
            a missing value get NaN.
        """
        check_is_fitted(self)
        return self._predict_rows(self._read(X, None, groups, time, None, reset=False))

    @contextmanager
    def _drafting(self, keep_state: bool = False) -> Iterator[Self]:
        """Yield a copy to fit, whose state replaces this one's only if nothing is raised."""
        draft = object.__new__(type(self))
        draft.__dict__.update({k: v for k, v in vars(self).items() if keep_state or k[-1] != "_"})
        draft._check_parameters()
        yield draft
        self.__dict__ = draft.__dict__

    def _check_parameters(self) -> None:
        check.check_choice("missing", self.missing, ("raise", "drop"))
        check.check_flag("store_data", self.store_data)
        check.check_n_jobs(self.n_jobs)
        check.check_random_state(self.random_state)
        if not isinstance(self.verbose, bool):
            check.check_integer("verbose", self.verbose, 0)

    def _read(
        self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data, *, reset: bool
    ) -> Table:
        ids = {"group_col": self.group_col, "time_col": self.time_col}
        table = read_table(X, y, **ids, groups=groups, time=time, sample_weight=sample_weight)
        validate_data(self, X, reset=reset, skip_check_array=True)
        return table

    def _require_y(self, y: Data) -> None:
        if y is None:
            name = type(self).__name__
            raise ValueError(f"{name} requires y to be passed, but the target y is None.")

    def _fit_input(self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data) -> None:
        panel = self._read_training(X, y, groups, time, sample_weight)
        self._describe(panel)
        self._fit_panel(panel)

    def _read_training(
        self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data
    ) -> Panel:
        self._require_y(y)
        panel = build_panel(self._read(X, y, groups, time, sample_weight, reset=True), self.missing)
        if not panel.has_groups and self._expects_groups():
            warn(
                "No group ids were given, so all rows are fitted as one group. "
                + HOW_TO_PASS_IDS.format(column="group_col", argument="groups"),
                NoGroupsWarning,
            )
        return panel

    def _describe(self, panel: Panel) -> None:
        """Store what every fitted estimator knows about its training data."""
        self.groups_ = panel.groups.copy()
        self.coef_names_ = np.array(panel.names, dtype=object)
        self.dropped_features_ = self.coef_names_[:0]
        self.dropped_groups_ = panel.groups[:0].copy()
        self.n_samples_ = panel.n_rows
        self._has_groups_ = panel.has_groups
        self._data_ = panel.state() if self.store_data else None
        self._notes_: list[str] = []

    def _expects_groups(self) -> bool:
        return True

    def _fit_panel(self, panel: Panel) -> None:
        raise NotImplementedError

    def _ids_needed(self) -> tuple[bool, bool]:
        """Say whether a prediction depends on the row's group, and on its period."""
        return self._has_groups_, False

    def _require_ids(self, table: Table) -> tuple[bool, bool]:
        needed = self._ids_needed()
        names = (("group", "group_col", "groups"), ("time", "time_col", "time"))
        for need, ids, (kind, column, argument) in zip(needed, (table.groups, table.time), names):
            if need and ids is None:
                raise ValueError(
                    f"This model was fitted with {kind} ids and cannot predict without them. "
                    + HOW_TO_PASS_IDS.format(column=column, argument=argument)
                )
        return needed

    def _predict_rows(self, table: Table) -> Floats:
        needed = self._require_ids(table)
        incomplete = table.incomplete(self.missing, needed)
        if incomplete is None:
            return self._predict_table(table)
        complete = self._predict_table(table.take(~incomplete, needed))
        predictions = np.full((table.n_rows, *complete.shape[1:]), np.nan)
        predictions[~incomplete] = complete
        return predictions

    def _fitted_values(self, table: Table) -> Floats:
        """Return the fit of each equation (Q, n) that the model's residuals are measured from."""
        raise NotImplementedError

    def _predict_table(self, table: Table) -> Floats:
        raise NotImplementedError

    def _scored_rows(
        self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data
    ) -> tuple[Floats, Floats, Floats | None]:
        """Return the response, the predictions and the weights of the rows that can be scored."""
        check_is_fitted(self)
        self._require_y(y)
        if get_config()["enable_metadata_routing"]:
            # scikit-learn 1.6 routes to score by the class's requests, not by this instance's.
            groups, time = self._ids_not_in_x(groups, time)
        table = self._read(X, y, groups, time, sample_weight, reset=False)
        predictions = self._predict_rows(table)
        assert table.y is not None
        keep = ~np.isnan(predictions.reshape(table.n_rows, -1)[:, 0])
        if not keep.any():
            raise ValueError(
                "No rows are left to score once those with missing values are dropped."
            )
        return (
            table.y[keep],
            predictions[keep],
            None if table.weights is None else table.weights[keep],
        )

    def _ids_not_in_x(self, groups: Data, time: Data) -> tuple[Data, Data]:
        """Drop the ids that were routed for a splitter's sake, if X holds this model's own."""
        return groups if self.group_col is None else None, time if self.time_col is None else None

    def _forecasts(
        self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data
    ) -> tuple[Floats, Floats, Floats | None]:
        """As `_scored_rows`, with a column of predictions for each of ``quantiles_``."""
        actual, predictions, weights = self._scored_rows(X, y, groups, time, sample_weight)
        return actual, predictions.reshape(len(actual), -1), weights

    def _find_groups(self, ids: Ids, unseen_groups: str = "pool") -> Ints:
        """Return each row's position in ``groups_``, or -1 for a new group if those are pooled."""
        found = ids.find_in(self.groups_)
        if unseen_groups == "raise" and (found < 0).any():
            raise ValueError(
                f"These groups were not seen in training: {show_some(ids.labels[found < 0])}. Set "
                "unseen_groups='pool' to predict them with effect 0."
            )
        return found[ids.codes]

    def _report_dropped(self, kept: Bools, why: str) -> None:
        self.dropped_features_ = self.coef_names_[~kept]
        if not kept.all():
            warn(
                f"Left out {show_some(self.dropped_features_, 20)}: {why}. Such a column gets "
                "coefficient 0 and no standard error, and is listed in dropped_features_.",
                DroppedFeaturesWarning,
            )

    def _warn_if_extreme(self, n_rows: float, needed: float, where: str) -> bool:
        beyond = n_rows * np.minimum(self.quantiles_, 1 - self.quantiles_)
        extreme = self.quantiles_[beyond < needed - 1e-9].round(6)
        if len(extreme):
            warn(
                f"Quantile {show_some(extreme)} is too extreme for {n_rows:.0f} rows {where}: "
                f"fewer than {needed:g} lie beyond it, so estimates and standard errors are "
                "unreliable. Use more rows, or a quantile nearer the median.",
                ExtremeQuantileWarning,
            )
        return bool(len(extreme))

    @property
    def _single(self) -> bool:
        """Whether public attributes lack their leading axis, of quantiles or of assets."""
        raise NotImplementedError

    def _public(self, values: Floats) -> Any:
        """Drop the leading axis, if the model is a single equation."""
        if not self._single:
            return values
        return float(values[0]) if values.ndim == 1 else values[0]

    def _stacked(self, values: Any) -> Floats:
        """Undo `_public`."""
        return np.asarray(values)[None] if self._single else values

    def _require_covariance(self, purpose: str) -> None:
        check_is_fitted(self)
        if self.cov_type_ is None:
            raise ValueError(f"{purpose} needs standard errors, but cov_type=None skipped them.")

    def _summary_notes(self) -> list[str]:
        notes = list(self._notes_)
        for kind, dropped in (
            ("Features", self.dropped_features_),
            ("Groups", self.dropped_groups_),
        ):
            if len(dropped):
                notes.append(f"{kind} left out: {show_some(dropped)}.")
        return notes

    def _panel_of(
        self, X: Data, y: Data, groups: Data, time: Data, sample_weight: Data = None
    ) -> Panel:
        """Read other rows than the training ones."""
        table = self._read(X, y, groups, time, sample_weight, reset=False)
        self._require_ids(table)
        return build_panel(table, self.missing)

    def _training_panel(self, purpose: str) -> Panel:
        """Return the training rows, for the tests and displays that need them."""
        check_is_fitted(self)
        if self._data_ is None:
            raise ValueError(
                f"{purpose} needs the training rows, which this model does not hold. Fit it in "
                "memory with store_data=True."
            )
        return Panel(**self._data_)

    def _net_of_periods(self, purpose: str, quantiles: list[float | None]) -> list[Panel]:
        """Return the training rows less any period effects, by quantile (None is the mean)."""
        return [self._training_panel(purpose)] * len(quantiles)

    @property
    def _threads(self) -> int:
        return count_threads(self.n_jobs)

    def get_metadata_routing(self) -> Any:
        """Return the metadata that the methods ask for: the ids, unless X holds them.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
            The routing information.
        """
        request = copy.deepcopy(super().get_metadata_routing())
        for name, column in (("groups", self.group_col), ("time", self.time_col)):
            for method in ("fit", "partial_fit", "predict", "score"):
                if column is not None and getattr(request, method).requests.get(name) is True:
                    getattr(request, method).add_request(param=name, alias=False)
        return request

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.missing == "drop"
        return tags
