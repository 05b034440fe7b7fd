"""``Mesh.within``."""

import pickle

import dask.array as da
import numpy as np
import pytest
import reference
from matplotlib.path import Path
from numpy.testing import assert_allclose, assert_array_equal
from samples import sample

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

GRID, STEPS = Mesh.regular(11, (0, 10)), Sobolev.axial(1, 2)
SQUARE, HOLE = [(0, 0), (10, 0), (10, 10), (0, 10)], [(3, 4), (7, 4), (7, 6), (3, 6)]


def kept(mesh, *points):
    """The cells of a region, from a fit that needs no rows to speak of."""
    penalty = Sobolev([(0,) * len(points[0])], 2)
    return reference.kept_cells(Model(mesh, penalty).fit(points, np.ones(len(points)), 1))


def test_a_side_that_only_touches_a_cell_does_not_keep_it():
    expected = np.ones((10, 10), bool)
    expected[3:7, 4:6] = False
    as_function = GRID.within(lambda x: (abs(x[:, 0] - 5) >= 2) | (abs(x[:, 1] - 5) >= 1))
    for mesh in (
        GRID.within([SQUARE, HOLE]),
        GRID.within(np.array([SQUARE, HOLE[::-1]])),
        as_function,
    ):
        assert_array_equal(kept(mesh, (3, 4)), expected)


@pytest.mark.parametrize("seed", range(5))
def test_the_cells_of_a_polygon_are_those_that_matplotlib_finds_it_to_meet(seed):
    rng = np.random.default_rng(seed)
    ring = 5 + (rng.uniform(1, 6, 25) * [f(np.arange(25) * 0.25) for f in (np.cos, np.sin)]).T
    shape, corners = Path([*ring, ring[0]]), np.array([*SQUARE, SQUARE[0]]) / 10
    expected = [shape.intersects_path(Path(corners + at), True) for at in np.ndindex(10, 10)]
    assert_array_equal(kept(GRID.within(ring), (5, 5)).ravel(), expected)


def test_a_function_finds_its_cells_on_a_fine_mesh_and_a_sliver_that_holds_a_row():
    def region(x):
        return (np.hypot(*(x - 100).T) < 90.3) | (np.hypot(*(x - [3.37, 3.61]).T) < 1e-3)

    nearest = np.clip(100, *(np.indices((200, 200)) + side for side in (0, 1)))
    expected = np.hypot(*(nearest - 100)) < 90.3
    expected[3, 3] = True
    assert_array_equal(kept(Mesh.regular(201, (0, 200)).within(region), (3.37, 3.61)), expected)


@pytest.mark.parametrize("penalty", [STEPS, Sobolev.total(2, 2, 2)], ids=repr)
def test_two_shores_are_fitted_apart_across_a_single_cell(penalty):
    x, y = sample(600, 2)
    x, y = 10 * x[abs(x[:, 0] - 0.45) > 0.05], y[abs(x[:, 0] - 0.45) > 0.05]
    fit = Model(GRID.within(lambda x: abs(x[:, 0] - 4.5) > 0.5), penalty).fit(x, y, 0.01)
    df = 0
    for rows, knots in ((x[:, 0] < 4.5, range(5)), (x[:, 0] > 4.5, range(5, 11))):
        side = Model(Mesh(knots, range(11)), penalty).fit(x[rows], y[rows], 0.01 / rows.mean())
        shore, df = [[knots[-1] if knots[0] == 0 else 5, 2.5]], df + side.df
        assert_allclose(fit.predict(x[rows]), side.predict(x[rows]), atol=3e-3)
        assert_allclose(fit.predict(shore, (1, 0)), side.predict(shore, (1, 0)), atol=1e-6)
    assert fit.df == pytest.approx(df, abs=2 * (penalty == STEPS) + 1e-4)


