r"""
How do I add a loss?
====================

An *expectile* is to the mean what a quantile is to the median. It minimises the squared residual
:math:`r = y - \eta`, weighted by the side that it falls on:

.. math::
   L(y, \eta) = |\tau - \mathbf{1}(r < 0)| \, r^2

A subclass of ``Loss`` gives its value and two derivatives. It then has the library's own solvers,
the certificate, and cross-validation.
"""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs


@dataclass(frozen=True)
class Expectile(mbs.Loss):
    tau: float
    of_residual = True

    def weight(self, y, eta):
        return np.where(y < eta, 1 - self.tau, self.tau)

    def value(self, y, eta):
        return self.weight(y, eta) * (y - eta) ** 2

    def derivatives(self, y, eta):
        return 2 * self.weight(y, eta) * (eta - y), 2 * self.weight(y, eta)


rng = np.random.default_rng(1)
x = rng.random(1500)
y = np.abs(x - 0.4) + (0.03 + 0.2 * x**2) * rng.standard_normal(len(x))

_, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.scatter(x, y, s=4, color="0.7")
grid = np.linspace(0, 1, 300)
for tau in (0.98, 0.5, 0.02):
    model = mbs.Model(mbs.Mesh.regular(60), mbs.Sobolev(2), loss=Expectile(tau))
    tuning = model.tune(x, y, lams=15)
    left.plot(grid, tuning.best.predict(grid), label=f"τ = {tau}")
left.set(xlabel="x", ylabel="y")
left.legend()
tuning.plot(ax=right).set_title(f"Choosing λ for τ = {tau}")
plt.show()

# %%
# At τ = 0.5 the loss is half the squared residual, so the fit is that of least squares at twice λ.

half = mbs.Model(model.mesh, model.penalty, loss=Expectile(0.5)).fit(x, y, lam=1e-4)
squared = mbs.Model(model.mesh, model.penalty).fit(x, y, lam=2e-4)
print(half)
print(f"largest difference: {np.abs(half.values - squared.values).max():.0e}")
