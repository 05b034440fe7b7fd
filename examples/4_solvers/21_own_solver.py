r"""
How do I add a solver?
======================

With :math:`L` the loss and :math:`P` the penalty of the differences :math:`Dx`, the primal-dual
method of Condat and Vũ needs only a gradient and a proximal map:

.. math::
   x^+ &= x - \tau \big(\nabla L(x) + D^\top u\big) \\
   u^+ &= \operatorname{prox}_{\sigma (\lambda P)^*} \big(u + \sigma D (2 x^+ - x)\big)

It converges if :math:`1/\tau \ge \beta/2 + \sigma \|D\|^2`, where :math:`\beta` is the Lipschitz
constant of :math:`\nabla L`. A subclass of ``Solver`` goes through ``fit``, ``tune`` and
``compare``.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs


def squared_norm(matrix):
    """An upper bound on the square of the largest singular value."""
    return abs(matrix).sum(axis=0).max() * abs(matrix).sum(axis=1).max()


class PrimalDual(mbs.Solver):
    name = "primal_dual"

    def refusal(self, problem):
        if problem.constrained or problem.loss != mbs.Squared():
            return "it needs squared loss and no constraints"

    def solve(self, problem, lam, request):
        rows, columns = problem.differences, problem.differences.T
        beta, size = 2 * squared_norm(problem.design), squared_norm(rows)
        sigma = 10 * beta / size
        tau = 1 / (beta / 2 + sigma * size)
        x, u = np.zeros(problem.size), np.zeros(rows.shape[0])
        if request.start is not None:
            x, u = request.start.x, request.start.warm
        for iteration in range(1, 20_001):
            step = -tau * (problem.gradient(x) + columns @ u)
            ahead = u + sigma * (rows @ (x + 2 * step))
            x, u = x + step, ahead - sigma * problem.prox(ahead / sigma, lam / sigma)
            request.record(iteration, x)
            if np.linalg.norm(step) < 1e-2 * (request.tol or 1e-6) * np.linalg.norm(x):
                break
        return mbs.Solution(x, iterations=iteration, converged=True, warm=u)


rng = np.random.default_rng(0)
x = rng.random((5000, 2))
y = (np.hypot(*(x - 0.5).T) < 0.3) + 0.3 * rng.standard_normal(len(x))
model, lam = mbs.Model(mbs.Mesh.regular(30), mbs.Sobolev.axial(1, 2)), 5e-3

solvers = [PrimalDual(), "admm", "interior_point", mbs.ADMM(variant="paper"), "clarabel"]
race = mbs.compare(model, x, y, lam, solvers)
print(race)
race.plot("convergence")
plt.show()

# %%
# The library takes no solver's word. This one stops far too early and still claims to have
# converged; the certificate says otherwise, and bounds the error.


class Hasty(PrimalDual):
    name = "hasty"

    def solve(self, problem, lam, request):
        return super().solve(problem, lam, mbs.Request(tol=1.0))


with warnings.catch_warnings(action="ignore", category=mbs.ConvergenceWarning):
    print(model.fit(x, y, lam, solver=Hasty()))
