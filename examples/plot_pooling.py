"""
May the states be pooled?
=========================

A fixed-effects model gives every state the same price elasticity. Here each state is fitted alone,
and the Swamy and Δ tests say whether the estimates differ by more than chance.
"""

import skquantpanel as sqp
from skquantpanel.datasets import load_cigar
from skquantpanel.plotting import GroupSlopesDisplay

df = load_cigar().frame
X, y = df[["state", "year", "log_price", "log_income"]], df["log_sales"]
model = sqp.MDQuantile(quantile=[0.25, 0.5, 0.75], group_col="state", time_col="year").fit(X, y)
display = GroupSlopesDisplay.from_estimator(model, "log_price", quantile=0.5)

# %%
# Equal slopes are rejected at every quantile, and at the mean. The tests take the states as
# independent, so the last one first removes the shocks that they share, with year effects.

result = sqp.swamy_test(model)
print(result)
print(sqp.delta_test(model, target="mean"))
twoway = sqp.PanelQuantileRegressor(effects="twoway", group_col="state", time_col="year")
print(sqp.swamy_test(twoway.fit(X, y)))

# %%
# ``details`` shows who drives the rejection.

print(result.details.loc[0.5].nlargest(5, "share").round(3))

# %%
# So the pooled slope is an average of different elasticities. To predict a state, use its own.

for slopes in ("pooled", "group"):
    print(f"{slopes} slopes: D² = {model.set_params(slopes=slopes).score(X, y):.3f} in sample")
