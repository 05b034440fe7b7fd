r"""
Deblurring an image
===================

A camera blurs each pixel with its neighbours, by a known sparse matrix :math:`A`. Undoing that
magnifies the noise, unless a penalty says which images are likely. Here those are made of flat
patches:

.. math::
   \min_f \; \frac1n \|y - A f\|_2^2 + \lambda \iint |f_1| + |f_2| .

The same penalty without the operator removes the noise, and keeps the blur.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import mbs_model as mbs

size = 64
x = np.indices((size, size)).reshape(2, -1).T
image = (np.hypot(*(x - [22, 40]).T) < 13) + 0.6 * (abs(x - [42, 44]).max(axis=1) < 11)
image += (abs(x[:, 1] - 12) < 7) & (abs(x[:, 0] - 32) < 26) & (x[:, 0] % 6 < 3)

along = sparse.diags_array([1.0, 4, 6, 4, 1], offsets=range(-2, 3), shape=(size, size)) / 16
blur = sparse.kron(along, along)
y = blur @ image + np.random.default_rng(0).normal(0, 0.05, len(x))

model = mbs.Model(mbs.Mesh.at_data(), mbs.Sobolev.axial(1, 2))
images = {
    "truth": image,
    "blurred and noisy": y,
    "denoised": model.fit(x, y, 1.5e-5).values,
    "deblurred": model.fit(x, y, 5e-6, operator=blur).values,
}

_, axes = plt.subplots(1, 4, figsize=(10, 2.9), layout="constrained")
for (title, values), ax in zip(images.items(), axes, strict=True):
    error = np.sqrt(np.mean((values.ravel() - image) ** 2))
    ax.imshow(values.reshape(size, size).T, cmap="gray", vmin=0, vmax=1.6, origin="lower")
    ax.set(title=title, xlabel=f"error {error:.2f}" if error else "", xticks=[], yticks=[])
plt.show()
