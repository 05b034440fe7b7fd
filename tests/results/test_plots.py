"""Plots, judged by the numbers in their artists."""

import sys

import matplotlib.dates
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

plt.switch_backend("agg")
pytestmark = pytest.mark.filterwarnings("error")

RANDOM = np.random.default_rng(0)
FRAME = pd.DataFrame(RANDOM.random((200, 4)), columns=list("abcd"))
X = FRAME.a.to_numpy()
Y = np.sin(6 * X) + 0.2 * RANDOM.normal(size=200)
CURVE = Model(Mesh.regular(15), Sobolev(2))
STEPS = Model(Mesh.at_data(), Sobolev(1))


@pytest.fixture(autouse=True)
def draw_and_close():
    plt.close("all")
    yield
    for number in plt.get_fignums():
        plt.figure(number).draw_without_rendering()
    plt.close("all")


def plane(p):
    """The exact fit of a + 2b + 3c + ..., with its data."""
    x = FRAME.iloc[:, :p]
    y = (x @ np.arange(1, p + 1)).rename("height")
    return Model(Mesh.regular(3, (0, 1)), Sobolev.total(2, p, ell=2)).fit(x, y, 1), x, y


def labelled(ax, label):
    (artist,) = (artist for artist in ax.get_children() if artist.get_label() == label)
    return artist


def test_a_step_with_its_breakpoint_and_data():
    x, y = [0, 1, 2, 3], [0, 0, 3, 3]
    _, ax = plt.subplots()
    assert STEPS.fit(x, y, 0.5).plot(x, y, ax=ax, lw=5, c="red") is ax
    line = labelled(ax, "fit")
    assert_allclose(np.interp([0, 1.4999, 1.5001, 3], *line.get_data()), [0.5, 0.5, 2.5, 2.5])
    assert (line.get_linewidth(), line.get_color()) == (5, "red")
    assert_allclose(labelled(ax, "breakpoints").get_offsets(), [[1.5, 1.5]])
    assert_array_equal(labelled(ax, "data").get_offsets(), np.column_stack([x, y]))


def test_the_mean_is_drawn_unless_the_link_is_asked_for():
    x, y = range(6), [0, 0, 0, 1, 1, 1]
    fit = Model(Mesh.at_data(), Sobolev(1), loss=mbs.Logistic()).fit(x, y, 0.05)
    assert_allclose(labelled(fit.plot(x, y), "fit").get_ydata()[[0, -1]], [0.1, 0.9], rtol=1e-5)
    ax = fit.plot(x, y, link=True)
    assert_allclose(labelled(ax, "fit").get_ydata()[-1], np.log(9), rtol=1e-5)
    assert "η" in ax.get_ylabel()


def test_a_periodic_curve_closes_and_its_data_wrap():
    x, y = [4, 5, -2, 3], [4, 0, 0, 0]
    ax = Model(Mesh.regular(4, (0, 4), periodic=True), Sobolev(1)).fit(x, y, 0.25).plot(x, y)
    assert_allclose(labelled(ax, "fit").get_xydata()[[0, -1]], [[0, 3], [4, 3]])
    assert_allclose(labelled(ax, "data").get_offsets()[:, 0], [0, 1, 2, 3])
    assert_allclose(labelled(ax, "breakpoints").get_offsets(), [[0.5, 5 / 3], [3.5, 5 / 3]])


def test_dates_and_names_survive_a_file(tmp_path):
    days = pd.Series(pd.date_range("2021-03-01", periods=200), name="day")
    CURVE.fit(days, pd.Series(Y, name="sales"), 0.1).save(tmp_path / "fit")
    ax = mbs.load(tmp_path / "fit").plot(days)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "sales")
    assert labelled(ax, "fit").get_xdata()[0] == matplotlib.dates.date2num(days[0])
    assert "Jun" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_long_data_are_thinned():
    x = np.linspace(0, 1, 60_000)
    points = labelled(CURVE.fit(X, Y, 1).plot(x, 2 * x), "data").get_offsets()
    assert len(points) == 50_000
    assert_array_equal(points[:, 1], 2 * points[:, 0])


def corners(ax):
    return ax.collections[0].get_array()[[0, 0, -1], [0, -1, 0]]  # origin, right, top


def test_a_map_has_the_first_predictor_across():
    fit, x, y = plane(2)
    ax = fit.plot(x[["b", "a"]], y)
    assert_allclose(corners(ax), [0, 1, 2], atol=1e-8)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("a", "b")
    assert ax.figure.axes[-1].get_ylabel() == "height"
    assert_array_equal(labelled(ax, "data").get_offsets(), x)
    assert_allclose(corners(fit.plot(along=("b", "a"))), [0, 2, 1], atol=1e-8)
    assert fit.plot(vmax=9, cmap="magma").collections[0].get_clim()[1] == 9