def test_there_is_no_answer_outside_the_region():
    x, y = sample(500, 2)
    is_in = (abs(x[:, 0] - 0.5) > 0.2) | (abs(x[:, 1] - 0.5) > 0.1)
    model = Model(GRID.within([SQUARE, HOLE]), Sobolev.total(2, 2, 2))
    fit, points = model.fit(10 * x[is_in], y[is_in], 0.1), [[5, 5], [5, 12], [5, 4], [5, 10.5]]
    assert np.argwhere(np.isnan(fit.values)).tolist() == [[4, 5], [5, 5], [6, 5]]
    for answer in (
        fit.predict(points),
        fit.standard_error(points),
        *fit.interval(points, kind="simultaneous"),
    ):
        assert np.isnan(answer).tolist() == [True, True, False, False]
    with pytest.raises(mbs.DataError, match=f"row {(~is_in).argmax()}, outside the mesh's region"):
        model.fit(10 * x, y, 0.1)
    with pytest.raises(mbs.DataError, match="region at row 0"):
        fit.predict(points, extrapolate="raise")
    assert_allclose(model.fit(10 * x, y, 0.1, weights=is_in).values, fit.values)


@pytest.mark.parametrize("as_term", [False, True])
def test_a_piece_with_too_few_rows_is_named(as_term):
    x, y = sample(200, 2)
    mesh, penalty = GRID.within(lambda x: abs(x[:, 0] - 7) > 1), Sobolev.total(2, 2, 2)
    model = mbs.Additive(mbs.Smooth([0, 1], mesh, penalty)) if as_term else Model(mesh, penalty)
    with pytest.raises(mbs.DataError, match=r"piece of the region in \[8, 10\] x \[0, 10\]"):
        model.fit([*(x * [6, 10]), [9, 3.3], [8.5, 6]], [*y, 0, 1], 0.1)


def test_dask_finds_the_same_cells_and_fit():
    x, y = sample(400, 2)
    x, y = x[x.sum(axis=1) < 1.2], y[x.sum(axis=1) < 1.2]
    model = Model(Mesh.regular(9).within(lambda x: x.sum(axis=1) < 1.2), Sobolev.total(2, 2, 2))
    lazy = model.fit(da.from_array(x, (100, 2)), da.from_array(y, 100), 1e-4)
    assert_allclose(lazy.values, model.fit(x, y, 1e-4).values, atol=1e-9)


def test_a_mesh_within_a_polygon_is_a_value():
    mesh = GRID.within([SQUARE, HOLE])
    assert mesh == eval(repr(mesh), vars(mbs)) == pickle.loads(pickle.dumps(mesh)) != GRID
    assert mesh == GRID.within([[*SQUARE, SQUARE[0]], HOLE]) and mesh.shape == (11, 11)
    assert Model(mesh, Sobolev.total(3, 2)).k == 1


@pytest.mark.parametrize(
    ("region", "message"),
    [
        ([(0, 0), (9, 9), (9, 0), (0, 9)], "crosses itself"),
        ([(0, 0), (5, 5), (9, 9), (9, 0), (5, 5), (0, 9)], "crosses itself"),
        ([SQUARE, [(3, 4), (12, 4), (7, 6)]], "crosses itself"),
        ([(0, 0), (1, 1), (2, 2)], "empty"),
        ([(20, 0), (21, 0), (21, 1)], "region is empty"),
        (lambda x: x[:, 0] > 20, "region is empty"),
        ([(0, 0), (1, np.nan), (2, 0)], "finite vertices"),
        ([1, 2, 3], "finite vertices"),
        ([], "finite vertices"),
        (None, "finite vertices"),
        (lambda x: x > 1, "a value for each point"),
        (lambda x: x[:, 0] - 5, "booleans"),
    ],
)
def test_a_bad_region_is_refused(region, message):
    with pytest.raises(mbs.SpecError, match=message):
        Model(GRID.within(region), STEPS).fit(*sample(20, 2), 1)


def test_what_would_read_across_the_shore_is_refused():
    with pytest.raises(mbs.SpecError, match="k=0 or k=1"):
        Model(GRID.within(SQUARE), Sobolev.total(3, 2), k=2)
    with pytest.raises(mbs.SpecError, match="axes"):
        Model(GRID.within(SQUARE), Sobolev(2))
