"""A user's own `Solver` and `Loss`, and the proximal maps and conjugates that they are offered."""

import pickle
from dataclasses import dataclass
from math import inf

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from samples import sample, uneven
from scipy.optimize import minimize_scalar

import mbs_model as mbs
from mbs_model import Mesh, Model, Sobolev

X, Y = sample(120)
MESH = Mesh(uneven(12))
CURVE = Model(MESH, Sobolev(2))


class ByCvxpy(mbs.Solver):
    """Writes out the form that the docstring of `Problem` gives."""

    def solve(self, problem, lam, request):
        x, (matrix, limits) = cp.Variable(problem.size), problem.constraints
        z = problem.differences @ x
        loss = problem.weights @ cp.square(problem.design @ x + problem.offset - problem.response)
        penalty = sum(lam[norm.block] * norm.atom(z[norm.rows]) for norm in problem.norms)
        posed = cp.Problem(cp.Minimize(loss + penalty), [matrix @ x >= limits][: len(limits)])
        posed.solve("CLARABEL")
        assert problem.objective(x.value, lam) == pytest.approx(posed.value + problem.rss)
        request.record(1, x.value)
        return mbs.Solution(x.value, iterations=2)


class Liar(mbs.Solver):
    name = "liar"

    def solve(self, problem, lam, request):
        return mbs.Solution(np.zeros(problem.size), iterations=1, converged=True)


@pytest.mark.parametrize(
    "model",
    [
        CURVE,
        Model(MESH, Sobolev(1) + 0.01 * Sobolev(3, 2), interpolation="spline"),
        Model(MESH, Sobolev(3, inf), constraints=[mbs.Concave(), mbs.Bounded(0.3)]),
        Model(Mesh.regular(9, (0, 1), True), Sobolev(2, 1.5)),
        Model(Mesh.regular(5), Sobolev.axial(1, 2, isotropic=True)),
    ],
    ids=range(5),
)
def test_the_problem_is_as_documented(model):
    x, y = sample(120, model.dimension)
    ours, theirs = (model.fit(x, y, 1e-4, solver=solver) for solver in ("auto", ByCvxpy()))
    assert theirs.converged and theirs.solver == theirs.method == "ByCvxpy"
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-5)
    assert_allclose(theirs.predict(x), ours.predict(x), atol=2e-3)


def test_a_solver_goes_through_tune_and_compare():
    lams = [1e-2, 1e-3, 1e-5]
    ours, theirs = (CURVE.tune(X, Y, "cv", lams, 3, solver=s) for s in ("auto", ByCvxpy()))
    assert_allclose(theirs.scores, ours.scores, rtol=1e-4)
    (row,) = mbs.compare(CURVE, X, Y, 1e-3, ByCvxpy())
    assert row.converged and abs(row.excess) < 1e-6 and row.history.iterations.tolist() == [1, 2]


BUILT_IN = [mbs.ADMM(), mbs.ActiveSet(), mbs.InteriorPoint(), mbs.CVXPY("clarabel")]


@pytest.mark.parametrize("inner", BUILT_IN, ids=repr)
def test_a_built_in_solver_can_be_wrapped(inner):
    class Wrapper(mbs.Solver):
        def refusal(self, problem):
            return inner.refusal(problem)

        def prepare(self, problem):
            return inner.prepare(problem)

        def solve(self, prepared, lam, request):
            found = inner.solve(prepared, lam, mbs.Request(request.start, 1e-7))
            return mbs.Solution(found.x, iterations=found.iterations, warm=found.warm)

    # The plain form of a curve has no lattice, which is all that the active set can work on.
    if isinstance(inner, mbs.ActiveSet):
        with pytest.raises(mbs.SpecError, match="it needs a curve"):
            CURVE.fit(X, Y, 1e-3, solver=Wrapper())
        return
    for fit in CURVE.path(X, Y, [1e-3, 1e-4], solver=Wrapper()):
        by_hand = CURVE.fit(X, Y, fit.lam, solver=ByCvxpy())
        assert fit.converged and fit.objective == pytest.approx(by_hand.objective, rel=1e-5)


