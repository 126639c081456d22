"""
The usual LM test invents autocorrelation in the tails
======================================================

The errors here are independent, so a 5% test should reject 5% of the time. Residuals from a tail
quantile are correlated with the features by sampling error, which the Breusch-Godfrey test counts
as autocorrelation. The QF test looks at the lags alone.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import skquantpanel as sqp
from skquantpanel.exceptions import InferenceWarning

warnings.simplefilter("ignore", InferenceWarning)  # breusch_godfrey_test warns of just this
rng = np.random.default_rng(0)
quantiles = [0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95]
tests = {"Breusch-Godfrey": sqp.breusch_godfrey_test, "QF": sqp.qf_test}

rejected = []
for _ in range(300):
    x = rng.normal(size=(300, 1))
    model = sqp.PanelQuantileRegressor(quantile=quantiles, effects="none", cov_type=None)
    model.fit(x, 1 + x[:, 0] + rng.normal(size=300))
    rejected.append([test(model, lags=2).pvalue < 0.05 for test in tests.values()])

_, ax = plt.subplots(layout="constrained")
ax.plot(quantiles, 100 * np.mean(rejected, axis=0).T, marker="o", label=list(tests))
ax.axhline(5, color="0.5", linestyle=":")
ax.set(xlabel="quantile", ylabel="false rejections, %", ylim=(0, None))
legend = ax.legend()
