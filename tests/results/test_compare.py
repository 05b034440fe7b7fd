"""``compare``: its rows, its timing and its table."""

import pickle
import time

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex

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


class Creeping(mbs.Solver):
    """Creeps from 0 to the optimum in four steps, and goes on past it."""

    def __init__(self, pause=0.0, steps=10**9):
        self.pause, self.steps = pause, steps

    def prepare(self, problem):
        return problem, mbs.InteriorPoint().prepare(problem)

    def solve(self, prepared, lam, request):
        best = mbs.InteriorPoint().solve(prepared[1], lam, mbs.Request()).x
        for step in range(1, self.steps + 1):
            try:
                time.sleep(self.pause)
                request.record(step, x := best * step / 4)
            except Exception:
                continue
        return mbs.Solution(x, iterations=step, converged=True)


class Raising(mbs.Solver):
    def __init__(self, step, error):
        self.step, self.error = step, error

    def _at(self, step):
        if step == self.step:
            raise self.error

    def refusal(self, problem):
        return self._at("refusal")

    def prepare(self, problem):
        return self._at("prepare")

    def solve(self, prepared, lam, request):
        return self._at("solve")


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


@pytest.mark.parametrize("step", ["refusal", "prepare", "solve"])
def test_an_exception_is_the_reason_of_its_row_and_ctrl_c_stops_the_race(step):
    broken, sound = mbs.compare(MODEL, X, Y, 1e-4, [Raising(step, KeyError("rho")), "admm"])
    assert broken.reason == "failed: KeyError: 'rho'" and broken.objective is None
    assert sound.converged
    wrapped = SystemError("returned a result with an exception set")
    wrapped.__cause__ = KeyboardInterrupt()
    for error in KeyboardInterrupt(), wrapped:
        with pytest.raises(KeyboardInterrupt):
            mbs.compare(MODEL, X, Y, 1e-4, [Raising(step, error), "admm"])


def test_every_entry_has_its_own_label_and_keeps_its_colour():
    own = [Creeping(steps=steps) for steps in range(1, 11)]
    table = mbs.compare(MODEL, X, Y, 1e-4, ["direct", *own, "admm", "admm"], repeats=1)
    names = [row.solver for row in table]
    assert names[1:3] == ["Creeping(steps=1)", "Creeping(steps=2)"]
    assert names[-2:] == ["admm", "admm #2"] and table["admm"] is table[-2]
    assert table["Creeping"] is table[10] and table["Creeping(steps=4)"].excess < 1e-6
    colours = [line.get_color() for line in table.plot().lines][1:]
    assert len(set(map(to_hex, colours))) == 12
    for kind in "times", "convergence", "precision", "path":
        ax = table[1:].plot(kind)
        assert [line.get_color() for line in ax.lines] == colours
        assert legend(ax)[-2:] == ["admm/active_set", "admm #2/active_set"]
    plt.close("all")


@pytest.mark.parametrize("engine", ["osqp", "scs", "clarabel"])
def test_under_tol_an_engine_runs_once_and_is_judged_by_its_true_excess(engine, monkeypatch):
    from mbs_model.solvers.cvxpy.running import Runner

    runs, run = [], Runner.run

    def counted(self, *args, **kwargs):
        runs.append(self)
        return run(self, *args, **kwargs)

    monkeypatch.setattr(Runner, "run", counted)
    model, tols = Model(Mesh.regular(300), Sobolev(3)), [1e-2, 1e-4, 1e-5]
    table = mbs.compare(model, X, Y, 1e-6, [engine], tol=tols, repeats=1)
    assert runs and len(set(map(id, runs))) == len(runs)
    assert [row.iterations for row in table] == sorted(row.iterations for row in table)
    optimum = model.fit(X, Y, 1e-6).objective
    reached = [abs(row.objective / optimum - 1) <= row.tol for row in table]
    assert [row.reached for row in table] == table.to_pandas().reached.tolist() == reached
    assert mbs.compare(MODEL, X, Y, 1e-4, "admm")[0].reached is None


def test_a_path_has_a_row_for_each_solver_and_lam_and_starts_warm():
    solvers, path = ["active_set", "direct", "clarabel"], MODEL.path(X, Y, 12)
    table = mbs.compare(MODEL, X, Y, solvers=solvers, lams=12)
    frame = table.to_pandas()
    assert frame.solver.tolist() == np.repeat(solvers, 12).tolist()
    assert frame.lam.tolist() == 3 * path.lams.tolist() and table.lam == path.lams.tolist()
    for rows in table[:12], table[24:]:
        assert [row.objective for row in rows] == pytest.approx([fit.objective for fit in path])
        assert max(abs(row.excess) for row in rows) < 1e-6
    cold = sum(MODEL.fit(X, Y, lam, solver="active_set").iterations for lam in path.lams)
    assert frame.iterations[:12].sum() < cold
    assert frame.setup_seconds[0] > table.data_seconds and not frame.setup_seconds[1:12].any()
    assert str(table).split()[:2] == ["solver", "lam"] and table._repr_html_().count("<tr>") == 37
    line = table.plot("path", against="iterations").lines[0]
    assert line.get_xydata().tolist() == [[row.lam, row.iterations] for row in table[:12][::-1]]
    plt.close("all")


