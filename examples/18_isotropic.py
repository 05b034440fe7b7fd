r"""
Isotropic variation, and what it does to a disc
===============================================

``Sobolev.axial(1, 2)`` adds the slopes along the two axes. With ``isotropic=True`` it takes the
length of the gradient, which is the total variation of Rudin, Osher and Fatemi:

.. math::
   \iint |f_1| + |f_2| \qquad \text{against} \qquad \iint \sqrt{f_1^2 + f_2^2} .

Under the first, a diagonal edge costs :math:`\sqrt{2}` times as much as an upright one, so the fit
flattens a disc's top, bottom and sides. Under the second, an edge costs its length whichever way it
runs. A disc of radius :math:`r` stays round, and only loses :math:`\lambda / r` of its height.
"""

import matplotlib.pyplot as plt
import numpy as np

import mbs_model as mbs

size, radius, lam = 96, 0.3, 0.12
line = np.linspace(0, 1, size)
x = np.stack(np.meshgrid(line, line, indexing="ij"), axis=-1).reshape(-1, 2)
disc = np.hypot(*(x - 0.5).T) < radius
y = disc + 0.3 * np.random.default_rng(0).standard_normal(len(x))

images = {"data": y.reshape(size, size)}
for title, isotropic in (("along the axes", False), ("isotropic", True)):
    model = mbs.Model(mbs.Mesh.regular(size), mbs.Sobolev.axial(1, 2, isotropic=isotropic))
    images[title] = model.fit(x, y, lam).values

middle = images["isotropic"][size // 2, size // 2]
print(f"height of the isotropic fit: {middle:.2f}; in theory {1 - lam / radius:.2f}")

_, axes = plt.subplots(1, 3, figsize=(9.5, 3.2), layout="constrained")
for (title, values), ax in zip(images.items(), axes, strict=True):
    image = ax.pcolormesh(line, line, values.T, vmin=0, vmax=1)
    ax.add_patch(plt.Circle((0.5, 0.5), radius, fill=False, color="w", linestyle=":"))
    ax.set(title=title, aspect="equal", xticks=[], yticks=[])
plt.colorbar(image, ax=axes, shrink=0.8)
plt.show()
