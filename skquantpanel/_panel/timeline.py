"""The order of periods, and the gaps between them."""

import numpy as np
import pandas as pd

from .._typing import Ints
from .ids import Ids, label_kind, show
from .time_labels import NotTimes, parse_times

#: Business days that a market may be shut without leaving a gap in its daily data.
LONGEST_HOLIDAY = 4


def time_ticks(labels: np.ndarray, ranking: np.ndarray | None = None) -> Ints:
    """Number distinct labels in time order, leaving out a number for each period that is missing.

    The period is the least, or else the usual, distance between neighbours, in months where the
    dates are monthly. Times with no usual distance count as consecutive. Raises `NotTimes` if there
    is no order.
    """
    times = _sortable(labels, ranking)
    order = np.argsort(times, kind="stable")
    times = times[order]
    same = np.flatnonzero(times[1:] == times[:-1])
    if len(same):
        first, second = labels[order[same[0] : same[0] + 2]]
        raise NotTimes(f"{show(first)} and {show(second)} name the same time")
    ticks = np.zeros(len(labels), dtype=np.int64)
    if len(labels) > 1:
        ticks[order[1:]] = np.cumsum(_strides(_as_dates(times)))
    return ticks


def order_error(what: str, reason: object, purpose: str) -> ValueError:
    """Return the error for time labels that have no order where one is needed."""
    return ValueError(
        f"{purpose} needs the periods in order, but in {what}, {reason}. Convert the labels to "
        "dates, as with pandas.to_datetime(..., format=...), to numbers or to an ordered "
        "categorical."
    )


def ordered_ticks(ids: Ids, purpose: str) -> Ints:
    """Return the tick of each of the labels, or explain why ``purpose`` cannot be served."""
    try:
        return time_ticks(ids.labels, ids.ranking)
    except NotTimes as reason:
        raise order_error(ids.what, reason, purpose) from None


def joint_ticks(
    known: np.ndarray, ranking: np.ndarray | None, ids: Ids, purpose: str
) -> tuple[Ints, Ints]:
    """Put the periods ``known`` from training and those of new rows on one timeline."""
    found = ids.find_in(known)
    new = found < 0
    labels = np.asarray(pd.Index(known).append(pd.Index(ids.labels[new]))) if new.any() else known
    ranking = ranking if ids.ranking is None or ranking is None else ids.ranking
    ticks = ordered_ticks(Ids(ids.codes, labels, ids.what, ranking), purpose)
    found[new] = len(known) + np.arange(new.sum())
    return ticks[: len(known)], ticks[found]


def _sortable(labels: np.ndarray, ranking: np.ndarray | None) -> np.ndarray:
    if ranking is not None:
        ranks = pd.Index(ranking).get_indexer(pd.Index(labels))
        if (ranks < 0).any():
            raise NotTimes(f"{show(labels[np.argmin(ranks)])} is not among the ordered categories")
        try:
            times = _sortable(labels, None)
        except NotTimes:
            return ranks
        # Categories that are times in their own order also show which periods are missing.
        return times if np.array_equal(np.argsort(times), np.argsort(ranks)) else ranks
    kind = label_kind(labels)
    if kind == "text" and isinstance(labels[0], str):
        return parse_times(list(labels))
    if kind.startswith("periods"):
        return np.asarray(pd.PeriodIndex(labels).to_timestamp())
    if kind == "dates with a time zone":
        dates = pd.to_datetime(labels, utc=True)
        local = dates.tz_convert(labels[0].tz).tz_localize(None)
        return np.asarray(local if local.is_normalized else dates.tz_localize(None))
    if kind == "numbers" and labels.dtype.kind not in "iu":
        return labels.astype(np.float64)
    if labels.dtype.kind in "iumM":
        return labels
    raise NotTimes(f"{show(labels[0])} is not a time")


def _as_dates(times: np.ndarray) -> np.ndarray:
    """Read sorted numbers such as 200112 or 20011231 as the dates that they spell, if all do."""
    if times.dtype.kind in "mM" or not 17001 <= times[0] <= times[-1] <= 22991231:
        return times
    numbers = times.astype(np.int64)
    if (numbers != times).any():
        return times
    for per_year, n_parts, per_part in ((10, 4, 1), (100, 12, 1), (10_000, 12, 100)):
        years, rest = np.divmod(numbers, per_year)
        parts, days = np.divmod(rest, per_part) if per_part > 1 else (rest, np.ones_like(rest))
        if years[0] >= 1700 and years[-1] < 2300 and 1 <= parts.min() <= parts.max() <= n_parts:
            months = ((years - 1970) * 12 + (parts - 1) * 12 // n_parts).astype("datetime64[M]")
            dates = months.astype("datetime64[D]") + (days - 1)
            if (dates.astype("datetime64[M]") == months).all():
                return dates
    return times


def _strides(times: np.ndarray) -> Ints:
    """Count the periods from each sorted time to the next."""
    if times.dtype.kind == "M":
        months, days = times.astype("datetime64[M]"), times.astype("datetime64[D]")
        shortest = np.diff(days).astype(np.int64).min()
        if shortest >= 25 and np.diff(months).astype(np.int64).min() > 0:
            times = months
        elif shortest == 1 and np.is_busday(days).all():
            strides = np.busday_count(days[:-1], days[1:])
            return np.where(strides <= LONGEST_HOLIDAY + 1, 1, strides)
        elif shortest >= 1:
            times = days
    distances = np.diff(times).astype(np.float64)
    if times.dtype.kind in "iuf" or times.dtype == "datetime64[M]":
        # Counts and months have gaps wherever they skip their least step, however often they do.
        lone = len(distances) == 1 and times.dtype.kind != "M" and distances[0] % 1 == 0
        multiples = np.minimum(distances / (1 if lone else distances.min()), 1e9)
        if np.allclose(multiples, np.rint(multiples), rtol=0, atol=1e-6):
            return np.rint(multiples).astype(np.int64)
    usual = np.sort(distances)[(len(distances) - 1) // 2]
    strides = np.rint(np.minimum(distances / usual, 1e9)).astype(np.int64)
    regular = np.mean(np.abs(distances / usual - 1) < 0.2) >= 0.5 and strides.min() >= 1
    return strides if regular else np.ones(len(distances), dtype=np.int64)
