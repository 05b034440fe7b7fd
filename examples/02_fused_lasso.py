r"""
The fused lasso
===============

Put a knot at every observation and penalise the first derivative with :math:`\ell = 1`. Then
:math:`O = I`, the widths cancel, and what is left is the fused lasso:

.. math::
   \min_f \; \frac1n \sum_i (y_i - f_i)^2 + \lambda \sum_i |f_{i+1} - f_i| .

The absolute value sets most differences to exactly zero, so the fit is a step function that finds
its own steps. From :math:`\lambda_{\max}` up it has none.

Data: the yearly flow of the Nile (Cobb, 1978; public domain), from statsmodels.
"""

import matplotlib.pyplot as plt
from statsmodels.datasets import nile

import mbs_model as mbs

data = nile.load_pandas().data
model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1))
lam_max = model.lam_max(data.year, data.volume)

_, ax = plt.subplots(figsize=(8, 4), layout="constrained")
ax.plot(data.year, data.volume, ".", color="0.6")
for share in (1, 0.25, 0.04):
    fit = model.fit(data.year, data.volume, share * lam_max)
    print(f"lam = {fit.lam:.1f}: steps at {fit.breakpoints.tolist()}")
    ax.step(data.year, fit.values, where="mid", label=f"λ = {share:g} λmax")
ax.set(xlabel="year", ylabel="flow (10⁸ m³)")
ax.legend()
plt.show()

# %%
# The last step to go is the drop after 1898. The penalty also shrinks it: the two levels lie
# nearer to each other than the means of the two periods do.
