"""Find the tables in a factor file's text, and check that none is damaged.

A line that starts with a date is a row. The last line before a run of rows is its header, and
the lines just above the header are its title.
"""

import csv
import re
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import pandas as pd

from ._factor_dates import frequency_name, looks_like_date, to_index
from ._factor_numbers import is_number, to_floats
from ._factor_text import FactorFileError

_DELIMITERS = ",;\t|"
_MAX_LINE_LENGTH = 100_000
# Headers that spread the date over several columns, and how to join those cells.
_DATE_COLUMNS = {
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "month"): "{}-{}",
    ("year", "quarter"): "{}Q{}",
}
_FOOTNOTE = re.compile(r"copyright|\(c\)|©|source|note|# ", re.IGNORECASE)
_REPAIR = "repair the line, or download the file again"


class _Line(NamedTuple):
    number: int
    text: str


@dataclass(frozen=True)
class Table:
    """A table whose layout and dates are checked, and whose values are read on demand."""

    title: str
    names: list[str]
    index: pd.Index
    rows: list[_Line]
    first_value: int
    delimiter: str

    @property
    def label(self) -> str:
        """The title followed by the frequency, which identifies a table that has no title."""
        return f"{self.title} ({frequency_name(self.index)})".strip()

    def to_frame(self) -> pd.DataFrame:
        """Read the values, in date order."""
        columns = slice(self.first_value, self.first_value + len(self.names))
        cells = [_cells(row.text, self.delimiter)[columns] for row in self.rows]
        values = to_floats(cells, [row.number for row in self.rows], self.names, self.delimiter)
        return pd.DataFrame(values, index=self.index, columns=self.names).sort_index()


def find_tables(text: str) -> list[Table]:
    """Split the text into its tables, of which there is at least one."""
    lines = [_Line(number, line) for number, line in enumerate(text.split("\n"), 1)]
    for line in lines:
        if len(line.text) > _MAX_LINE_LENGTH:
            raise FactorFileError(f"line {line.number} is too long for a factor file; {_REPAIR}.")
    delimiter = _find_delimiter(lines)
    blank = re.compile(rf'[\s"{delimiter}]*')
    filled = [line for line in lines if not blank.fullmatch(line.text)]

    tables: list[Table] = []
    prose: list[_Line] = []
    for is_row, run in groupby(filled, lambda x: looks_like_date(_cells(x.text, delimiter)[0])):
        if not is_row:
            prose = list(run)
            continue
        table = _make_table(prose, list(run), delimiter)
        if tables:
            _check_boundary(tables[-1], prose, table)
        tables.append(table)
        prose = []
    _check_ending(tables[-1], prose, last_line=lines[-1])
    return tables


def _cells(text: str, delimiter: str) -> list[str]:
    if '"' in text:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = text.split(delimiter)
    return [cell.strip() for cell in cells]


def _filled_cells(text: str, delimiter: str) -> list[str]:
    """Split a line and drop its trailing empty cells."""
    cells = _cells(text, delimiter)
    while len(cells) > 1 and not cells[-1]:
        cells.pop()
    return cells


def _find_delimiter(lines: list[_Line]) -> str:
    """Pick the delimiter that most often sets a date apart from what follows it."""
    votes = dict.fromkeys(_DELIMITERS, 0)
    for line in lines:
        for delimiter in _DELIMITERS:
            cells = _cells(line.text, delimiter)
            votes[delimiter] += len(cells) > 1 and looks_like_date(cells[0])
        if max(votes.values()) >= 50:
            break
    if not any(votes.values()):
        raise FactorFileError(
            "no table found: no line holds a date followed by values, separated by commas, "
            "semicolons or tabs. Use the CSV version of the file, with the dates in the first "
            "column; if it is one, it may be truncated."
        )
    # A tie goes against the comma, which may be a decimal mark.
    return max(reversed(_DELIMITERS), key=votes.__getitem__)


def _make_table(prose: list[_Line], rows: list[_Line], delimiter: str) -> Table:
    if not prose:
        raise FactorFileError(
            f"line {rows[0].number}: the table has no header; add a line of column names above it."
        )
    if re.fullmatch(r"\d{1,3}[.,]\d+", first := _cells(rows[0].text, delimiter)[0]):
        raise FactorFileError(
            f"line {rows[0].number} starts with the number {first!r}, not a date; put the dates "
            "in the first column, with no thousands separators."
        )
    title = _title(prose, delimiter)
    header = _filled_cells(prose[-1].text, delimiter)
    lowered = tuple(name.lower() for name in header)
    first_value, date_format = next(
        ((len(key), form) for key, form in _DATE_COLUMNS.items() if lowered[: len(key)] == key),
        (1, "{}"),
    )
    names = [" ".join(name.split()) for name in header[first_value:]]
    _check_names(names, prose[-1], rows[0])

    dates = []
    for row in rows:
        cells = _cells(row.text, delimiter)
        if len(cells) < len(header) or any(cells[len(header) :]):
            cause = (
                "the row or the file is truncated"
                if len(cells) < len(header)
                else "a column has no name, or a number was split at a comma"
            )
            raise FactorFileError(
                f"line {row.number} has {len(cells)} cells but the header on line "
                f"{prose[-1].number} has {len(header)}: perhaps {cause}; {_REPAIR}."
            )
        if first_value > 1:
            cells = [cell.removesuffix(".0") for cell in cells[:first_value]]
        dates.append(date_format.format(*cells))
    index = to_index(dates, [row.number for row in rows])
    return Table(title, names, index, rows, first_value, delimiter)


