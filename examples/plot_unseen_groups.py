"""
Predicting for groups never seen in training
============================================

A new group has no estimated effect. The fixed-effects model gives it the overall quantile of the
residuals, which widens its intervals just enough. The correlated-effects model guesses its effect
from its features, and so does better when the two are related.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import skquantpanel as sqp
from skquantpanel.metrics import pinball_scorer
from skquantpanel.plotting import QuantileCalibrationDisplay

rng = np.random.default_rng(0)
firm, year = np.indices((1200, 25)).reshape(2, -1)
quality = rng.normal(size=1200)[firm]
X = pd.DataFrame({"firm": firm, "year": year, "size": quality + rng.normal(size=len(firm))})
y = 2 * quality + rng.normal(scale=0.5, size=1200)[firm] + X["size"] + rng.normal(size=len(firm))

train = (firm < 600) & (year < 20)
cases = {"known firms": (firm < 600) & ~train, "new firms": firm >= 600}
settings = {"quantile": [0.1, 0.25, 0.5, 0.75, 0.9], "group_col": "firm", "time_col": "year"}
models = {
    "fixed effects": sqp.PanelQuantileRegressor(**settings),
    "correlated effects": sqp.CorrelatedRandomEffectsQR(**settings),
}

_, ax = plt.subplots(layout="constrained")
table = {}
for name, model in models.items():
    model.fit(X[train], y[train])
    for case, rows in cases.items():
        width = np.ptp(model.predict(X[rows]), axis=1).mean()
        table[name, case] = {
            "pinball loss": -pinball_scorer(model, X[rows], y[rows]),
            "80% width": width,
        }
    new = cases["new firms"]
    QuantileCalibrationDisplay.from_estimator(
        model, X[new], y[new], name=f"{name}, new firms", ax=ax
    )
print(pd.DataFrame(table).T.round(3))
