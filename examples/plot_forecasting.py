"""
Forecasting next year's quantiles
=================================

Each state's cigarette sales are forecast one year ahead from its own past sales and prices. The
penalty on the state effects is tuned on the years up to 1982, and the next ten years are the test.
Two scikit-learn models get the same lags.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import QuantileRegressor
from sklearn.metrics import mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import skquantpanel as sqp
from skquantpanel.datasets import load_cigar
from skquantpanel.metrics import pinball_scorer, quantile_coverage
from skquantpanel.model_selection import PanelTimeSeriesSplit
from skquantpanel.plotting import QuantileCalibrationDisplay
from skquantpanel.preprocessing import PanelLags

df = load_cigar().frame
X, y, past = df[["state", "year", "log_sales", "log_price"]], df["log_sales"], df["year"] <= 1982
ids, quantiles = {"group_col": "state", "time_col": "year"}, [0.1, 0.25, 0.5, 0.75, 0.9]

# %%
# The response is also a column of X. ``keep_current=False`` leaves only its lags, so no model sees
# the year that it forecasts.

pipeline = Pipeline(
    [
        ("lags", PanelLags(2, keep_current=False, **ids)),
        (
            "model",
            sqp.PanelQuantileRegressor(quantile=quantiles, missing="drop", cov_type=None, **ids),
        ),
    ]
)
search = GridSearchCV(
    pipeline,
    {"model__effects_penalty": [0.1, 1, 10]},
    cv=PanelTimeSeriesSplit(4, time_col="year", test_size=2),
    scoring=pinball_scorer,
).fit(X[past], y[past])
print(search.best_params_)
forecasts = {"skquantpanel": search.predict(X[~past])}

# %%
# The peers fit one quantile at a time.

lags = PanelLags(2, keep_current=False, **ids).fit_transform(X).drop(columns=["state", "year"])
train = past & lags.notna().all(axis=1)
for peer in (
    QuantileRegressor(alpha=0),
    HistGradientBoostingRegressor(loss="quantile", max_depth=3),
):
    fits = (peer.set_params(quantile=q).fit(lags[train], y[train]) for q in quantiles)
    forecasts[type(peer).__name__] = np.column_stack([fit.predict(lags[~past]) for fit in fits])

_, ax = plt.subplots(layout="constrained")
table = {}
for name, predicted in forecasts.items():
    losses = [mean_pinball_loss(y[~past], p, alpha=q) for q, p in zip(quantiles, predicted.T)]
    below = quantile_coverage(y[~past], predicted)
    table[name] = {"pinball loss": np.mean(losses), "80% interval covers": below[-1] - below[0]}
    QuantileCalibrationDisplay.from_predictions(y[~past], predicted, quantiles, name=name, ax=ax)
print(pd.DataFrame(table).T.round(4))

# %%
# Last year's sales already carry a state's level, so the effects add nothing, and the pooled linear
# model wins narrowly. Sales fell much faster after 1982 than before, so all three forecast too
# high: no quantile model is calibrated across a break, and this plot is how to find out.
