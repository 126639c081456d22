"""
Does a factor model price these portfolios?
===========================================

Monthly returns of nine portfolios sorted on size and momentum, against the three Fama-French
factors and then with momentum added. The data are from Kenneth R. French's library, as shipped with
the linearmodels package, which this example needs.
"""

from linearmodels.datasets import french

import skquantpanel as sqp
from skquantpanel.plotting import AlphaDisplay

df = 100 * french.load().set_index("dates")
returns = df.filter(regex=r"^S\dM\d$").sub(df["RF"], axis=0)

three = sqp.CompositeQuantileRegressor().fit(df[["MktRF", "SMB", "HML"]], returns)
print(sqp.grs_test(three))
print(sqp.cqr_test(three))
display = AlphaDisplay.from_estimator(three)

# %%
# Past winners (M5) have positive alphas and past losers (M1) negative ones. The momentum factor
# shrinks them, but both tests still reject.

four = sqp.CompositeQuantileRegressor().fit(df[["MktRF", "SMB", "HML", "Mom"]], returns)
print(sqp.grs_test(four))
print(sqp.cqr_test(four))

# %%
# The GRS p-value is exact only under normal errors, which several of these portfolios do not have.

print(sqp.conditional_kolmogorov_test(four, n_resamples=199))