def test_a_surface():
    fit, x, y = plane(2)
    ax = fit.plot(x, y, kind="surface")
    assert (ax.name, ax.get_zlabel()) == ("3d", "height")
    assert_allclose(ax.collections[0].get_clim(), [0, 3], atol=1e-8)
    own = plt.figure().add_subplot(projection="3d")
    assert fit.plot(ax=own, color="red") is own and own.collections


@pytest.mark.parametrize("make", [plt.subplot, lambda: plt.figure().add_axes((0.1, 0.1, 0.8, 0.4))])
def test_slices_share_the_room_of_the_axes(make):
    (fit, x, y), ax = plane(4), make()
    room = ax.get_position().padded(1e-9)
    assert fit.plot(x, y, ax=ax, at={"c": [0, 1]}) is ax
    first, second, _ = ax.figure.axes
    assert_allclose([corners(first), corners(second)], [[2, 3, 4], [5, 6, 7]], atol=1e-8)
    assert second.get_title() == "c = 1\nd = 0.5"
    assert len(labelled(second, "data").get_offsets()) == (x.c > 0.5).sum()
    assert all(room.contains(*corner) for corner in second.get_position().corners())


def test_default_slices_and_curves():
    fit, _, _ = plane(3)
    assert len(fit.plot().figure.axes) == 4
    ax = fit.plot(along="c", at={0: [0, 1], "b": 0})
    assert_allclose([line.get_ydata()[[0, -1]] for line in ax.lines], [[0, 3], [1, 4]], atol=1e-8)
    assert ax.get_legend().get_texts()[1].get_text() == "a = 1, b = 0"


def test_a_path():
    path = STEPS.path(range(4), [0, 0, 3, 3], [0.5, 2, 0])
    _, ax = plt.subplots()
    assert path.plot(ax=ax) is ax
    assert_allclose([line.get_ydata()[0] for line in ax.lines], [0, 0.5, 1.5], atol=1e-12)
    assert len({str(line.get_color()) for line in ax.lines}) == 3
    assert len(path[2:].plot().lines) == len(path[:1].plot().lines) == 1
    surfaces = Model(Mesh.regular(3, (0, 1)), Sobolev.axial(1, 2, 2)).path(FRAME[["a", "b"]], Y, 3)
    assert surfaces.plot(along="b").get_title() == "a = 0.5"


def test_a_tuning_curve_leaves_out_infinite_scores():
    tuning = STEPS.tune(X[:12], Y[:12], lams=[0.1, 0, 0.001])
    assert np.isinf(tuning.scores[1])
    _, ax = plt.subplots()
    assert tuning.plot(ax=ax) is ax
    line, _, (bars,) = ax.containers[0]
    assert_array_equal(line.get_xydata().T, [[0.001, 0.1], tuning.scores[[2, 0]]])
    assert_allclose([np.ptp(bar[:, 1]) / 2 for bar in bars.get_segments()], tuning.errors[[2, 0]])
    assert not CURVE.tune(X, Y, "bic", lams=5).plot().containers[0].has_yerr


def test_a_comparison_shows_an_excess_of_zero():
    table = mbs.compare(CURVE, X, Y, 1e-4, ["admm", "direct", mbs.ADMM(max_iter=1)])
    _, ax = plt.subplots()
    assert table.plot(ax=ax) is ax
    assert_array_equal(labelled(ax, "admm").get_xydata(), [[table[0].seconds, 0]])
    assert ax.get_ylim()[0] < 0 < table[2].excess < ax.get_ylim()[1]
    assert "not converged" in ax.get_legend().get_texts()[2].get_text()
    assert "no result" in table[1:2].plot().get_legend().get_texts()[0].get_text()


@pytest.mark.parametrize(
    "options, message",
    [
        ({"kind": "pie"}, "kind must"),
        ({"kind": "map", "along": "a"}, "does not suit"),
        ({"along": "z"}, "no predictor"),
        ({"along": (0, 0)}, "different"),
        ({"along": 0, "at": {0: 1}}, "different"),
        ({"at": 0.5}, "maps predictors"),
        ({"at": {2: np.nan}}, "finite"),
        ({"at": {1: [0, 1], 2: [0, 1]}}, "only one"),
        ({"y": Y}, "without x"),
        ({"x": FRAME, "y": Y[:3]}, "equal lengths"),
        ({"ax": "left"}, "Axes"),
    ],
)
def test_bad_arguments_open_no_figure(options, message):
    with pytest.raises(mbs.MbsError, match=message):
        plane(3)[0].plot(**options)
    assert not plt.get_fignums()


def test_a_surface_needs_solid_axes():
    with pytest.raises(mbs.SpecError, match="projection='3d'"):
        plane(2)[0].plot(kind="surface", ax=plt.subplot())


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(mbs.MbsError, match=r"pip install 'mbs-model\[plot\]'"):
        CURVE.fit(X, Y, 1).plot()