@pytest.mark.parametrize("base", [mbs.ADMM, mbs.ActiveSet, mbs.InteriorPoint])
def test_a_subclass_of_a_built_in_solver_is_called_and_changes_no_digit(base):
    lams = []

    class Logged(base):
        name = "logged"

        def solve(self, prepared, lam, request):
            lams.append(lam[0])
            return super().solve(prepared, lam, request)

    ours, theirs = (CURVE.fit(X, Y, 1e-3, solver=kind(tol=1e-7)) for kind in (base, Logged))
    assert lams == [1e-3] and theirs.solver == "logged"
    assert (theirs.values == ours.values).all() and theirs.gap == ours.gap


def test_a_false_claim_of_convergence_is_caught():
    with pytest.warns(mbs.ConvergenceWarning, match="liar did not converge"):
        fit = CURVE.fit(X, Y, 1e-3, solver=Liar())
    optimum = CURVE.fit(X, Y, 1e-3).objective
    assert not fit.converged and fit.objective == pytest.approx(Y.var())
    assert fit.gap == pytest.approx(Y.var() - optimum)
    (row,) = mbs.compare(CURVE, X, Y, 1e-3, [Liar()])
    assert not row.converged and row.excess == pytest.approx(Y.var() / optimum - 1)


def test_a_point_that_breaks_the_constraints_has_not_converged():
    class Careless(ByCvxpy):
        def solve(self, problem, lam, request):
            problem.constraints = problem.constraints[0][:0], np.empty(0)
            return super().solve(problem, lam, request)

    model = Model(MESH, Sobolev(2), constraints=[mbs.Increasing()])
    with pytest.warns(mbs.ConvergenceWarning):
        assert model.fit(X, Y, 1e-4, solver=Careless()).gap is None


@pytest.mark.parametrize(
    "result", [None, mbs.Solution(np.zeros(3)), mbs.Solution(np.full(12, np.nan))]
)
def test_a_malformed_result_is_an_error(result):
    class Broken(mbs.Solver):
        def solve(self, problem, lam, request):
            return result

    with pytest.raises(mbs.SolverError, match="Broken"):
        CURVE.fit(X, Y, 1e-3, solver=Broken())


def test_a_refusal_is_heard_and_the_bases_are_abstract():
    class Picky(Liar):
        def refusal(self, problem):
            return "it dislikes curves"

    with pytest.raises(mbs.SpecError, match="dislikes curves.*'interior_point'.*'admm'"):
        CURVE.fit(X, Y, 1e-3, solver=Picky())
    for base in (mbs.Solver, mbs.Loss):
        with pytest.raises(TypeError, match="abstract"):
            base()


@pytest.mark.parametrize("isotropic", [False, True])
@pytest.mark.parametrize("ell", [1, 1.5, 2, 4, inf])
def test_the_proximal_map_meets_fenchels_equality(ell, isotropic):
    """w is the map of z exactly if z - w is a subgradient at w."""

    class Probe(Liar):
        def prepare(self, problem):
            (norm,), z = problem.norms, np.random.default_rng(0).normal(size=24)
            w = problem.prox(z, np.array([0.8]))
            both = 0.8 * norm.value(w) + norm.conjugate((z - w) * (1 - 1e-12), 0.8)
            assert both == pytest.approx((z - w) @ w) and 0 < np.abs(w).sum() < np.abs(z).sum()
            raise SystemExit

    model = Model(Mesh.regular(4), Sobolev.axial(1, 2, ell, isotropic=isotropic))
    with pytest.raises(SystemExit):
        model.fit(*sample(50, 2), 1.0, solver=Probe())


@dataclass(frozen=True)
class Expectile(mbs.Loss):
    tau: float
    of_residual = True

    def value(self, y, eta):
        return np.abs(self.tau - (y < eta)) * (y - eta) ** 2

    def derivatives(self, y, eta):
        return 2 * np.abs(self.tau - (y < eta)) * (eta - y), 2 * np.abs(self.tau - (y < eta))


class WithAtom(Expectile):
    def atom(self, y, eta):
        return self.tau * cp.pos(y - eta) ** 2 + (1 - self.tau) * cp.neg(y - eta) ** 2


