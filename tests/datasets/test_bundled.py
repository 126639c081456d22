import csv
from importlib import resources

import pytest

from skquantpanel import datasets


@pytest.mark.parametrize(
    ("name", "group", "n_groups", "n_years", "author"),
    [
        ("cigar", "state", 46, 30, "Baltagi"),
        ("grunfeld", "firm", 10, 20, "Grunfeld"),
        ("wages", "person", 545, 8, "Vella"),
    ],
)
def test_panel_is_balanced_exact_and_credited(name, group, n_groups, n_years, author):
    bunch = getattr(datasets, f"load_{name}")()
    frame = bunch.frame
    assert frame.groupby(group)["year"].nunique().tolist() == [n_years] * n_groups
    assert frame[group].dtype.kind == frame["year"].dtype.kind == "i"
    assert all(word in bunch.DESCR for word in (author, "plm", *frame.columns))

    text = (resources.files(datasets) / "data" / f"{name}.csv").read_text()
    header, *rows = csv.reader(text.splitlines())
    assert list(frame.columns) == header
    assert frame.to_numpy().tolist() == [[float(cell) for cell in row] for row in rows]
