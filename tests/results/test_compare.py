"""``compare``: its rows, its timing and its table."""

import pickle
import time

import numpy as np
import pytest

import mbs_model as mbs
from mbs_model import ADMM, CVXPY, Mesh, Model, Sobolev, comparing

RANDOM = np.random.default_rng(0)
X = RANDOM.random(200)
Y = np.sin(6 * X) + 0.2 * RANDOM.normal(size=200)
MODEL = Model(Mesh.regular(20), Sobolev(2))
CAPPED = ADMM(variant="paper", max_iter=2)


@pytest.fixture(autouse=True)
def few_repeats(monkeypatch):
    monkeypatch.setattr(comparing, "MAX_RUNS", 2)


def test_every_solver_has_a_row_with_the_objective_worked_by_hand():
    # Values 1/3 and 3: a loss of (3/9 + 1) / 4, and a penalty of 0.5 * 8/3.
    table = mbs.compare(Model(Mesh.at_data(), Sobolev(1)), [0, 1], [0, 4], 0.5, weights=[3, 1])
    assert [row.solver for row in table] == ["admm", "direct", "clarabel", "osqp", "scs"]
    assert "ell=2" in table["direct"].reason and table[1].objective is None
    for row in (table[0], *table[2:]):
        assert row.objective == pytest.approx(5 / 3, rel=1e-6)
        assert row.converged and row.reason is None and 0 <= row.excess < 1e-6
        assert row.seconds > table.data_seconds > 0


@pytest.mark.parametrize("noise", [1, 1e-4])
def test_excess_is_relative_to_the_best_or_to_the_floor(noise):
    y = X + noise * Y
    capped, best = mbs.compare(MODEL, X, y, noise * 1e-4, [CAPPED, "admm"])
    divisor = max(best.objective, 1e-4 * y.var())
    assert (divisor == best.objective) == (noise == 1)
    assert capped.excess == pytest.approx((capped.objective - best.objective) / divisor)
    assert capped.excess > best.excess == 0 and capped.iterations == 2


def test_excess_counts_from_a_perfect_fit():
    y, model = np.exp(Y + 3), Model(MODEL.mesh, MODEL.penalty, loss=mbs.Poisson())
    capped, best = mbs.compare(model, X, y, 0.01, [CAPPED, "auto"])
    assert best.objective == pytest.approx(model.fit(X, y, 0.01).objective)
    divisor = best.objective - np.mean(y - y * np.log(y))
    assert capped.excess == pytest.approx((capped.objective - best.objective) / divisor)


@pytest.mark.filterwarnings("error")
def test_trouble_goes_in_the_row():
    solvers = [CAPPED, ADMM(), CVXPY("clarabel", no_such_option=1), CVXPY("absent")]
    capped, default, failed, absent = mbs.compare(MODEL, X, Y, 1e-4, solvers)
    assert (capped.solver, default.solver) == (repr(CAPPED), "admm")
    assert default.converged and not capped.converged and capped.reason is None
    assert failed.reason.startswith("failed") and not failed.converged
    assert "installed" in absent.reason


def test_constraints_leave_only_the_solvers_that_take_them():
    model = Model(Mesh.at_data(), Sobolev(1), constraints=[mbs.Increasing()])
    admm, clarabel = mbs.compare(model, range(4), [1, 3, 2, 4], 0, ["admm", "clarabel"])
    assert "constraints" in admm.reason
    assert clarabel.objective == pytest.approx(0.125)


@pytest.mark.parametrize(
    "error, arguments",
    [
        (mbs.DataError, (MODEL, X, Y * np.nan, 1)),
        (mbs.DataError, (MODEL, X[:5], Y[:5], 0)),
        (mbs.SpecError, (MODEL, X, Y, -1)),
        (mbs.SpecError, (MODEL, X, Y, None)),
        (mbs.SpecError, (MODEL, X, Y, 1, ["admn"])),
        (mbs.SpecError, (MODEL, X, Y, 1, [])),
        (mbs.SpecError, (X, Y, MODEL, 1)),
    ],
)
def test_bad_arguments_raise(error, arguments):
    with pytest.raises(error):
        mbs.compare(*arguments)


