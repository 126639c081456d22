"""The classic panels that ship with the package."""

from importlib import resources

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

_CIGAR = """\
Cigarette demand in 46 US states, 1963-1992 (balanced, 1,380 rows).

state       state code
year        year
price       price of a pack
pop         population
pop16       population older than 16
cpi         consumer price index
ndi         disposable income per head
sales       packs sold per head
pimin       lowest price of a pack in the adjoining states
log_sales   log(sales)
log_price   log(price / cpi)
log_income  log(ndi / cpi)

Source: Baltagi and Levin (1992); Baltagi, Griffin and Xiong (2000).
"""

_GRUNFELD = """\
Investment by 10 US firms, 1935-1954 (balanced, 200 rows).

firm     firm code
year     year
inv      gross investment
value    market value of the firm
capital  stock of plant and equipment

Source: Grunfeld (1958).
"""

_WAGES = """\
Wages of 545 young men in the US, 1980-1987 (balanced, 4,360 rows).

person    person code
year      year
log_wage  log of the hourly wage
exper     years of work experience
exper_sq  exper squared
union     1 if the wage is set by collective bargaining
married   1 if married
school    years of schooling (constant for each person)

Source: Vella and Verbeek (1998), from the National Longitudinal Survey of Youth (NLSY).
"""


def _load(name: str, description: str) -> Bunch:
    text = (resources.files(__package__) / "data" / f"{name}.csv").read_text(encoding="utf-8")
    # NumPy rounds every decimal correctly; the default parser of pandas 2 can miss the last bit.
    records = np.genfromtxt(
        text.splitlines(), delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    frame = pd.DataFrame(records)
    return Bunch(frame=frame, DESCR=description + "Exported from the R package plm 2.6-2.\n")


def load_cigar() -> Bunch:
    """Load cigarette sales, prices and income for 46 US states, 1963-1992.

    Returns
    -------
    sklearn.utils.Bunch
        ``frame`` has one row for each ``state`` and ``year``. ``DESCR`` lists the columns
        and credits the source.

    Examples
    --------
    >>> from skquantpanel.datasets import load_cigar
    >>> load_cigar().frame.shape
    (1380, 12)
    """
    return _load("cigar", _CIGAR)


def load_grunfeld() -> Bunch:
    """Load investment, market value and capital for 10 US firms, 1935-1954.

    Returns
    -------
    sklearn.utils.Bunch
        ``frame`` has one row for each ``firm`` and ``year``. ``DESCR`` lists the columns
        and credits the source.

    Examples
    --------
    >>> from skquantpanel.datasets import load_grunfeld
    >>> list(load_grunfeld().frame.columns)
    ['firm', 'year', 'inv', 'value', 'capital']
    """
    return _load("grunfeld", _GRUNFELD)


def load_wages() -> Bunch:
    """Load wages, experience and union status for 545 young men, 1980-1987.

    Returns
    -------
    sklearn.utils.Bunch
        ``frame`` has one row for each ``person`` and ``year``. ``DESCR`` lists the columns
        and credits the source.

    Examples
    --------
    >>> from skquantpanel.datasets import load_wages
    >>> load_wages().frame["person"].nunique()
    545
    """
    return _load("wages", _WAGES)
