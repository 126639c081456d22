"""Time labels written as text, read as numbers or dates, or refused."""

import re
from collections.abc import Callable
from datetime import date

import numpy as np
import pandas as pd

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    spelling: number
    for number, name in enumerate(_MONTHS.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_YEAR, _GAP, _NAME = r"(?P<year>\d{4})", r"[-/_:., ]*", r"(?P<part>[a-z]{3,9})"
_CLOCK = r"(?:[ t]+(?P<clock>\d{1,2}:\d\d(?::\d\d(?:\.\d{1,6})?)?(?: ?[ap]m)?))?"
_COUNTERS = "t|p|w|y|m|q|d|fy|day|week|month|quarter|year|period|wave|round|time|step|visit"

#: Spellings of a part of a year, with the number of such parts in one.
_PARTS = [
    (rf"(?:fy)?{_YEAR}{_GAP}q(?P<part>\d)", 4),
    (rf"q(?P<part>\d){_GAP}(?:fy)?{_YEAR}", 4),
    (rf"(?P<part>\d)q{_GAP}{_YEAR}", 4),
    (rf"{_YEAR}{_GAP}[hs](?P<part>\d)", 2),
    (rf"[hs](?P<part>\d){_GAP}{_YEAR}", 2),
    (rf"{_YEAR}(?:{_GAP}m|[-/_: ])(?P<part>\d\d?)", 12),
    (rf"(?P<part>\d\d?)[-/_ ]{_YEAR}", 12),
    (rf"{_NAME}{_GAP}{_YEAR}", 12),
    (rf"{_YEAR}{_GAP}{_NAME}", 12),
]
#: Spellings of a day. A set of labels that two of them can read is ambiguous.
_DAYS = [
    rf"{_YEAR}[-/.](?P<part>\d\d?)[-/.](?P<day>\d\d?){_CLOCK}",
    rf"(?P<day>\d\d?)[-/.](?P<part>\d\d?)[-/.]{_YEAR}{_CLOCK}",
    rf"(?P<part>\d\d?)[-/.](?P<day>\d\d?)[-/.]{_YEAR}{_CLOCK}",
    rf"(?P<day>\d\d?){_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}",
    rf"{_NAME}{_GAP}(?P<day>\d\d?)[-/., ]+{_YEAR}{_CLOCK}",
]


class NotTimes(ValueError):
    """The labels cannot be put in time order."""


def parse_times(labels: list[str]) -> np.ndarray:
    """Return numbers or ``datetime64`` values that sort as the labels do in time."""
    texts = [label.strip().lower() for label in labels]
    readers: list[Callable[[list[str]], np.ndarray | None]]
    readers = [_numbers, _fiscal_years, _parts_of_years, _weeks, _days, _zoned, _counters]
    for reader in readers:
        times = reader(texts)
        if times is not None:
            return times
    odd = next((label for label, text in zip(labels, texts) if not _readable(text, readers)), None)
    if odd is None:
        raise NotTimes(f"the labels, from {labels[0]!r} to {labels[-1]!r}, mix several formats")
    raise NotTimes(f"{odd!r} is not a time in a known format")


def _readable(text: str, readers: list[Callable[[list[str]], np.ndarray | None]]) -> bool:
    try:
        return any(reader([text]) is not None for reader in readers)
    except NotTimes:
        return True


def _match(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    """Match every text, or return nothing."""
    compiled = re.compile(pattern, re.ASCII)
    matches = []
    for text in texts:
        if (match := compiled.fullmatch(text)) is None:
            return []
        matches.append(match)
    return matches


def _part(match: re.Match[str]) -> int:
    text = match["part"]
    return int(text) if text.isdigit() else _MONTH_NUMBERS.get(text, 0)


def _numbers(texts: list[str]) -> np.ndarray | None:
    if _match(r"[-+]?\d{1,18}", texts):
        return np.array([int(text) for text in texts])
    if _match(r"\d{4}\.([1-9]|1[0-2])", texts) and len({len(text) for text in texts}) > 1:
        raise NotTimes(f"labels such as {texts[0]!r} may be decimal years, or years and months")
    if _match(r"[-+]?\d{1,15}(\.\d*)?", texts) and not _match(r"\d\d?\.\d{4}", texts):
        return np.array([float(text) for text in texts])
    return None


def _fiscal_years(texts: list[str]) -> np.ndarray | None:
    matches = _match(rf"{_YEAR}[-/](?P<end>\d\d|\d{{4}})", texts)
    if matches and all(str(int(m["year"]) + 1).endswith(m["end"]) for m in matches):
        return np.array([int(m["year"]) for m in matches])
    return None


def _parts_of_years(texts: list[str]) -> np.ndarray | None:
    for pattern, n_parts in _PARTS:
        matches = _match(pattern, texts)
        if matches and all(1 <= _part(m) <= n_parts for m in matches):
            months = [
                (int(m["year"]) - 1970) * 12 + (_part(m) - 1) * 12 // n_parts for m in matches
            ]
            return np.array(months).astype("datetime64[M]").astype("datetime64[s]")
    return None


def _weeks(texts: list[str]) -> np.ndarray | None:
    matches = _match(rf"{_YEAR}{_GAP}w(?P<part>\d\d?)", texts)
    try:
        mondays = [date.fromisocalendar(int(m["year"]), _part(m), 1) for m in matches]
    except ValueError:
        return None
    return np.array(mondays, dtype="datetime64[s]") if matches else None


def _days(texts: list[str]) -> np.ndarray | None:
    readings = []
    for pattern in _DAYS:
        matches = _match(pattern, texts)
        try:
            days = [date(int(m["year"]), _part(m), int(m["day"])) for m in matches]
            clocks = [_time_of_day(m["clock"]) for m in matches]
        except ValueError:
            continue
        if matches:
            readings.append(np.array(days, "datetime64[us]") + np.array(clocks, "timedelta64[us]"))
    if len(readings) > 1 and not np.array_equal(*readings):
        example = texts[int(np.argmax(readings[0] != readings[1]))]
        raise NotTimes(f"{example!r} is ambiguous: either the day or the month may come first")
    return readings[0] if readings else None


def _time_of_day(clock: str | None) -> np.timedelta64:
    if clock is None:
        return np.timedelta64(0, "us")
    return (pd.Timestamp(f"2000-01-01 {clock}") - pd.Timestamp("2000-01-01")).to_timedelta64()


def _zoned(texts: list[str]) -> np.ndarray | None:
    if not _match(r"\d{4}-\d\d-\d\d[ t]\d\d:\d\d(:\d\d(\.\d+)?)?(z|[-+]\d\d:?\d\d)", texts):
        return None
    try:
        times = pd.to_datetime([text.upper() for text in texts], format="ISO8601", utc=True)
    except ValueError:
        return None
    return np.asarray(times.tz_localize(None))


def _counters(texts: list[str]) -> np.ndarray | None:
    matches = _match(rf"(?P<word>{_COUNTERS})[_ ]?(?P<part>\d{{1,18}})", texts)
    if len({m["word"] for m in matches}) != 1:
        return None
    return np.array([_part(m) for m in matches])
