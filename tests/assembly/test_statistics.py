"""The one pass over the rows: its kernels against NumPy, and the memory that it takes."""

import gc
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from samples import sample, uneven

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev
from mbs_model.assembly import statistics_kernels as kernels
from mbs_model.basis.stencil_kernels import locate
from mbs_model.basis.windows import lay_windows
from mbs_model.data.rows import frozen
from mbs_model.data.summary_kernels import measure


@pytest.mark.parametrize(
    "knots",
    [np.linspace(0, 1, 50), uneven(50), np.geomspace(1e-12, 1, 50), 1e9 + np.linspace(0, 1, 50)],
    ids=["even", "uneven", "crowded", "far"],
)
def test_locate_is_searchsorted(knots):
    inner = knots[1:-1]
    x = np.concatenate([knots, np.nextafter(inner, 0), knots[0] + sample(500)[0] * np.ptp(knots)])
    cells, _ = locate(frozen(x), lay_windows(knots, None, "tensor", 1))
    assert_array_equal(cells, np.searchsorted(inner, x, side="right"))


def gram_table(shape, groups, windows, features, y, weights):
    """The lower triangle of each Gram matrix of (features, y), with the count in the corner."""
    rows, table = np.vstack([features, y]).T, np.zeros(shape)
    np.add.at(table, (groups, windows), np.tril(np.einsum("n,na,nb->nab", weights, rows, rows)))
    np.add.at(table, (groups, windows, 0, -1), 1)
    return table


@pytest.mark.parametrize("k", [0, 1, 3])
def test_rows_add_up_to_gram_matrices(k):
    (x, y), knots, generator = sample(300), uneven(9), np.random.default_rng(0)
    weights, groups = generator.uniform(size=300), generator.integers(3, size=300, dtype=np.int32)
    x, y, weights, groups = map(frozen, (x, y, weights, groups))
    axis, scales = lay_windows(knots, None, "tensor", k), (1.0, 2.0, 3.0, 4.0)[: k + 1]
    windows, _ = locate(x, axis)
    factors = [np.ones(300), *((x - knots[windows + a]) * scales[a + 1] for a in range(k))]
    features, shape = np.cumprod(factors, axis=0), (3, axis.total, k + 2, k + 2)

    general, fused = np.zeros(shape), np.zeros(shape)
    kernels.add_rows(general, windows, features, y, weights, groups)
    kernels.add_curve_rows(fused, axis, scales, x, y, 0.5, weights, groups)
    assert_allclose(general, gram_table(shape, groups, windows, features, y, weights), atol=1e-12)
    centred = gram_table(shape, groups, windows, features, y - 0.5, weights)
    assert_allclose(fused, centred, atol=1e-12)


@pytest.mark.parametrize(("rows", "rank"), [(0, 0), (1, 1), (3, 3), (30, 2), (30, 4)])
def test_square_roots_keep_the_loss_and_find_the_rank(rows, rank):
    generator = np.random.default_rng(0)
    features = generator.normal(size=(4, rank)) @ generator.normal(size=(rank, rows))
    y, first = generator.normal(size=rows), np.zeros(rows, int)
    table = gram_table((1, 1, 5, 5), first, first, features, y, np.ones(rows))
    (root,), (target,), rest = kernels.square_roots(table[0], 0.25)
    assert root.any(axis=1).sum() == rank
    for coefficients in generator.normal(size=(20, 4)):
        loss = np.sum((root @ coefficients - target) ** 2) + rest
        assert loss == pytest.approx(np.sum((coefficients @ features - y) ** 2) / 4, rel=1e-9)


MODELS = {
    "curve": Model(Mesh.regular(30), Sobolev(2)),
    "spline": Model(Mesh.regular(30), Sobolev(3, 2), interpolation="spline"),
    "surface": Model(Mesh.regular(6), Sobolev.total(2, 2, 2)),
}


@pytest.mark.parametrize("name", MODELS)
def test_many_copies_of_the_rows_change_nothing_and_take_no_memory(name):
    """Past a million rows the pass runs in chunks and threads."""
    model = MODELS[name]
    x, y = (part.astype(np.float32) for part in sample(500, len(model.penalty.orders[0])))
    weights = np.arange(500, dtype=np.uint8) % 4
    once = model.fit(x, y, 1e-4, weights=weights)

    def peak(copies):
        data = [part.repeat(copies, axis=0) for part in (x, y, weights)]
        tracemalloc.start()
        fit = model.fit(*data[:2], 1e-4, weights=data[2])
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert_allclose(fit.values, once.values, atol=1e-8)
        assert fit.objective == pytest.approx(once.objective, rel=1e-9)
        return most

    # Each thread holds a chunk, and four may run at once. One float64 column would be 48 MB.
    assert peak(12_000) < 4 * peak(1000) + 1e6 < 48e6


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Huber(1), mbs.Poisson()], ids=str)
@pytest.mark.parametrize("ell", [1, 2])
def test_a_fit_holds_no_training_rows(ell, loss):
    model = Model(Mesh.regular(20), Sobolev(2, ell), loss=loss)
    small = model.fit(*sample(100, loss=loss), 1e-4)
    tracemalloc.start()
    fit = model.fit(*sample(50_000, loss=loss), 1e-4)
    gc.collect()
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 200_000  # half a column
    assert len(pickle.dumps(fit)) < len(pickle.dumps(small)) + 500


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_long_input_in_threads_is_least_squares(offset):
    """Even knots take the shortest kernel; far from zero they are not even enough for it."""
    generator = np.random.default_rng(0)
    x = offset + generator.random(2**20 + 5)
    y = np.sin(9 * (x - offset)) + generator.normal(size=len(x))
    fit = mbs.Model(mbs.Mesh.regular(12), mbs.Sobolev(2)).fit(x, y, 0.0)
    hats = np.column_stack([np.interp(x, fit.mesh.axes[0], unit) for unit in np.eye(12)])
    values, (squares,), *_ = np.linalg.lstsq(hats, y)
    assert_allclose(fit.values, values, atol=1e-11)
    assert fit.objective == pytest.approx(squares / len(x), rel=1e-12)
    assert_allclose(fit.predict(x), hats @ values, atol=1e-11)


@pytest.mark.parametrize("odd", [0.5, -0.0, -np.inf, np.inf, np.nan, -np.nan])
def test_measure_is_min_max_and_sum(odd):
    column, out = np.insert(np.random.default_rng(0).normal(size=99), 40, odd), np.empty(3)
    measure(frozen(column), out)
    if np.isnan(odd):
        assert np.isnan(out[:2]).any()
    else:
        assert_allclose(out, [column.min(), column.max(), column.sum()])
