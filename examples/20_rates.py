r"""
Rates with exposure
===================

A policy that is held for half a year has half the chance of a claim. The logarithm of the
exposure :math:`t` therefore enters as an *offset*, a term whose coefficient is known to be 1:

.. math::
   y_i \sim \text{Poisson}(e^{\eta_i}), \qquad
   \eta = \log t + \beta_0 + f_\text{cover}(\text{age}) + g(\text{east}, \text{north}) .

Each kind of cover has its own curve in age, and a surface maps the risk. With no offset,
``predict`` and ``interval`` give the rate for one year. The data are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mbs_model as mbs


def rate(table):
    young = np.exp(-(table.age - 18) / 7) * np.where(table.cover == "full", 1.4, 0.6)
    city = np.exp(-((table.east - 60) ** 2 + (table.north - 40) ** 2) / 600)
    return 0.1 * np.exp(young + 0.5 * (table.cover == "full") + city)


rng = np.random.default_rng(0)
n = 30_000
policies = pd.DataFrame(rng.uniform(0, 100, (n, 2)), columns=["east", "north"]).assign(
    age=rng.integers(18, 81, n), cover=rng.choice(["basic", "full"], n)
)
years = rng.uniform(0.1, 2, n)
claims = rng.poisson(years * rate(policies))

model = mbs.Additive(
    mbs.Smooth("age", by="cover"), mbs.Smooth(["east", "north"]), loss=mbs.Poisson()
)
fit = model.fit(policies, claims, offset=np.log(years))
print(f"{claims.sum()} claims; {fit.predict(policies, offset=np.log(years)).sum():.0f} expected")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for cover in ("basic", "full"):
    new = pd.DataFrame({"age": np.arange(18, 81), "cover": cover, "east": 30, "north": 60})
    left.plot(new.age, fit.predict(new), label=f"{cover} cover")
    left.fill_between(new.age, *fit.interval(new), alpha=0.25)
    left.plot(new.age, rate(new), "k:", label="true rate" if cover == "full" else None)
left.set(xlabel="age", ylabel="claims a year, at one address", ylim=0)
left.legend()
fit.plot(ax=right, terms="east:north")
plt.show()