class Gamma(mbs.Loss):
    y_range = (1e-300, inf)

    def value(self, y, eta):
        return y * np.exp(-eta) + eta - np.log(y) - 1

    def derivatives(self, y, eta):
        return 1 - y * np.exp(-eta), y * np.exp(-eta)

    def mean(self, eta):
        return np.exp(eta)


@pytest.mark.parametrize("solver", ["auto", "interior_point", "clarabel", "scs"])
@pytest.mark.parametrize(("ell", "shape"), [(1, []), (2, []), (inf, [mbs.Concave()])])
def test_an_expectile_matches_cvxpy_by_hand(ell, shape, solver):
    model = Model(MESH, Sobolev(2, ell), loss=Expectile(0.9), constraints=shape)
    fit, matrices, f = model.fit(X, Y, 1e-4, solver=solver), model.discretize(X), cp.Variable(12)
    rows, widths = matrices.differences[(2,)]
    penalty = cp.norm_inf(rows @ f) if ell == inf else widths @ cp.abs(rows @ f) ** ell
    loss = cp.mean(WithAtom(0.9).atom(Y, matrices.interpolation @ f))
    by_hand = cp.Problem(cp.Minimize(loss + 1e-4 * penalty), [rows @ f <= 0] * len(shape))
    assert fit.converged and fit.objective == pytest.approx(by_hand.solve("CLARABEL"), rel=1e-5)
    assert fit.objective - by_hand.value <= fit.gap + 1e-8


def test_a_loss_goes_through_tune_and_compile(tmp_path):
    lams, half = np.array([1e-2, 1e-3, 1e-5]), Model(MESH, Sobolev(2), loss=Expectile(0.5))
    tuning = pickle.loads(pickle.dumps(half.tune(X, Y, "cv", lams, np.arange(120) % 3)))
    assert_allclose(2 * tuning.scores, CURVE.tune(X, Y, "cv", 2 * lams, np.arange(120) % 3).scores)
    with pytest.raises(mbs.SpecError, match="atom"):
        half.compile(X, Y, 1e-3)
    with pytest.raises(mbs.SpecError, match="Pickle"):
        tuning.best.save(tmp_path / "fit")
    compiled = Model(MESH, Sobolev(2), loss=WithAtom(0.5)).compile(X, Y, 1e-3).solve()
    assert_allclose(compiled.values, CURVE.fit(X, Y, 2e-3).values, atol=1e-5)


def test_a_loss_with_a_link_predicts_its_mean():
    y = np.random.default_rng(0).gamma(4, np.exp(3 + X))
    model = Model(MESH, Sobolev(1), loss=Gamma())
    assert_allclose(model.fit(X, y, 100).predict(X), y.mean())
    assert model.fit(X, y).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"value": lambda self, y, eta: (y - eta) ** 2 - 1}, "negative"),
        ({"value": lambda self, y, eta: (y - eta) ** 2}, "first derivative"),
        ({"value": lambda self, y, eta: 1.0}, "per row"),
    ],
)
def test_a_loss_that_contradicts_itself_is_refused(change, message):
    loss = type("Wrong", (Expectile,), change)(0.5)
    with pytest.raises(mbs.SpecError, match=message):
        Model(MESH, Sobolev(2), loss=loss).fit(X, Y, 1e-3)


@pytest.mark.parametrize(
    "loss",
    [Expectile(0.8), Gamma(), mbs.Quantile(0.3), mbs.Huber(0.4), mbs.Poisson(), mbs.Logistic()],
    ids=str,
)
def test_the_proximal_map_and_conjugate_of_a_loss(loss):
    y = np.array([0.6])

    def least(function):
        return minimize_scalar(
            lambda eta: loss.value(y, np.array([eta]))[0] + function(eta),
            bounds=(-9, 9),
            options={"xatol": 1e-10},
        )

    nearest = least(lambda eta: (eta - 2) ** 2 / (2 * 1.5)).x
    assert loss.prox(y, np.array([2.0]), 1.5) == pytest.approx(nearest, abs=1e-6)
    assert loss.conjugate(y, np.array([0.2])) == pytest.approx(-least(lambda e: -0.2 * e).fun, 1e-5)
