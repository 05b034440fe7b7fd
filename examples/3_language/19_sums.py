r"""
How do penalties combine over a table?
======================================

A table has too many columns for one mesh, so give each a term of its own:

.. math::
   \min \; \frac1n \sum_i (y_i - \eta_i)^2 + \sum_j \lambda_j P_j(f_j), \qquad
   \eta = \beta_0 + f_1(\text{age}) + f_2(\text{year}) + f_3(\text{hours})
   + \beta \, \text{tenure} + \alpha_\text{degree} + b_\text{firm} .

Each term has the penalty that suits it. Age acts smoothly. The year acts by steps, as a law does,
and an :math:`\ell_1` penalty on first differences finds when. Longer hours cannot lower pay, which
is a constraint. The many firms are random effects. All four :math:`\lambda` come from the data,
which are simulated.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import mbs_model as mbs

rng = np.random.default_rng(0)
n = 3000
degree, firm = rng.choice(3, n, p=[0.5, 0.35, 0.15]), rng.integers(0, 60, n)
workers = pd.DataFrame(
    {
        "age": rng.integers(18, 66, n),
        "year": rng.integers(1995, 2025, n),
        "hours": rng.uniform(15, 60, n),
        "tenure": rng.exponential(6, n),
        "degree": pd.Categorical.from_codes(degree, ["school", "bachelor", "master"]),
        "firm": firm,
    }
)
log_wage = (
    9.5
    - 0.7 * np.exp(-(workers.age - 18) / 9)
    - 0.0006 * np.maximum(workers.age - 48, 0) ** 2
    - 0.15 * (workers.year >= 2009)
    + 0.25 * (workers.year >= 2017)
    + 0.02 * np.minimum(workers.hours, 42)
    + 0.01 * workers.tenure
    + np.array([0, 0.25, 0.4])[degree]
    + rng.normal(0, 0.12, 60)[firm]
    + rng.normal(0, 0.25, n)
).rename("log wage")

model = mbs.Additive(
    mbs.Smooth("age"),
    mbs.Smooth("year", mbs.Mesh.at_data(), mbs.Sobolev(1)),
    mbs.Smooth("hours", constraints=[mbs.Increasing()]),
    mbs.Linear("tenure"),
    mbs.Factor("degree"),
    mbs.Factor("firm", random=True),
)
fit = model.fit(workers, log_wage)
print(fit.summary())
print("\nWages stepped at", fit.terms["year"].changes())

_, axes = plt.subplots(2, 3, figsize=(10, 6), layout="constrained")
fit.plot(workers, ax=axes)
plt.show()
