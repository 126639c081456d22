"""Joining panels of different groups."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .ids import encode
from .panel import Panel, build_panel
from .table import Table


def join_panels(first: Panel, second: Panel) -> Panel:
    """Return one panel with the groups of both."""
    if (first.times is None) != (second.times is None):
        raise ValueError("Time ids must be given in every batch, or in none.")
    panels = (first, second)
    groups = pd.Index(first.groups).append(pd.Index(second.groups))
    ids = encode(groups, "the group ids")
    ids = replace(ids, codes=np.repeat(ids.codes, np.append(first.sizes, second.sizes)))
    time = None
    if first.times is not None and second.times is not None:
        time = encode(pd.Index(first.times).append(pd.Index(second.times)), "the time ids")
        codes = (
            time.codes[: len(first.times)][first.periods],
            time.codes[len(first.times) :][second.periods],
        )
        time = replace(time, codes=np.concatenate(codes), ranking=first.ranking)
    x, y, weights = (
        np.concatenate([getattr(p, name) for p in panels], axis=-1)
        for name in ("x", "y", "weights")
    )
    joined = build_panel(Table(x, first.names, ids, time, y, weights), "raise")
    if time is None and (first.periods is not None or second.periods is not None):
        places = np.concatenate([panel.ticks("Joining batches") for panel in panels])
        joined = replace(joined, periods=places if joined.rows is None else places[joined.rows])
    return replace(joined, has_groups=first.has_groups, rows=None)