def test_a_curve_has_its_band():
    fit = CURVE.fit(X, Y, 1e-4)
    x, height = labelled(fit.plot(band=0.8), "80% band").get_paths()[0].vertices.T
    assert np.abs(np.array(fit.interval(x, 0.8)) - height).min(axis=0).max() < 1e-9
    assert [c.get_label() for c in fit.plot(band=None).collections] == ["breakpoints"]
    with pytest.raises(mbs.SpecError, match="band"):
        fit.plot(band=95)


def test_names_are_drawn_as_typed():
    x, y = FRAME.iloc[:, :2].set_axis(["cost_$_in_$", "_t"], axis=1), pd.Series(Y, name="$a_$")
    fit = Model(Mesh.regular(3, (0, 1)), Sobolev.total(2, 2, ell=2)).fit(x, y, 1)
    assert fit.plot().get_xlabel() == r"cost_\$_in_\$"
    texts = fit.plot(along=0, at={"_t": [0, 1]}).get_legend().get_texts()
    assert [text.get_text() for text in texts] == ["_t = 0", "_t = 1"]
    assert len(fit.check(x, y).plot().figure.axes) == 4


def test_axes_in_the_place_of_data():
    fit, (_, axes) = CURVE.fit(X, Y, 1), plt.subplots(2)
    for wrong in (axes[0], axes):
        with pytest.raises(mbs.SpecError, match="ax=ax"):
            fit.plot(wrong)
    assert CURVE.tune(X, Y, lams=3).plot(axes[0]) is axes[0]  # it takes no data
    assert fit.check(X, Y).plot(axes[1]) is axes[1]


def test_a_map_fades_far_from_the_data_and_keeps_its_colours_for_them():
    model = Model(Mesh.regular(41, (0, 4)), Sobolev.total(2, 2, ell=2))
    x = FRAME[["a", "b"]]
    cells = model.fit(x, x.a + x.b, 1).plot().collections[0]
    assert cells.get_alpha()[0, 0] == 1 and cells.get_alpha()[-1, -1] < 0.2
    assert 1.8 < cells.get_clim()[1] < 3
    assert model.fit(4 * x, Y, 1).plot().collections[0].get_alpha() is None
    strip = np.column_stack([x.a, x.a + 0.1 * x.b])
    coarse = Model(Mesh.regular(8), model.penalty).fit(strip, Y, 1).plot().collections[0]
    assert coarse.get_alpha()[0, 0] == 1 and coarse.get_alpha()[0, -1] < 0.2


@pytest.mark.parametrize("others", [[], [mbs.Linear(2)]])
def test_a_map_fades_within_the_wide_cells_of_an_uneven_mesh(others):
    random = np.random.default_rng(0)
    x = random.random((4000, 3))
    x[:, 0] += 2 * (x[:, 0] > 0.5)  # the rows leave out 0.5 to 2.5, which is two cells
    mesh = Mesh([0, 0.1, 0.2, 0.3, 0.4, 1.5, 2.6, 2.7, 2.8, 2.9, 3], np.linspace(0, 1, 11))
    fit = mbs.Additive(mbs.Smooth([0, 1], mesh), *others).fit(x, random.normal(size=4000))
    alpha = fit.plot().collections[0].get_alpha()
    across = np.linspace(0, 3, alpha.shape[1])
    assert alpha[:, abs(across - 1.5) > 1.05].min() > 0.9
    assert alpha[:, abs(across - 1.5) < 0.7].max() < 0.2


def test_long_labels_of_longitude_do_not_overprint():
    x = np.column_stack([FRAME.a / 10 - 122.46, FRAME.b / 10 + 47.4, X])
    ax = mbs.Additive(mbs.Smooth([0, 1]), mbs.Linear(2)).fit(x, Y).plot()
    ax.figure.canvas.draw()
    low, high = ax.get_xlim()
    shown = [own for own in ax.get_xticklabels() if low <= own.get_position()[0] <= high]
    boxes = [own.get_window_extent() for own in shown]
    assert len(boxes) >= 2 and all(a.x1 < b.x0 for a, b in zip(boxes, boxes[1:], strict=False))


def test_a_term_with_no_effect_on_counts_looks_flat():
    model = mbs.Additive(mbs.Smooth(0, penalty=Sobolev(1, 2)), loss=mbs.Poisson())
    counts = np.random.default_rng(0).poisson(2, len(X))
    assert np.ptp(model.fit(X, counts, 1e6).plot(X, counts).get_ylim()) > 0.1


def test_residuals_of_counts_do_not_flatten_the_terms():
    random = np.random.default_rng(0)
    x = np.column_stack([random.random((3000, 2)), random.integers(0, 3, 3000)])
    y = random.poisson(np.exp(np.sin(5 * x[:, 0]) + x[:, 1] + x[:, 2] / 2 - 3))
    model = mbs.Additive(mbs.Smooth(0), mbs.Linear(1), mbs.Factor(2), loss=mbs.Poisson())
    for ax in model.fit(x, y).plot(x, y).figure.axes:
        assert np.ptp(ax.lines[0].get_ydata()) > 0.4 * np.ptp(ax.get_ylim())
        assert ax.collections[0].get_offsets()[:, 1].max() > 10
