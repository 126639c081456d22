"""Cross-validation that never trains on the future."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.model_selection import BaseCrossValidator

from ._panel import parameters as check
from ._panel.columns import split_columns
from ._panel.table import find_ids
from ._panel.timeline import ordered_ticks
from ._typing import Data, Ints

__all__ = ["PanelTimeSeriesSplit"]


class PanelTimeSeriesSplit(BaseCrossValidator):
    """Split a panel by period: every group's earlier rows train, and its later rows test.

    The periods are the distinct times in the data, and are split as scikit-learn's
    ``TimeSeriesSplit`` splits rows. The panel may be unbalanced and in any order.

    Parameters
    ----------
    n_splits : int, default=5
        The number of splits.
    time_col : str or int, optional
        The name or position of the column of X, or the name of the index level, that holds each
        row's period. Without it, pass ``time=`` to `split`, directly or by metadata routing.
    gap : int, default=0
        The number of periods left out between the training and the test periods.
    test_size : int, optional
        The number of periods in each test set. By default ``n_periods // (n_splits + 1)``.
    max_train_size : int, optional
        The most periods to train on, for a rolling window. By default the window expands.

    Examples
    --------
    >>> from skquantpanel.datasets import load_grunfeld
    >>> from skquantpanel.model_selection import PanelTimeSeriesSplit
    >>> df = load_grunfeld().frame
    >>> for train, test in PanelTimeSeriesSplit(2, time_col="year", gap=1).split(df):
    ...     print(df["year"].iloc[train].max(), df["year"].iloc[test].min())
    1941 1943
    1947 1949
    """

    __metadata_request__split = {"time": True}

    def __init__(
        self,
        n_splits: int = 5,
        *,
        time_col: str | int | None = None,
        gap: int = 0,
        test_size: int | None = None,
        max_train_size: int | None = None,
    ) -> None:
        self.n_splits = n_splits
        self.time_col = time_col
        self.gap = gap
        self.test_size = test_size
        self.max_train_size = max_train_size
        check.check_integer("n_splits", n_splits, 1)
        check.check_integer("gap", gap, 0)
        for name in ("test_size", "max_train_size"):
            if getattr(self, name) is not None:
                check.check_integer(name, getattr(self, name), 1)

    def get_n_splits(self, X: Data = None, y: Data = None, groups: Data = None, **ids: Any) -> int:
        """Return the number of splits.

        Parameters
        ----------
        X, y, groups, **ids
            Ignored.

        Returns
        -------
        int
            ``n_splits``.
        """
        return self.n_splits

    def split(
        self, X: Data, y: Data = None, groups: Data = None, *, time: Data = None
    ) -> Iterator[tuple[Ints, Ints]]:
        """Yield the positions of the training rows and of the test rows.

        Parameters
        ----------
        X : frame or array-like of shape (n_samples, n_columns)
            The data.
        y, groups
            Ignored: all groups are split at the same periods.
        time : array-like of shape (n_samples,), optional
            Each row's period. It is ignored if ``time_col`` is set.

        Yields
        ------
        train, test : ndarray
            Row positions.
        """
        periods = self._periods(X, time)
        n_periods = int(periods.max()) + 1
        size = self.test_size or n_periods // (self.n_splits + 1)
        first = n_periods - self.n_splits * size
        if size == 0 or first <= self.gap:
            raise ValueError(
                f"{n_periods} periods are too few for n_splits={self.n_splits}, gap={self.gap} and "
                f"{max(size, 1)} test period(s) each: none is left to train on. Use fewer splits, "
                "a smaller gap or a smaller test_size."
            )
        for start in range(first, n_periods, size):
            end = start - self.gap
            train = (periods < end) & (periods >= end - (self.max_train_size or end))
            yield (
                np.flatnonzero(train),
                np.flatnonzero((periods >= start) & (periods < start + size)),
            )

    def _periods(self, X: Data, time: Data) -> Ints:
        given = time if self.time_col is None else None
        ids = find_ids(split_columns(X), self.time_col, "time_col", given, "time")[0]
        if ids is None:
            raise ValueError(
                "PanelTimeSeriesSplit needs each row's period: name its column in time_col, or "
                "enable metadata routing and pass time=. The argument groups= is not read as time."
            )
        if not len(ids.codes):
            raise ValueError("X has no rows to split.")
        if n_missing := int((ids.codes < 0).sum()):
            raise ValueError(
                f"Found missing values (NaN) in {ids.what} ({n_missing} rows). Drop those rows: "
                "they belong to no period."
            )
        return np.argsort(np.argsort(ordered_ticks(ids, "PanelTimeSeriesSplit")))[ids.codes]
