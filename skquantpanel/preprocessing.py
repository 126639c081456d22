"""Features made from a panel's own past."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import narwhals as nw
import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ._panel import parameters as check
from ._panel.columns import Columns, split_columns, to_floats
from ._panel.ids import Ids, show
from ._panel.table import find_column, find_ids
from ._panel.timeline import joint_ticks, ordered_ticks
from ._storage import Versioned
from ._typing import Data, Floats, Ints

__all__ = ["PanelLags"]


@dataclass(frozen=True)
class _Rows:
    """The rows of X that have their ids, and the ``values`` (m, rows) of the lagged columns."""

    places: Ints
    groups: Ids
    time: Ids
    values: Floats
    lagged: list[int]


class PanelLags(TransformerMixin, Versioned):
    """Add each group's earlier values of some columns.

    Lag ``j`` is the value ``j`` periods earlier in the same group, and NaN if that period is
    missing: follow this step with ``missing="drop"``, or with an imputer. The last periods of the
    training data are remembered, so that the first rows after them get their lags. Row order, the
    index and all other columns are kept, and a frame stays a frame.

    Parameters
    ----------
    lags : int or sequence of int, default=1
        Every lag up to this one, or the lags listed.
    columns : str, int or list of them, optional
        The columns to lag. By default, all but the ids.
    group_col, time_col : str or int
        The name or position of the column of X, or the name of the index level, that holds each
        row's group or period. Without ``group_col`` the rows are one series. ``time_col`` is
        required, since new rows could not otherwise be told from old ones.
    keep_current : bool, default=True
        Whether the lagged columns themselves stay. To forecast from the response's past, put it in
        X, lag it and set this to False.

    Attributes
    ----------
    lags_ : ndarray
        The lags. The new columns are named as in ``sales_lag1``.
    n_features_in_, feature_names_in_
        The columns of X.

    Examples
    --------
    >>> import pandas as pd
    >>> from skquantpanel.preprocessing import PanelLags
    >>> past = pd.DataFrame({"firm": ["a", "b"], "year": [2020, 2020], "sales": [1.0, 2.0]})
    >>> new = pd.DataFrame({"firm": ["b", "c"], "year": [2021, 2021], "sales": [3.0, 4.0]})
    >>> PanelLags(group_col="firm", time_col="year").fit(past).transform(new)
      firm  year  sales  sales_lag1
    0    b  2021    3.0         2.0
    1    c  2021    4.0         NaN
    """

    def __init__(
        self,
        lags: int | Sequence[int] = 1,
        *,
        columns: Any = None,
        group_col: str | int | None = None,
        time_col: str | int | None = None,
        keep_current: bool = True,
    ) -> None:
        self.lags = lags
        self.columns = columns
        self.group_col = group_col
        self.time_col = time_col
        self.keep_current = keep_current

    def fit(self, X: Data, y: Data = None) -> Self:
        """Remember each group's last periods.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_columns)
            The data, with its ids.
        y : None
            Ignored.

        Returns
        -------
        self
            The fitted transformer.
        """
        lags, columns = self._checked_lags(), split_columns(X)
        rows = self._read(columns)
        if not len(rows.places):
            raise ValueError("X has no rows with both a group and a period.")
        names = [columns.name(j) for j in range(len(columns.values))]
        clashes = set(names) & {f"{names[j]}_lag{lag}" for j in rows.lagged for lag in lags}
        if clashes:
            raise ValueError(f"X already has a column named {min(clashes)!r}: rename or drop it.")
        ticks = ordered_ticks(rows.time, "PanelLags")[rows.time.codes]
        last = np.zeros(len(rows.groups.labels), dtype=np.int64)
        np.maximum.at(last, rows.groups.codes, ticks)
        tail = ticks > last[rows.groups.codes] - lags.max()

        validate_data(self, X, reset=True, skip_check_array=True)
        self.lags_, self._names_, self._lagged_ = lags, names, rows.lagged
        self._groups_, self._times_, self._ranking_ = (
            rows.groups.labels,
            rows.time.labels,
            rows.time.ranking,
        )
        self._tail_ = (rows.groups.codes[tail], rows.time.codes[tail], rows.values[:, tail])
        return self

    def transform(self, X: Data) -> Data:
        """Add the lags, from the rows of X and from the remembered ones.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_columns)
            The same columns as in `fit`.

        Returns
        -------
        frame or ndarray
            X, followed by the lags of each column in turn.
        """
        check_is_fitted(self)
        columns = split_columns(X)
        validate_data(self, X, reset=False, skip_check_array=True)
        rows = self._read(columns)
        lagged = np.full((len(self._lagged_), len(self.lags_), columns.n_rows), np.nan)
        if len(rows.places):
            lagged[:, :, rows.places] = self._look_back(rows)
        kept, added = self._kept(), np.concatenate(list(lagged))
        names = list(self.get_feature_names_out())
        new = dict(zip(names[len(kept) :], added))
        if isinstance(X, pd.DataFrame):
            return X.iloc[:, kept].set_axis(names[: len(kept)], axis=1).assign(**new)
        if columns.names is None:
            return np.column_stack([*(columns.values[j] for j in kept), *added])
        frame = nw.from_native(X, eager_only=True)
        series = (nw.new_series(name, v, backend=frame.implementation) for name, v in new.items())
        return frame.with_columns(*series).select(names).to_native()

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the output's columns.

        Parameters
        ----------
        input_features : array-like of str, optional
            The names of the input's columns, if X had none.

        Returns
        -------
        ndarray of str
            The names.
        """
        check_is_fitted(self)
        names = self._names_ if input_features is None else list(input_features)
        if len(names) != len(self._names_) or (
            hasattr(self, "feature_names_in_") and names != self._names_
        ):
            raise ValueError(
                f"input_features is not equal to the columns seen in fit, {self._names_}."
            )
        added = [f"{names[j]}_lag{lag}" for j in self._lagged_ for lag in self.lags_]
        return np.array([*(names[j] for j in self._kept()), *added], dtype=object)

    def _kept(self) -> list[int]:
        return [j for j in range(len(self._names_)) if self.keep_current or j not in self._lagged_]

    def _checked_lags(self) -> Ints:
        check.check_flag("keep_current", self.keep_current)
        listed = list(np.atleast_1d(np.asarray(self.lags, dtype=object)))
        for lag in listed:
            check.check_integer("lags, which look only back,", lag, 1)
        if not listed or len(set(listed)) < len(listed):
            raise ValueError(f"lags must list at least one lag, and none twice; got {self.lags!r}.")
        return (
            np.array(listed, dtype=np.int64) if np.ndim(self.lags) else np.arange(1, listed[0] + 1)
        )

    def _read(self, columns: Columns) -> _Rows:
        groups, group_at = find_ids(columns, self.group_col, "group_col")
        time, time_at = find_ids(columns, self.time_col, "time_col")
        if time is None:
            raise ValueError(
                "PanelLags needs time_col, the column or index level with each row's period."
            )
        groups = groups or Ids(np.zeros(columns.n_rows, dtype=np.int64), np.zeros(1), "the series")
        lagged = [j for j in range(len(columns.values)) if j not in (group_at, time_at)]
        if self.columns is not None:
            keys = [self.columns] if np.ndim(self.columns) == 0 else self.columns
            found = [find_column(columns, key, "columns") for key in keys]
            if not set(found) <= set(lagged) or len(set(found)) < len(found):
                raise ValueError(
                    f"columns must name features, each once, and no ids; got {self.columns!r}."
                )
            lagged = [j for j in found if j is not None]
        if not lagged:
            raise ValueError("PanelLags has no column to lag, besides the ids.")
        places = np.flatnonzero((groups.codes >= 0) & (time.codes >= 0))
        groups, time = groups.take(places), time.take(places)
        repeats = np.flatnonzero(
            pd.Index(groups.codes * len(time.labels) + time.codes).duplicated()
        )
        if len(repeats):
            group, period = (show(ids.labels[ids.codes[repeats[0]]]) for ids in (groups, time))
            who = "with no group_col, there is" if self.group_col is None else f"group {group} has"
            raise ValueError(
                f"PanelLags needs one row a group and period, but {who} more than one row for "
                f"period {period}."
            )
        values = [
            to_floats(columns.values[j], f"column {columns.name(j)!r}")[places] for j in lagged
        ]
        return _Rows(places, groups, time, np.array(values), lagged)

    def _look_back(self, rows: _Rows) -> Floats:
        """Return the lags (m, lags, rows). A row of X takes the place of a remembered one."""
        old_groups, old_periods, old_values = self._tail_
        known, ticks = joint_ticks(self._times_, self._ranking_, rows.time, "PanelLags")
        found = rows.groups.find_in(self._groups_)
        groups = np.where(found >= 0, found, len(self._groups_) + np.arange(len(found)))
        span = int(max(known.max(), ticks.max()) + self.lags_.max()) + 1
        keys = groups[rows.groups.codes] * span + ticks[rows.time.codes]
        all_keys = np.append(keys, old_groups * span + known[old_periods])
        distinct, first = np.unique(all_keys, return_index=True)
        wanted = keys - self.lags_[:, None]
        places = np.minimum(np.searchsorted(distinct, wanted), len(distinct) - 1)
        values = np.hstack([rows.values, old_values])[:, first[places]]
        return np.where(distinct[places] == wanted, values, np.nan)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
