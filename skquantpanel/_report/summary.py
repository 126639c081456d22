"""Regression tables."""

import numpy as np
import pandas as pd
from scipy import special

from .._typing import Floats
from .render import Page


class Summary:
    """A table of results that prints as text and renders in notebooks.

    Returned by the estimators' ``summary`` methods and by `compare`.

    Parameters
    ----------
    frame : pandas.DataFrame
        The numbers.
    page : Page
        Their layout for reading.

    Examples
    --------
    >>> from skquantpanel import PanelQuantileRegressor
    >>> from skquantpanel.datasets import load_grunfeld
    >>> df = load_grunfeld().frame
    >>> model = PanelQuantileRegressor(group_col="firm").fit(df[["firm", "value"]], df["inv"])
    >>> list(model.summary().to_frame().columns)
    ['coef', 'stderr', 'statistic', 'pvalue', 'lower', 'upper']
    """

    def __init__(self, frame: pd.DataFrame, page: Page) -> None:
        self._frame, self._page = frame, page

    def to_frame(self) -> pd.DataFrame:
        """Return the numbers, unrounded."""
        return self._frame.copy()

    def to_html(self) -> str:
        """Return the table as HTML."""
        return self._page.html()

    def to_latex(self) -> str:
        """Return the table as a LaTeX ``tabular``, which needs no package."""
        return self._page.latex()

    def to_markdown(self) -> str:
        """Return the table as Markdown."""
        return self._page.markdown()

    def __repr__(self) -> str:
        return self._page.text()

    def _repr_html_(self) -> str:
        return self.to_html()


def format_number(value: float) -> str:
    """Spell an estimate with at least three significant digits."""
    if np.isnan(value):
        return "n/a"
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e6 or value == 0 else f"{value:#.3g}"


def format_pvalue(value: float) -> str:
    """Spell a p-value, never as 0."""
    return "n/a" if np.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def interval(coef: Floats, stderr: Floats, df: float | Floats, level: float) -> Floats:
    """Return Student intervals, with a last axis of 2."""
    margin = special.stdtrit(df, (1 + level) / 2) * stderr
    return np.stack([coef - margin, coef + margin], axis=-1)


def coefficient_table(
    index: pd.MultiIndex,
    coef: Floats,
    stderr: Floats,
    df: float | Floats,
    level: float,
    title: str,
    facts: dict[str, str],
    notes: list[str],
) -> Summary:
    """Lay out coefficients in blocks, one for each value of the index's first level."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = coef / stderr
    pvalue = 2 * special.stdtr(df, -np.abs(statistic))
    lower, upper = interval(coef, stderr, df, level).T
    numbers = np.column_stack([coef, stderr, statistic, pvalue, lower, upper])
    columns = ["coef", "stderr", "statistic", "pvalue", "lower", "upper"]
    frame = pd.DataFrame(numbers, index=index, columns=columns)

    blocks: list[list[list[str]]] = []
    previous = object()
    for (block, name), row in zip(index, numbers):
        if is_new := block != previous:
            blocks.append([])
        previous = block
        label = f"{block:g}" if index.names[0] == "quantile" else str(block)
        t = "n/a" if np.isnan(row[2]) else f"{row[2]:.2f}"
        cells = [*map(format_number, row[:2]), t, format_pvalue(row[3])]
        blocks[-1].append([label if is_new else "", name, *cells, *map(format_number, row[4:])])
    ends = [f"{100 * (1 + sign * level) / 2:g}%" for sign in (-1, 1)]
    header = [*map(str, index.names), "coef", "std err", "t", "p-value", *ends]
    return Summary(frame, Page(title, header, blocks, 2, facts, notes))
