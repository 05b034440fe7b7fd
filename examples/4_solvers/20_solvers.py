r"""
Which solver is fastest, at which accuracy?
===========================================

Every solver minimises the same objective :math:`F`, so each can be judged by its *excess*,
:math:`(F - F_{\min}) / F_{\min}`. The paper's ADMM splits off the differences, :math:`z = Df`,
and repeats three steps, where :math:`S` is soft thresholding:

.. math::
   f &\leftarrow \big(\tfrac2n O^\top O + \rho D^\top D\big)^{-1}
                 \big(\tfrac2n O^\top y + \rho D^\top (z + u)\big) \\
   z &\leftarrow S_{\lambda v / \rho}(Df - u) \\
   u &\leftarrow u + z - Df

Each round is cheap, but many are needed. An interior-point method takes a few dear ones, and an
active set ends exactly once it has found the breakpoints. One time says little, so ask every solver
for several accuracies.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

rng = np.random.default_rng(7)
x = rng.random(2000)
y = np.sin(3 * np.pi * x**2) + 0.3 * rng.standard_normal(len(x))
model, lam = mbs.Model(mbs.Mesh.regular(100), mbs.Sobolev(2)), 3e-4

solvers = ["active_set", "interior_point", mbs.ADMM(variant="paper"), "clarabel", "osqp"]
race = mbs.compare(model, x, y, lam, solvers, tol=[1e-2, 1e-4, 1e-6], repeats=3)

_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
race.plot("convergence", against="iterations", ax=left)
race.plot("precision", ax=right).get_legend().remove()
plt.show()

# %%
# An engine's tolerance is in its own terms. ``reached`` says whether the true excess met it.

print(race.to_pandas()[["solver", "tol", "iterations", "excess", "reached"]].to_string(index=False))

# %%
# Tuning solves a whole path, and each solve starts from the last. That suits some methods more than
# others. ``time_limit`` keeps a slow one from holding up the race.

paths = mbs.compare(model, x, y, solvers=solvers, lams=12, time_limit=0.2, repeats=1)
paths.plot("path")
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
