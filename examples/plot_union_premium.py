"""
The union wage premium in a short panel
=======================================

Union members earn more, but they may be different workers to begin with. With eight years of data
on 545 young men, a pooled fit ignores that; fixed effects allow for it, at a bias of order 1/T; and
correlated random effects allow for it without an effect for each man.
"""

import warnings

import matplotlib.pyplot as plt

import skquantpanel as sqp
from skquantpanel.datasets import load_wages
from skquantpanel.exceptions import ShortPanelWarning
from skquantpanel.plotting import CoefficientPathDisplay

df = load_wages().frame
X, y = df[["person", "year", "union", "married", "exper", "exper_sq"]], df["log_wage"]
settings = {"quantile": [0.2, 0.35, 0.5, 0.65, 0.8], "group_col": "person", "time_col": "year"}
models = {
    "pooled": sqp.PanelQuantileRegressor(effects="none", **settings),
    "fixed effects": sqp.PanelQuantileRegressor(**settings),
    "correlated effects": sqp.CorrelatedRandomEffectsQR(**settings),
}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", ShortPanelWarning)  # the comparison is the point here
    for model in models.values():
        model.fit(X, y)
print(sqp.compare(models))

# %%
# Much of the pooled premium goes once the workers' own effects are allowed for.

_, ax = plt.subplots(layout="constrained")
for name, model in models.items():
    CoefficientPathDisplay.from_estimator(model, features="union", ax=ax, label=name)
legend = ax.legend()

# %%
# Is a union card worth as much as being married, at each quantile?

print(sqp.wald_test(models["correlated effects"], "union = married"))
