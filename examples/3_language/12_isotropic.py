r"""
Does a disc stay round?
=======================

``Sobolev.axial(1, 2)`` adds the slopes along the two axes. With ``isotropic=True`` it takes the
length of the gradient, which is the total variation of Rudin, Osher and Fatemi:

.. math::
   \iint |f_1| + |f_2| \qquad \text{against} \qquad \iint \sqrt{f_1^2 + f_2^2} .

Under the first, a diagonal edge costs :math:`\sqrt{2}` times its length, so the fit cuts a disc's
top, bottom and sides flat. Under the second, an edge that is spread over a few cells costs its
length whichever way it runs. A disc of radius :math:`r` stays round, and loses
:math:`\lambda / r` of its height.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

size, radius, lam = 96, 0.3, 0.155
line = np.linspace(0, 1, size)
x = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
y = (np.hypot(*(x - 0.5).T) < radius) + 0.3 * np.random.default_rng(0).standard_normal(len(x))

models = {
    title: mbs.Model(mbs.Mesh.regular(size), mbs.Sobolev.axial(1, 2, isotropic=isotropic))
    for title, isotropic in (("along the axes", False), ("isotropic", True))
}
images = {"data": y.reshape(size, size)}
images |= {title: model.fit(x, y, lam).values for title, model in models.items()}

middle = images["isotropic"][size // 2, size // 2]
print(f"height of the isotropic fit: {middle:.2f}; in theory {1 - lam / radius:.2f}")

_, axes = plt.subplots(1, 3, figsize=(10.5, 3.1), layout="constrained")
for (title, values), ax in zip(images.items(), axes, strict=True):
    plt.colorbar(ax.pcolormesh(line, line, values.T), shrink=0.8)
    ax.add_patch(plt.Circle((0.5, 0.5), radius, fill=False, color="w", linestyle=":"))
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
plt.show()

# %%
# On the mesh, an edge that is one cell sharp does have a direction. A node pairs its differences
# towards larger :math:`x_1` and :math:`x_2`. Along one diagonal both cross the edge at the same
# node, and along the other they never do. These two edges have the same length, :math:`\sqrt{2}`.

penalty, (i, j) = models["isotropic"].discretize(x).penalty, np.indices((size, size))
print(
    f"the two diagonals cost {penalty(1.0 * (i > j)):.2f} and {penalty(1.0 * (i + j >= size)):.2f}"
)
