"""Gram matrices with a sparse corner, from few rows and from many."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from mbs_model.linalg.bordered.gram import Gram


@pytest.mark.parametrize("count", [10, 2000])
@pytest.mark.parametrize("border", [4, 12])
def test_a_gram_matrix_is_the_product_of_the_rows(count, border):
    rng = np.random.default_rng(0)
    rows = np.hstack([rng.normal(size=(count, 4)), np.eye(8)[rng.integers(8, size=count)]])
    weights = rng.random(count)
    gram = Gram.of(sparse.csr_array(rows), weights, border)
    assert_allclose(gram.filled().dense, (rows.T * weights) @ rows, atol=1e-10)
    assert gram.border == border and (border == 12 or gram.corner.nnz <= 8)
