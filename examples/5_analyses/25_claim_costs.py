r"""
What should a year of insurance cost?
=====================================

A policy's total cost is exactly 0 unless there is a claim, and both the number and the size of
claims depend on age. The cost can be modelled as a count times an amount, or at once:

.. math::
   N \sim \text{NegativeBinomial}(t \, e^{f(\text{age})}), \quad
   \text{amount} \sim \text{Gamma}(e^{g(\text{age})}); \qquad
   \text{cost} / t \sim \text{Tweedie}(e^{h(\text{age})}) ,

where :math:`t` is the exposure. Its logarithm enters the first as an *offset*: a term whose
coefficient is known to be 1. Young drivers claim more often, and older ones for more. The two
roads meet in the last panel. θ and the power are estimated. The data are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs


def frequency(age):
    return 0.15 * np.exp(1.2 * np.exp(-(age - 18) / 7))


def severity(age):
    return 1500 * np.exp(((age - 18) / 70) ** 2)


rng = np.random.default_rng(0)
age, years = rng.uniform(18, 80, 30_000), rng.uniform(0.2, 2, 30_000)
claims = rng.poisson(years * frequency(age) * rng.gamma(2, 1 / 2, len(age)))
cost, has_claim = rng.gamma(1.5 * claims, severity(age) / 1.5), claims > 0


def curve(loss):
    return mbs.Additive(mbs.Smooth(0), loss=loss)


counts = curve(mbs.NegativeBinomial()).fit(age, claims, offset=np.log(years))
amounts = curve(mbs.Gamma()).fit(age, cost / np.maximum(claims, 1), weights=claims)
totals = curve(mbs.Tweedie()).fit(age, cost / years, weights=years)
print(f"{has_claim.mean():.0%} of the policies have a claim")
print(counts.model.loss, totals.model.loss)

ages = np.linspace(18, 80, 100)
panels = [
    (counts, frequency(ages), "claims a year"),
    (amounts, severity(ages), "cost of a claim"),
    (totals, frequency(ages) * severity(ages), "cost a year"),
]
_, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
for ax, (fit, truth, label) in zip(axes, panels, strict=True):
    ax.plot(ages, fit.predict(ages), label=type(fit.model.loss).__name__)
    ax.fill_between(ages, *fit.interval(ages), alpha=0.25)
    ax.plot(ages, truth, "k:", label="truth")
    ax.set(xlabel="age", ylabel=label)
axes[2].plot(ages, counts.predict(ages) * amounts.predict(ages), label="count × amount")
for ax in axes:
    ax.legend()
plt.show()
