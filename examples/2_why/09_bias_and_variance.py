r"""
What does λ trade?
==================

Over repeated samples, the error of a fit at each :math:`\lambda` has two parts:

.. math::
   E \big(\hat f - f\big)^2 = \underbrace{\big(E \hat f - f\big)^2}_{\text{bias}^2}
   + \underbrace{E \big(\hat f - E \hat f\big)^2}_{\text{variance}} .

A small :math:`\lambda` follows the noise, and a large one flattens the signal. Cross-validation
sees one sample and not the truth, and still lands near the least of their sum.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

x = np.linspace(0, 1, 300)
truth = np.sin(3 * np.pi * x**2)
samples = truth + 0.3 * np.random.default_rng(0).standard_normal((100, len(x)))
model, lams = mbs.Model(mbs.Mesh.regular(100), mbs.Sobolev(2)), np.geomspace(1e-6, 3e-2, 19)

paths = [model.path(x, y, lams) for y in samples]
fitted = np.array([[fit.predict(x) for fit in path] for path in paths])  # sample, λ, x
bias, variance = (
    np.mean((fitted.mean(axis=0) - truth) ** 2, axis=1),
    fitted.var(axis=0).mean(axis=1),
)

figure = plt.figure(figsize=(10, 6), layout="constrained")
axes = figure.subplot_mosaic("abc;ddd", height_ratios=[1, 1.3])
for name, at in {"a": 1, "b": np.argmin(bias + variance), "c": -3}.items():
    axes[name].plot(x, fitted[:20, at].T, "C0", alpha=0.3, lw=0.8)
    axes[name].plot(x, truth, "k:")
    axes[name].set(title=f"20 fits at λ = {lams[at]:.1g}", xlabel="x", ylim=(-1.7, 1.7))
axes["d"].loglog(lams, bias, "C1", label="bias²")
axes["d"].loglog(lams, variance, "C2", label="variance")
axes["d"].loglog(lams, bias + variance, "k", lw=2, label="their sum")
chosen = [model.fit(x, y).lam for y in samples[:20]]
axes["d"].plot(chosen, np.full(20, 0.05), "C0|", ms=14, label="cross-validation, on 20 samples")
axes["d"].set(xlabel="λ", ylabel="mean squared error")
axes["d"].legend(loc="upper left", ncols=4)
plt.show()

# %%
# Move :math:`\lambda` by hand on one sample. A notebook shows the slider as this page does. From a
# script, its ``save("path.html")`` writes it to a file.

paths[0].animate(x, samples[0])
