"""The training data as every estimator and test sees it: complete, and sorted by group and time."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._typing import Bools, Floats, Ints
from .ids import Ids, show
from .table import Table
from .time_labels import NotTimes
from .timeline import order_error, time_ticks


@dataclass(frozen=True)
class Panel:
    """Validated rows. Nothing may write to these arrays.

    Attributes
    ----------
    x, y, weights
        Features (k, n), response and positive weights, which are all 1 unless ``weighted``.
    offsets, groups
        Group ``g``, labelled ``groups[g]``, is rows ``offsets[g]:offsets[g + 1]``. Without ids,
        ``has_groups`` is false and there is one group.
    periods, times, ranking
        Each row's position in the labels ``times``, which are in time order unless ``disorder``
        says why they cannot be; and the categories, if time was an ordered categorical. Without
        time ids ``times`` is None, and ``periods`` is None or, if incomplete rows were dropped,
        each row's original place in its group.
    rows
        Each row's position in the user's input, or None if nothing moved.
    """

    x: Floats
    y: Floats
    weights: Floats
    weighted: bool
    names: list[str]
    offsets: Ints
    groups: np.ndarray
    has_groups: bool
    periods: Ints | None
    times: np.ndarray | None
    ranking: np.ndarray | None
    disorder: tuple[str, str] | None
    rows: Ints | None

    @property
    def n_rows(self) -> int:
        return len(self.y)

    @property
    def n_groups(self) -> int:
        return len(self.groups)

    @property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @property
    def group_codes(self) -> Ints:
        return np.repeat(np.arange(self.n_groups), self.sizes)

    @property
    def counts_rows(self) -> bool:
        """Whether the weights are whole numbers, and so stand for repeated rows."""
        return not self.weighted or bool((self.weights == np.rint(self.weights)).all())

    @property
    def n_observations(self) -> float:
        """The number of rows, counting the copies that whole-number weights stand for."""
        return float(self.weights.sum() if self.weighted and self.counts_rows else self.n_rows)

    def state(self) -> dict[str, Any]:
        """Return plain values for storage, from which ``Panel(**state)`` rebuilds the panel."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def as_table(self) -> Table:
        """Return the rows as if they were to be predicted."""
        groups = Ids(self.group_codes, self.groups, "the group ids") if self.has_groups else None
        time = None
        if self.times is not None and self.periods is not None:
            time = Ids(self.periods, self.times, "the time ids", self.ranking)
        return Table(self.x, self.names, groups, time, self.y, self.weights)

    def require_several_rows(self, advice: str) -> None:
        """Raise if no group has more than one row."""
        if self.n_rows == self.n_groups:
            raise ValueError(
                "Every group has one row (1 sample a group), so nothing tells a group's effect "
                f"from the effects of its features. {advice}"
            )

    def require_time(self, purpose: str) -> Ints:
        """Return each row's period, or explain that ``purpose`` needs time ids."""
        if self.times is None or self.periods is None:
            raise ValueError(f"{purpose} needs time ids: set time_col, or pass time= to fit.")
        return self.periods

    def require_order(self, purpose: str) -> None:
        """Raise unless each group's rows are known to be in time order."""
        if self.disorder is not None:
            raise order_error(*self.disorder, purpose)

    def ticks(self, purpose: str) -> Ints:
        """Return each row's time as a count of periods, so that lag ``j`` is ``j`` ticks earlier.

        Raises if the periods have no order, or if a group has a period twice.
        """
        self.require_order(purpose)
        if self.periods is None:
            return np.arange(self.n_rows) - np.repeat(self.offsets[:-1], self.sizes)
        if self.times is None:
            return self.periods
        self.require_distinct(purpose)
        return time_ticks(self.times, self.ranking)[self.periods]

    def require_distinct(self, purpose: str) -> None:
        """Raise if a group has a period twice."""
        if self.times is None or self.periods is None:
            return
        repeats = np.flatnonzero(~self.starts_period())
        if len(repeats):
            row = repeats[0]
            group = self.groups[np.searchsorted(self.offsets, row, side="right") - 1]
            where = f"group {show(group)} has" if self.has_groups else "with no group ids, there is"
            raise ValueError(
                f"{purpose} needs one row a group and period, but {where} more than one row for "
                f"period {show(self.times[self.periods[row]])} ({len(repeats)} repeated in all)."
            )

    def starts_period(self) -> Bools:
        """Mark each group's first row of a period. Without time ids, a copy of a row is not new."""
        starts = np.ones(self.n_rows, dtype=bool)
        if self.times is not None and self.periods is not None:
            starts[1:] = self.periods[1:] != self.periods[:-1]
        else:
            same = np.flatnonzero(self.y[1:] == self.y[:-1])
            starts[same + 1] = (self.x[:, same] != self.x[:, same + 1]).any(axis=0)
        starts[self.offsets[:-1]] = True
        return starts

    def halves(self, purpose: str) -> tuple[Bools, Bools]:
        """Mark the earlier and the later half of each group. An odd middle period is in both."""
        self.require_order(purpose)
        counted = np.cumsum(self.starts_period())
        before = counted[self.offsets[:-1]] - 1
        n_periods = counted[self.offsets[1:] - 1] - before
        first = counted <= np.repeat(before + (n_periods + 1) // 2, self.sizes)
        return first, counted > np.repeat(before + n_periods // 2, self.sizes)

    def take(self, keep: Bools) -> "Panel":
        """Return some rows, without the groups that they leave empty. ``times`` stays whole."""
        rows = np.flatnonzero(keep)
        sizes = np.diff(np.searchsorted(rows, self.offsets))
        return replace(
            self,
            x=self.x.take(rows, axis=1),
            y=self.y[rows],
            weights=self.weights[rows],
            offsets=np.append(0, np.cumsum(sizes[sizes > 0])),
            groups=self.groups[sizes > 0],
            periods=None if self.periods is None else self.periods[rows],
            rows=rows if self.rows is None else self.rows[rows],
        )


def build_panel(table: Table, missing: str) -> Panel:
    """Drop the rows that are incomplete or have no weight, and sort the others."""
    assert table.y is not None
    x, y, weights, groups, time = table.x, table.y, table.weights, table.groups, table.time
    incomplete = table.incomplete(missing)
    keep = None if incomplete is None else ~incomplete
    if weights is not None and not weights.all():
        if not weights.any():
            raise ValueError("All sample weights are zero: at least one must be non-zero.")
        keep = weights != 0 if keep is None else keep & (weights != 0)
    rows = periods = None
    if keep is not None:
        rows = np.flatnonzero(keep)
        if not len(rows):
            raise ValueError("No rows are left once those with missing values are dropped.")
        if time is None and incomplete is not None:
            periods = _places(table)[rows]
        groups, time = (None if ids is None else ids.take(rows) for ids in (groups, time))
    n = len(y) if rows is None else len(rows)

    times = disorder = None
    key = None if groups is None else groups.codes
    if time is not None:
        periods, times, disorder = _in_time_order(time)
        key = periods if key is None else key * len(times) + periods
    order = None
    if key is not None and not (key[1:] > key[:-1] if time else key[1:] >= key[:-1]).all():
        order = _sort(key)
        if time is not None and (np.diff(key[order]) == 0).any():
            # Rows that share a group and a period are ordered by their values.
            values = [*x, y] if weights is None else [weights, *x, y]
            order = np.lexsort([*(v if rows is None else v[rows] for v in values), key])
        rows = order if rows is None else rows[order]
        periods = None if periods is None else periods[order]
    if rows is not None:
        x, y = x.take(rows, axis=1), y[rows]
        weights = None if weights is None else weights[rows]

    for name, column in zip([*(f"column {name!r}" for name in table.names), "y"], [*x, y]):
        _check_size(column, name)

    if groups is None:
        offsets = np.array([0, n])
    else:
        codes = groups.codes if order is None else groups.codes[order]
        offsets = np.searchsorted(codes, np.arange(len(groups.labels) + 1))
    return Panel(
        x=x,
        y=y,
        weights=np.ones(n) if weights is None else weights,
        weighted=weights is not None and bool((weights != 1).any()),
        names=table.names,
        offsets=offsets,
        groups=np.zeros(1, dtype=np.int64) if groups is None else groups.labels,
        has_groups=groups is not None,
        periods=periods,
        times=times,
        ranking=None if time is None else time.ranking,
        disorder=disorder,
        rows=rows,
    )


def _check_size(column: Floats, what: str) -> None:
    size = max(column.max(), -column.min())
    if size and not 1e-100 < size < 1e100:
        raise ValueError(
            f"The values in {what} reach {size:.3g}, and their squares cannot be represented. "
            "Rescale them to a size between 1e-100 and 1e100."
        )


def _sort(key: Ints) -> Ints:
    """Return the stable order of non-negative keys, by the much faster sort of plain integers."""
    bits = len(key).bit_length()
    if int(key.max()).bit_length() + bits > 62:
        return np.argsort(key, kind="stable")
    packed = (key << bits) | np.arange(len(key))
    packed.sort()
    return packed & ((1 << bits) - 1)


def _in_time_order(time: Ids) -> tuple[Ints, np.ndarray, tuple[str, str] | None]:
    if time.labels.dtype.kind in "iufmM" and time.ranking is None:
        return time.codes, time.labels, None
    try:
        order = np.argsort(time_ticks(time.labels, time.ranking))
    except NotTimes as reason:
        return time.codes, time.labels, (time.what, str(reason))
    return np.argsort(order)[time.codes], time.labels[order], None


def _places(table: Table) -> Ints:
    """Number the rows within each group, so that an incomplete row leaves a gap behind."""
    codes = np.zeros(table.n_rows, dtype=np.int64) if table.groups is None else table.groups.codes
    order = np.argsort(codes, kind="stable")
    counted = np.ones(len(codes), bool) if table.weights is None else table.weights != 0
    running = np.cumsum(counted[order]) - counted[order]
    places = np.empty(len(codes), dtype=np.int64)
    places[order] = running - running[np.searchsorted(codes[order], codes[order])]
    return places
