"""
Spanning tests from your own downloads
======================================

This script reproduces Table 3 of Zhan (2024): do the q factors price the Fama-French ones? It needs
three monthly files, zipped or not, which may not be redistributed:

- ``q5_factors_monthly_2023.csv``, from global-q.org;
- ``F-F_Research_Data_5_Factors_2x3`` and ``F-F_Momentum_Factor``, from Kenneth R. French's library.

Run it as ``python spanning_table.py Q5_FILE FIVE_FACTORS_FILE MOMENTUM_FILE``. The publishers
revise their data, so later files give slightly different figures.
"""

import sys

import pandas as pd

import skquantpanel as sqp
from skquantpanel.datasets import read_factor_file

if len(sys.argv) != 4:
    sys.exit(__doc__)
df = pd.concat(map(read_factor_file, sys.argv[1:]), axis=1).sort_index().loc["1967-01":"2022-12"]
assets, q_factors = ["Mom", "CMA", "RMW", "HML"], ["R_MKT", "R_ME", "R_IA", "R_ROE"]

rows = {}
for name, factors in {"q": q_factors, "q5": [*q_factors, "R_EG"]}.items():
    model = sqp.CompositeQuantileRegressor().fit(df[factors], df[assets])
    for count in range(1, 5):
        row = rows[name, " ".join(assets[:count])] = {}
        for label, test in {"GRS": sqp.grs_test, "CQR": sqp.cqr_test}.items():
            result = test(model, assets=assets[:count])
            row[label, "statistic"], row[label, "p"] = result.statistic, result.pvalue
            row[label, "mean |alpha|"] = result.mean_abs_alpha
print(pd.DataFrame(rows).T.round(3).to_string())
