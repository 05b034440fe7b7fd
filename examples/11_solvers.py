r"""
Comparing solvers
=================

Every solver minimises the same objective :math:`F`, so they can be ranked by time and by *excess*,
:math:`(F - F_{\min}) / F_{\min}`. The paper's ADMM splits off the differences, :math:`z = Df`,
and repeats three steps, where :math:`S` is soft thresholding:

.. math::
   f &\leftarrow \big(\tfrac2n O^\top O + \rho D^\top D\big)^{-1}
                 \big(\tfrac2n O^\top y + \rho D^\top (z + u)\big) \\
   z &\leftarrow S_{\lambda v / \rho}(Df - u) \\
   u &\leftarrow u + z - Df

Each round is cheap, but many are needed. The default, ``"admm"``, solves a curve exactly by
searching for its breakpoints.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(7)
x = rng.random(2000)
y = np.sin(3 * np.pi * x**2) + 0.3 * rng.standard_normal(len(x))
model, lam = mbs.Model(mbs.Mesh.regular(100), mbs.Sobolev(2)), 3e-4

solvers = ["admm", mbs.ADMM(variant="paper"), "clarabel", "osqp", "scs", "direct"]
comparison = mbs.compare(model, x, y, lam, solvers)
print(comparison)
comparison.plot()
plt.show()

# %%
# Stop the paper's iteration early to see it converge. ``gap`` is a bound that the solver proves
# without knowing the optimum, so it always lies above the true distance.

optimum = model.fit(x, y, lam).objective
with warnings.catch_warnings(action="ignore", category=mbs.ConvergenceWarning):
    early = [mbs.ADMM(variant="paper", max_iter=2**power) for power in range(1, 13)]
    fits = [model.fit(x, y, lam, solver=solver) for solver in early]

rounds = [fit.iterations for fit in fits]
_, ax = plt.subplots(figsize=(7, 3.8), layout="constrained")
ax.loglog(rounds, [fit.gap for fit in fits], "o-", label="proven gap")
ax.loglog(rounds, [fit.objective - optimum for fit in fits], "o-", label="objective − optimum")
ax.set_xlabel("iterations of the paper's ADMM")
ax.legend()
plt.show()
