"""
Sharper alphas under heavy tails
================================

Two thousand assets, each with a true alpha of zero and twenty years of monthly returns. Under
normal errors composite quantile regression gives up a few percent of precision. Under heavy tails
it gains far more.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.linear_model import LinearRegression

import skquantpanel as sqp
from skquantpanel.datasets import make_factor_returns

laws = {
    "normal": {},
    "t with 3 df": {"errors": "t", "df": 3},
    "5% outliers": {"errors": "contaminated"},
}
models = {"least squares": LinearRegression(), "composite": sqp.CompositeQuantileRegressor()}

_, axes = plt.subplots(1, 3, figsize=(10, 3.2), sharey=True, layout="constrained")
for ax, (law, options) in zip(axes, laws.items()):
    data = make_factor_returns(2000, 240, **options)
    alphas = [model.fit(data.factors, data.returns).intercept_ for model in models.values()]
    for name, values in zip(models, alphas):
        ax.hist(values, np.linspace(-0.7, 0.7, 41), histtype="step", label=name)
    ax.set(title=f"{law}: sd ratio {alphas[1].std() / alphas[0].std():.2f}", xlabel="alpha")
legend = axes[0].legend()
