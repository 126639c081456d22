"""
Which assets does a fund hold?
==============================

Style analysis regresses a fund's returns on those of some asset classes. The slopes are portfolio
weights, so they cannot be negative and must add up to one. The classes move together, and without
those constraints the estimates are not a portfolio at all.
"""

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skquantpanel as sqp

rng = np.random.default_rng(0)
weights = pd.Series(
    {"large caps": 0.6, "mid caps": 0.3, "small caps": 0.1, "growth": 0, "value": 0}
)
markets = rng.normal(0.6, 4, (48, 1)) + rng.normal(0, 0.8, (48, 5))

# Four funds of one family follow the same mandate, and each has its own fee: a fixed effect.
X = pd.DataFrame(np.tile(markets, (4, 1)), columns=weights.index)
y = X @ weights - np.repeat([0.02, 0.05, 0.1, 0.15], 48) + 1.5 * rng.standard_t(3, len(X))
X["fund"] = np.repeat(list("ABCD"), 48)


def portfolio(coef):
    return [coef >= 0, cp.sum(coef) == 1]


# %%
# There are no valid standard errors where a constraint binds, so they are turned off.

table = pd.DataFrame({"true": weights})
for name, constraints in {"free": None, "constrained": portfolio}.items():
    model = sqp.PanelQuantileRegressor(group_col="fund", constraints=constraints, cov_type=None)
    table[name] = model.fit(X, y).coef_
print(table.round(3))

ax = table.plot.bar(rot=0, ylabel="weight", ax=plt.subplots(layout="constrained")[1])
line = ax.axhline(0, color="0.3", linewidth=0.8)
