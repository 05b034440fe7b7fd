r"""
Where is this curve really rising?
==================================

A fitted curve rises wherever the noise happens to push it. The evidence that the truth rises is a
band for the slope that stays above zero:

.. math::
   \hat f'(x) - c \, \operatorname{se}\big(\hat f'(x)\big) > 0 .

A pointwise band has :math:`c \approx 2`, and answers for one :math:`x` that was chosen beforehand.
To search the whole curve, use a simultaneous band, whose :math:`c` is large enough for it to hold
the slope everywhere at once. Here the truth rises twice and falls once, and is flat in between.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs


def truth(x):
    return np.tanh(2 * (x - 2)) + 1.2 * np.exp(-2 * (x - 7) ** 2)


rng = np.random.default_rng(1)
x = rng.uniform(0, 10, 600)
y = truth(x) + rng.normal(0, 0.3, len(x))

fit = mbs.Model(mbs.Mesh.regular(150, (0, 10)), mbs.Sobolev(3, ell=2)).tune(x, y, "reml").best
print(fit.summary())

grid = np.linspace(0.2, 9.8, 500)
pointwise = fit.interval(grid, derivative=1)
lower, upper = fit.interval(grid, kind="simultaneous", derivative=1)

_, (top, bottom) = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
fit.plot(x, y, ax=top)
top.plot(grid, truth(grid), "k--", lw=1, label="truth")
bottom.fill_between(grid, lower, upper, color="C0", alpha=0.15, lw=0, label="simultaneous")
bottom.fill_between(grid, *pointwise, color="C0", alpha=0.3, lw=0, label="pointwise")
bottom.plot(grid, fit.predict(grid, derivative=1), lw=2)
bottom.axhline(0, color="k", lw=0.5)
for name, sure, colour in (("rising", lower > 0, "C2"), ("falling", upper < 0, "C3")):
    strip = {"color": colour, "alpha": 0.2, "lw": 0, "transform": top.get_xaxis_transform()}
    top.fill_between(grid, 0, 1, where=sure, label=f"surely {name}", zorder=0, **strip)
top.set_xlabel("")
top.legend(loc="lower right", ncols=3)
bottom.set(xlabel="x", ylabel="slope")
bottom.legend()
plt.show()
