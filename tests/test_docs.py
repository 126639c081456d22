"""The code in the README and the manual runs, and so do the scripts that they name."""

import re
import runpy
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = {
    path.name: BLOCK.findall(path.read_text(encoding="utf-8"))
    for path in [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
}


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", sorted(name for name, blocks in PAGES.items() if blocks))
def test_code_blocks(page, capsys):
    namespace = {"__name__": "__main__"}
    for block in PAGES[page]:
        exec(compile(block, page, "exec"), namespace)
    assert capsys.readouterr().out


def test_quickstart_prints_its_table_and_saves_its_figure(capsys):
    runpy.run_path(ROOT / "examples" / "plot_quickstart.py")
    assert re.search(r"log_price +-0.6749", capsys.readouterr().out)
    assert Path("quickstart.png").read_bytes().startswith(b"\x89PNG")


def test_spanning_table(shared_data, monkeypatch, capsys):
    names = [
        "q5_factors_monthly_2023.csv",
        "F-F_Research_Data_5_Factors_2x3.csv",
        "F-F_Momentum_Factor.CSV",
    ]
    monkeypatch.setattr(sys, "argv", ["", *(str(shared_data / "factors" / name) for name in names)])
    runpy.run_path(ROOT / "examples" / "spanning_table.py")
    assert re.search(r"q +Mom +1.78", capsys.readouterr().out)