def test_a_slow_solver_runs_once_and_its_set_up_counts(monkeypatch):
    mbs.compare(MODEL, X, Y, 1e-4, "admm")
    calls, prepare = [], ADMM.prepare

    def slowly(self, problem):
        calls.append(time.sleep(0.35))
        return prepare(self, problem)

    monkeypatch.setattr(ADMM, "prepare", slowly)
    (row,) = mbs.compare(MODEL, X, Y, 1e-4, ADMM())
    assert len(calls) == 1 and row.seconds > 0.35


def test_compiling_is_not_timed():
    import numba

    start = time.perf_counter()
    _, seconds = comparing._timed(lambda: numba.njit(lambda n: np.arange(n).sum())(3))
    assert 0 < seconds < (time.perf_counter() - start) / 10


def test_the_table():
    table = mbs.compare(MODEL, X, Y, 1e-4, ["admm", "direct", CAPPED, CVXPY("<b>")])
    head, admm, direct, capped, *_ = str(table).splitlines()
    assert head.split() == ["solver", "seconds", "objective", "excess", "iterations", "converged"]
    assert float(admm.split()[2]) == pytest.approx(table[0].objective)
    assert "ell=2" in direct and capped.endswith("NO") and len(capped) == len(head)
    page = table._repr_html_()
    assert page.count("<tr>") == 5 and "&lt;b&gt;" in page and "<b>" not in page
    copy = pickle.loads(pickle.dumps(table))
    assert list(copy) == list(table) and str(copy) == str(table) and len(table[1:]) == 3


def test_a_lone_solver_that_stops_short_shows_its_true_excess():
    (row,) = mbs.compare(MODEL, X, Y, 1e-4, CAPPED)
    optimum = MODEL.fit(X, Y, 1e-4, solver="clarabel").objective
    assert row.excess == pytest.approx(row.objective / optimum - 1) and row.excess > 1e-3
    assert row.gap >= row.objective - optimum and row.fit.objective == row.objective


def test_all_runs_each_method_on_its_own():
    table = mbs.compare(MODEL, X, Y, 1e-4, "all")
    methods = "admm paper_admm active_set interior_point - clarabel osqp scs"
    assert [row.method or "-" for row in table] == methods.split()
    for row in (row for row in table if row.reason is None):
        assert row.converged and row.fit.method == row.method and abs(row.excess) < 1e-4
        assert row.seconds == pytest.approx(row.setup_seconds + row.solve_seconds)
        assert row.setup_seconds >= table.data_seconds and row.solve_seconds > 0
    for row in table[:4]:
        iterations, seconds, excess = row.history
        assert (np.diff(iterations) > 0).all() and (np.diff(seconds) >= 0).all()
        assert (iterations[-1], excess[-1]) == (row.iterations, row.excess) and excess[0] > 1e-3
    frame = table.to_pandas().set_index("solver")
    assert frame.loc["scs", "objective"] == table["scs"].objective
    assert frame.objective.isna().tolist() == frame.reason.notna().tolist()


def test_a_loose_tol_stops_early_and_does_not_count_as_converged():
    solvers = [ADMM(variant="paper"), ADMM(variant="split"), "interior_point", "clarabel", "osqp"]
    table = mbs.compare(MODEL, X, Y, 1e-3, solvers, tol=[0.1, 1e-7])
    for loose, tight in zip(table[::2], table[1::2], strict=True):
        assert (loose.tol, tight.tol, loose.solver) == (0.1, 1e-7, tight.solver)
        assert loose.iterations < tight.iterations and tight.converged
        assert not loose.converged or loose.excess < 1e-4
    assert all(row.excess <= row.tol for row in table[:6])
    with pytest.raises(mbs.SpecError, match="tol"):
        mbs.compare(MODEL, X, Y, 1e-3, tol=[1e-3, 0])


def test_the_plots_of_convergence_and_precision():
    import matplotlib.pyplot as plt

    table = mbs.compare(MODEL, X, Y, 1e-3, ["interior_point", "scs", "direct"], tol=[1e-2, 1e-6])
    own, engine, _ = table.plot("convergence").lines
    assert (
        np.array_equal(own.get_xdata(), table[1].history.seconds) and len(engine.get_xdata()) == 1
    )
    own = table.plot(kind="precision").lines[0]
    assert own.get_xydata().tolist() == [[abs(row.excess), row.seconds] for row in table[:2]]
    with pytest.raises(mbs.SpecError, match="kind"):
        table.plot("pie")
    plt.close("all")
