"""
Cigarette demand across quantiles
=================================

How strongly do cigarette sales respond to price? With a fixed effect for each of 46 US states, the
elasticity is about -0.67 in a state's low-sales years and -0.57 in its high-sales years.
"""

import skquantpanel as sqp
from skquantpanel.datasets import load_cigar
from skquantpanel.plotting import CoefficientPathDisplay

df = load_cigar().frame
X, y = df[["state", "year", "log_price", "log_income"]], df["log_sales"]
model = sqp.PanelQuantileRegressor(
    quantile=[0.1, 0.25, 0.5, 0.75, 0.9], group_col="state", time_col="year"
).fit(X, y)
print(model.summary())

# %%
# The bands are 95% intervals, clustered by state. They overlap, but the estimates move together,
# so whether the elasticity really changes is a question for a joint test.

print(sqp.quantile_equality_test(model, "log_price"))
display = CoefficientPathDisplay.from_estimator(model)
display.figure_.savefig("quickstart.png", dpi=110)
print("Saved quickstart.png")
