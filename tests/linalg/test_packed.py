"""Packed columns and hinges, beside dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import mbs_model as mbs
from mbs_model.assembly import layout
from mbs_model.linalg.bordered.hinges import Hinges
from mbs_model.linalg.bordered.packed import Packed

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("pieces", [1, 4])
def test_packed_columns_act_as_the_matrix(pieces):
    labels, owners = np.arange(12) % pieces, np.array([0, 0, 1, 3, 3, 3, 9]) % 10
    matrix = RANDOM.normal(size=(12, 9))
    matrix[:, :7] *= labels[:, None] == owners
    packed, other = Packed.of(sparse.csr_array(matrix), labels), RANDOM.normal(size=(9, 9))
    assert packed.values.shape[1] == (9 if pieces == 1 else 5)
    assert_allclose(packed.to_sparse().toarray(), matrix)
    assert_allclose(packed.times(other), matrix @ other)
    assert_allclose(packed.inner(packed), matrix.T @ matrix)
    assert_allclose(packed.forms(other + other.T), np.diag(matrix @ (other + other.T) @ matrix.T))


def test_hinges_invert_the_differences():
    differences = np.diff(np.diag(RANDOM.uniform(1, 2, 70)), 3, axis=0)
    hinges = Hinges(sparse.csr_array(differences), np.delete(np.arange(70), [0, 33, 69]))
    basis, matrix = hinges.times(np.eye(67)), RANDOM.normal(size=(70, 70))
    assert_allclose(differences @ basis, np.eye(67), atol=1e-10)
    assert_allclose(hinges.around(matrix), basis.T @ matrix @ basis, atol=1e-5)
    assert_allclose(hinges.adjoint(matrix), matrix @ basis, atol=1e-7)


@pytest.mark.parametrize("shared", [True, False])
def test_many_levels_fit_as_under_one_dense_factor(shared, monkeypatch):
    levels = np.append(np.arange(1400) % 35, 35)  # the last has one row
    x = np.column_stack([RANDOM.random((1401, 2)), levels])
    y = (levels % 3) * np.sin(6 * x[:, 0]) + x[:, 1] ** 2 + RANDOM.normal(0, 0.3, 1401)
    curves = mbs.Smooth(0, mbs.Mesh.regular(9), by=mbs.Factor(2), shared=shared)
    model = mbs.Additive(curves, mbs.Smooth(1, mbs.Mesh.regular(9)), mbs.Factor(2))
    packed = model.fit(x, y)
    ends = packed.interval(x[:40])
    monkeypatch.setattr(layout, "LARGE", 10**6)
    dense = model.fit(x, y)
    assert packed.df == pytest.approx(dense.df, abs=0.02)
    assert_allclose(ends, dense.interval(x[:40]), atol=1e-3)