def test_a_path_keeps_the_order_of_its_lams_and_outlives_a_failure_at_one():
    class Fussy(ADMM):
        def solve(self, prepared, lam, request):
            return 1 / 0 if lam[0] == 1e-3 else super().solve(prepared, lam, request)

    table = mbs.compare(MODEL, X, Y, solvers=Fussy(), lams=[1e-4, 1e-2, 1e-3])
    assert [(row.lam, row.converged) for row in table] == [(1e-4, 1), (1e-2, 1), (1e-3, 0)]
    assert "ZeroDivisionError" in table[2].reason


@pytest.mark.parametrize("lams", [3, [1e-3, {"x0": 1e-2}]])
def test_a_path_of_a_sum(lams):
    x = np.column_stack([X, X[::-1]])
    model = mbs.Additive(mbs.Smooth(0, name="x0"), mbs.Smooth(1, name="x1"))
    for row in mbs.compare(model, x, Y, solvers="auto", lams=lams):
        assert row.objective == pytest.approx(model.fit(x, Y, row.lam).objective)


def test_repeats_give_the_least_the_median_and_the_greatest(monkeypatch):
    mbs.compare(MODEL, X, Y, 1e-4, "admm")
    pauses, prepare = [0.3, 0.1, 0.2], ADMM.prepare

    def slowly(self, problem):
        time.sleep(pauses.pop())
        return prepare(self, problem)

    monkeypatch.setattr(ADMM, "prepare", slowly)
    (row,) = table = mbs.compare(MODEL, X, Y, 1e-4, ADMM(), repeats=3)
    assert not pauses and row.seconds < row.median_seconds < row.max_seconds
    assert row.seconds > 0.1 and row.median_seconds > 0.2 and row.max_seconds > 0.3
    assert table.to_pandas().max_seconds[0] == row.max_seconds and "median_seconds" in str(table)


def test_an_endless_solver_stops_at_the_time_limit_with_its_best_point():
    endless, quick = table = mbs.compare(
        MODEL, X, Y, 1e-4, [Creeping(pause=0.002), "admm"], time_limit=0.5, repeats=1
    )
    assert "time limit" in endless.reason and endless.reason in str(table)
    assert endless.iterations > 4 and endless.seconds >= 0.5 and endless.excess < 1e-6
    assert endless.fit.values == pytest.approx(quick.fit.values, abs=1e-3)
    assert quick.reason is None and legend(table.plot())[0] == "Creeping (time limit)"
    plt.close("all")


@pytest.mark.parametrize("loss", [mbs.Squared(), mbs.Huber(0.1)])
@pytest.mark.parametrize("shape, orders", [(60, 2), ((24, 24), 1), ((24, 24), 2)])
def test_every_method_stops_at_the_time_limit_with_a_true_gap(loss, shape, orders):
    x = X if shape == 60 else np.column_stack([X, X[::-1]])
    penalty = Sobolev(orders) if shape == 60 else Sobolev.axial(orders, 2)
    model = Model(Mesh.regular(shape), penalty, loss=loss)
    optimum = model.fit(x, Y, 1e-4).objective
    table = mbs.compare(model, x, Y, 1e-4, ["auto", "all"], time_limit=1e-9, repeats=1)
    stopped = [row for row in table if row.objective is not None]
    assert len(stopped) >= 4
    for row in stopped:
        assert "time limit" in row.reason and not row.converged
        assert row.history is None or row.iterations <= 10
        assert row.gap is None or row.objective - row.gap <= optimum * (1 + 1e-9)


def test_a_stopped_solver_is_never_started_from_a_point_that_it_did_not_return():
    class Resuming(Creeping):
        def solve(self, prepared, lam, request):
            assert request.start is None
            return super().solve(prepared, lam, request)

    table = mbs.compare(MODEL, X, Y, None, Resuming(), lams=3, time_limit=0.01, repeats=1)
    assert all("time limit" in row.reason for row in table)


def test_choosing_lam_is_not_timed(monkeypatch):
    from mbs_model import engine

    model, choose = mbs.Additive(mbs.Smooth(0)), engine._by_reml
    monkeypatch.setattr(engine, "_by_reml", lambda *args: time.sleep(0.5) or choose(*args))
    assert mbs.compare(model, X, Y, solvers="direct").data_seconds < 0.5


def test_a_users_solver_may_hand_its_request_to_a_built_in_one():
    class Wrapper(mbs.Solver):
        def prepare(self, problem):
            return ADMM().prepare(problem)

        def solve(self, prepared, lam, request):
            return ADMM().solve(prepared, lam, request)

    (row,) = mbs.compare(MODEL, X, Y, 1e-4, Wrapper())
    assert row.converged and row.history.excess[0] > row.history.excess[-1]


@pytest.mark.parametrize(
    "options",
    [{"lam": 1, "lams": 3}, {"lams": []}, {"lam": 1, "repeats": 0}, {"lam": 1, "time_limit": 0}],
)
def test_bad_options_raise(options):
    with pytest.raises(mbs.SpecError, match=list(options)[-1]):
        mbs.compare(MODEL, X, Y, **options)
