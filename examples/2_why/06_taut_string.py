r"""
Why does the fused lasso give steps?
====================================

With a knot at every observation, ``Sobolev(1)`` minimises
:math:`\frac1n \sum (y_i - f_i)^2 + \lambda \sum |f_{i+1} - f_i|`. Write :math:`Y` and :math:`F` for
the running sums of :math:`y` and :math:`f`. Summing the optimality conditions up to :math:`i` gives

.. math::
   F_i = Y_i + \tfrac{n \lambda}{2} u_i, \qquad |u_i| \le 1, \qquad
   u_i = \operatorname{sign}(f_{i+1} - f_i) \text{ where they differ} .

So :math:`F` stays in a tube about :math:`Y`, and bends only where it touches a wall. It is a *taut
string*. The fit is the string's slope, which is constant from one touch to the next. :math:`u` is
``fit.dual``.

Data: the yearly flow of the Nile (Cobb, 1978; public domain), from statsmodels.
"""

import matplotlib.pyplot as plt
import numpy as np
from statsmodels.datasets import nile

import mbs_model as mbs

data = nile.load_pandas().data
year, flow = data.year.to_numpy(), data.volume.to_numpy()
model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev(1))
lam_max = model.lam_max(year, flow)

edges = np.append(year - 0.5, year[-1] + 0.5)
sums = np.append(0, np.cumsum(flow - flow.mean()))  # less the mean, which only tilts the picture

_, axes = plt.subplots(2, 2, figsize=(10, 6), sharex=True, sharey="row", layout="constrained")
for share, (top, bottom) in zip((0.25, 0.05), axes.T, strict=True):
    fit = model.fit(year, flow, share * lam_max)
    radius, u = len(year) * fit.lam / 2, np.pad(fit.dual[1,], 1)
    string, touches = sums + radius * u, np.isin(edges, fit.breakpoints)
    assert np.allclose(np.diff(string) + flow.mean(), fit.values)

    top.fill_between(edges, sums - radius, sums + radius, color="0.85", label="tube")
    top.plot(edges, sums, color="0.5", lw=0.8, label="Y")
    top.plot(edges, string, lw=2, label="F, the string")
    top.plot(edges[touches], string[touches], "C3o", ms=5, label="|u| = 1")
    top.set_title(f"λ = {share:g} λmax")
    bottom.plot(year, flow, ".", color="0.6")
    bottom.stairs(fit.values, edges, baseline=None, lw=2)
    bottom.set_xlabel("year")
axes[0, 0].set_ylabel("running sum, less the mean's")
axes[1, 0].set_ylabel("flow (10⁸ m³), and the string's slope")
axes[0, 0].legend()
plt.show()

# %%
# A larger :math:`\lambda` widens the tube. From :math:`\lambda_{\max}` up a straight string fits
# inside, and the fit is constant. The last step to go is the drop after 1898. The string cuts that
# corner, so the penalty shrinks the step too.
