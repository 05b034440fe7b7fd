"""Solving with a polynomial in the Laplacians of a mesh's axes, by cosine transforms.

The result is only ever a step towards a solution, so single precision costs no accuracy.
"""

import math

import numpy as np

from mbs_model._types import Array, MultiIndex
from mbs_model.basis.differences import outer

# Up to this many products, a transform is quicker as a matrix, and the BLAS starts no threads.
SMALL_WORK = 2**18


class Cosines:
    def __init__(self, shape: tuple[int, ...]) -> None:
        from scipy import fft

        self.shape, self.fft, self.matrices = shape, fft, []
        if math.prod(shape) * max(shape) <= SMALL_WORK:
            self.padded = shape
            self.matrices = [fft.dct(np.eye(m, dtype=np.float32), norm="ortho") for m in shape]
        else:  # a larger mesh's matrix is ours plus a proximal term, and is quicker to transform
            self.padded = tuple(fft.next_fast_len(size, real=True) for size in shape)

    def spectrum(self, orders: MultiIndex) -> Array:
        """The eigenvalues of a matrix that is D' D but at the edges, where it is no less."""
        eigenvalues = (2 - 2 * np.cos(np.pi * np.arange(size) / size) for size in self.padded)
        return outer(map(np.power, eigenvalues, orders)).reshape(self.padded)

    def filter(self, vector: Array, gains: Array, workers: int) -> Array:
        """Multiply each cosine component of a vector by its gain. The vector is overwritten."""
        if not self.matrices:
            mesh = vector.reshape(self.shape)
            coefficients = self.fft.dctn(mesh, s=self.padded, overwrite_x=True, workers=workers)
            coefficients *= gains
            mesh = self.fft.idctn(coefficients, overwrite_x=True, workers=workers)
            return mesh[tuple(map(slice, self.shape))].ravel()
        for matrix in self.matrices:  # each product moves the first axis to the end
            vector = vector.reshape(len(matrix), -1).T @ matrix
        vector *= gains.reshape(vector.shape)
        for matrix in self.matrices:
            vector = vector.reshape(len(matrix), -1).T @ matrix.T
        return vector.ravel()
