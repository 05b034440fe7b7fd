r"""
Do people see a doctor less when they pay more?
===============================================

The RAND experiment gave families health plans with different coinsurance: the share of each bill
that they paid. Visits in a year are counts that vary far more than Poisson's law allows, so

.. math::
   y \sim \text{NegativeBinomial}(\mu, \theta), \qquad
   \log \mu = \beta_0 + \alpha_\text{coinsurance} + f(\text{diseases}) + \gamma_\text{health} .

:math:`f` is held to rise, as more disease should not mean fewer visits.
``contrast`` compares each plan with free care, at equal health. The table follows people over
several years, so its rows are not independent. It names no one, but a person's rows lie together:
we take each run of rows with the same plan and health as a cluster.

Data: the RAND Health Insurance Experiment (Cameron and Trivedi, 2005; public domain), from
statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from statsmodels.datasets import randhie

import mbs_model as mbs

data = randhie.load_pandas().data.query("idp == 0")  # one plan had a deductible instead
health = (data.hlthg + 2 * data.hlthf + 3 * data.hlthp).astype(int)
table = pd.DataFrame(
    {
        "coinsurance": np.expm1(data.lncoins).round().astype(int),
        "chronic diseases": data.disea,
        "health": pd.Categorical.from_codes(health, ["excellent", "good", "fair", "poor"]),
    }
)
table["person"] = (table != table.shift()).any(axis=1).cumsum()

model = mbs.Additive(
    mbs.Factor("coinsurance"),
    mbs.Smooth("chronic diseases", constraints=[mbs.Increasing()]),
    mbs.Factor("health"),
    loss=mbs.NegativeBinomial(),
    noise=mbs.Clusters("person"),
)
fit = model.fit(table, data.mdvis)
print(fit.summary())

plans = table.iloc[[0]].merge(table.coinsurance.drop_duplicates().sort_values(), how="cross")
plans = plans.rename(columns={"coinsurance_y": "coinsurance"})
change = fit.contrast(plans, plans.iloc[[0]])
percent, lower, upper = (
    100 * np.expm1(own) for own in (change.estimate, change.lower, change.upper)
)

_, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
axes[0].errorbar(plans.coinsurance, percent, [percent - lower, upper - percent], fmt="o-")
axes[0].set(xlabel="coinsurance (%)", ylabel="visits, against free care (%)")
fit.plot(table, ax=axes[1:], terms=["chronic diseases", "health"])
plt.show()