def _check_names(names: list[str], header: _Line, first_row: _Line) -> None:
    # Whole numbers can be names (Low, 2, 3, High); other numbers cannot.
    numbers = [name for name in names if is_number(name)]
    if len(numbers) == len(names) or not all(name.isdigit() for name in numbers):
        raise FactorFileError(
            f"line {header.number}: {header.text[:40]!r} is neither a row that starts with a date "
            f"nor a header for the rows from line {first_row.number}; {_REPAIR}."
        )
    seen = set()
    for name in names:
        if not name or name in seen:
            fault = f"repeats the name {name!r}" if name else "has a column with no name"
            raise FactorFileError(
                f"line {header.number}: the header {fault}; give each column its own name."
            )
        if "\ufffd" in name:
            raise FactorFileError(
                f"line {header.number}: the name {name!r} is in an unknown encoding; "
                "save the file as UTF-8."
            )
        seen.add(name)


def _title(prose: list[_Line], delimiter: str) -> str:
    """Join the unbroken run of lines above the header, which is the last of ``prose``."""
    parts: list[str] = []
    for distance, line in enumerate(reversed(prose[:-1]), 1):
        if line.number != prose[-1].number - distance:
            break
        cells = _filled_cells(line.text, delimiter)
        if _starts_like_header(cells):
            raise FactorFileError(
                f"line {line.number + 1}: expected a row that starts with a date, below the "
                f"header on line {line.number}; repair it if it is a damaged row, or else "
                "delete it."
            )
        parts.append(", ".join(cells))
    return " ".join(" ".join(reversed(parts)).split())


def _starts_like_header(cells: list[str]) -> bool:
    return len(cells) > 1 and cells[0].lower() in ("", "date", "year", "month", "period")


def _check_prose(table: Table, prose: list[_Line], may_adjoin: bool) -> None:
    """Refuse text after a table that may be the remains of its rows."""
    for line in prose:
        first, *rest = _filled_cells(line.text, table.delimiter)
        is_footnote = _FOOTNOTE.match(first)
        adjoins = line.number == table.rows[-1].number + 1 and not may_adjoin
        has_values = rest and 2 * sum(map(is_number, rest)) >= len(rest)
        if not is_footnote and (adjoins or has_values or is_number(first)):
            raise FactorFileError(
                f"line {line.number}: {line.text[:40]!r} does not start with a date; "
                "repair it if it is a damaged row, or else delete it."
            )


def _check_boundary(above: Table, prose: list[_Line], below: Table) -> None:
    """Refuse two tables that are the halves of one: a file's tables overlap in time."""
    has_blank_lines = prose[-1].number - above.rows[-1].number > len(prose)
    _check_prose(above, prose[:-1], may_adjoin=not has_blank_lines)
    set_apart = has_blank_lines or len(prose) > 1
    disjoint = above.index.dtype == below.index.dtype and not above.index.isin(below.index).any()
    if disjoint or not set_apart:
        raise FactorFileError(
            f"line {prose[0].number}: {prose[0].text[:40]!r} interrupts a table, whose rows go "
            f"on at line {below.rows[0].number}; repair it if it is a damaged row, or else "
            "delete it."
        )


def _check_ending(table: Table, prose: list[_Line], last_line: _Line) -> None:
    """Look for signs that the file was cut short."""
    _check_prose(table, prose, may_adjoin=False)
    for line in prose:
        if _starts_like_header(_filled_cells(line.text, table.delimiter)):
            raise FactorFileError(
                f"line {line.number}: a header has no rows, so the file seems truncated; "
                "download it again."
            )
    if table.rows[-1] != last_line:
        return
    # With no final line break, a cut shows only as a last value with fewer decimals than usual.
    endings = [_cells(row.text, table.delimiter)[-1] for row in table.rows[-20:]]
    *usual, last = [len(cell) - len(re.split("[.,]", cell)[0]) if cell else -1 for cell in endings]
    if last < max(usual, default=last):
        raise FactorFileError(
            f"line {last_line.number}: the file stops at {endings[-1]!r} with no line break, so "
            "it seems truncated; download it again, or add a line break if the row is complete."
        )
