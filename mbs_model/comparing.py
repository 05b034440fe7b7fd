"""Several solvers on one problem, timed alike and judged by one objective."""

import copy
import math
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mbs_model._jit import compile_from_now
from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.assembly.design import Assembly
from mbs_model.assembly.placing import Arguments
from mbs_model.assembly.problem import BlockProblem
from mbs_model.engine import pose
from mbs_model.errors import MbsError, SolverError, SpecError, interruptible
from mbs_model.fitting import Fitter, fit_gap
from mbs_model.results.comparison import Comparison, History, Row
from mbs_model.results.sum_fit import face_of
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.solvers.checked import Checked
from mbs_model.solvers.method import Method
from mbs_model.solvers.registry import ALGORITHMS, BACKENDS, as_solver, label
from mbs_model.solvers.settings import ADMM
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.lams import shown_lam
from mbs_model.spec.terms import Sum

Result = TypeVar("Result")

# Short runs are noisy, so they are repeated until they have taken this long, and the best counts.
ENOUGH_SECONDS = 0.3
MAX_RUNS = 5
# A run that imported a module does not count, unless it was so long that imports are a small part.
LONG_SECONDS = 5.0
KNOWN = 1e-10  # the excess to which the optimum is found
THINNING = 1.02  # a history keeps an iterate if its number is this many times the last one's
EACH_METHOD = [
    as_solver(ADMM(variant="split")),
    as_solver(ADMM(variant="paper")),
    *ALGORITHMS.values(),
    *(solver for name, solver in BACKENDS.items() if name != "admm"),
]


@announced("running each solver")
@interruptible
def compare(
    model: Any,
    x: Any,
    y: Any,
    lam: Any,
    solvers: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    operator: Any = None,
    tol: Any = None,
) -> Comparison:
    """Solve one problem with each of several solvers.

    Times leave out imports, the compiling of kernels and the recording of histories. A solver
    that cannot take the model, fails or does not converge says so in its row, with no error and
    no warning.

    Parameters
    ----------
    model : Model or Additive
        What to fit.
    x, y, lam, weights, offset, operator
        As in `Model.fit`; ``lam`` is required.
    solvers : "all", or iterable of str or Solver, optional
        By default ``"admm"``, ``"direct"``, ``"clarabel"``, ``"osqp"`` and ``"scs"``. ``"all"``
        runs each method on its own.
    tol : float, or sequence of float, optional
        The accuracy to ask of every solver, in its own terms: the excess for the library's
        methods, and the stopping tolerances for CVXPY's. Each value gives a row for each solver.

    Examples
    --------
    >>> from mbs_model import Mesh, Model, Sobolev
    >>> model = Model(Mesh.at_data(), Sobolev(1))
    >>> admm, direct = compare(model, [0, 1, 2, 3], [0, 0, 3, 3], 0.5, ["admm", "direct"])
    >>> round(admm.objective, 6), admm.method
    (1.25, 'dynamic_program')
    >>> direct.reason
    'cannot take this model: it needs ell=2 in every term of the penalty'
    """
    if not isinstance(model, Declaration | Sum):
        raise SpecError(f"compare takes a Model first, then x, y and lam; got {model!r:.60}.")
    compile_from_now()  # an interpreted kernel's time would say nothing
    chosen, tols = _solvers(solvers), _tols(tol)
    data = Arguments(x, y, weights, offset, operator)
    posed, data_seconds = _timed(lambda: _Posed(*pose(model, data, lam)))
    spare = Fitter(posed.copy(), Auto())
    spare.require_solvable(posed.lams)
    problem = spare.problem
    asked = [(solver, tol) for solver in chosen for tol in tols]
    outcomes = [_attempt(posed, *pair) for pair in asked]
    optimum = _optimum(spare, posed.lams, [r.solution for r in outcomes if isinstance(r, _Run)])

    def excess(objective: Any) -> Any:
        return (objective - optimum) / problem.scale(optimum)

    def row(solver: Method, tol: float | None, run: _Run | str) -> Row:
        if isinstance(run, str):
            return Row(label(solver), reason=run, tol=tol)
        solution, history = run.solution, None
        if run.points is not None:
            points = [point for point in run.points if point[0] < solution.iterations]
            points.append((solution.iterations, run.solve_seconds, solution.objective))
            iterations, seconds, objectives = map(np.array, zip(*points, strict=True))
            history = History(iterations, seconds, excess(objectives))
        return Row(
            label(solver),
            data_seconds + run.setup_seconds + run.solve_seconds,
            float(max(solution.objective, problem.least) + problem.saturated),
            float(excess(solution.objective)),
            int(solution.iterations),
            bool(solution.converged),
            method=solution.method,
            gap=fit_gap(problem, solution),
            setup_seconds=data_seconds + run.setup_seconds,
            solve_seconds=run.solve_seconds,
            tol=tol,
            history=history,
            fit=face_of(run.fitter.estimate(posed.lams, solution)),
        )

    rows = [row(*pair, run) for pair, run in zip(asked, outcomes, strict=True)]
    return Comparison(rows, shown_lam(model, posed.lams), data_seconds)


def _solvers(solvers: Any) -> list[Method]:
    if solvers is None:
        solvers = BACKENDS
    elif isinstance(solvers, str) or not isinstance(solvers, Iterable):
        solvers = [solvers]
    chosen = []
    for solver in solvers:
        is_all = isinstance(solver, str) and solver.lower() == "all"
        chosen += EACH_METHOD if is_all else [as_solver(solver)]
    if not chosen:
        raise SpecError("solvers is empty. Name at least one, or leave it out for the usual ones.")
    return chosen


def _tols(tol: Any) -> list[float | None]:
    if tol is None:
        return [None]
    if checks.is_sequence(tol) and not len(tol):
        raise SpecError("tol is empty. Give at least one value, or leave it out.")
    values = tol if checks.is_sequence(tol) else [tol]
    return [checks.real(value, "tol", 0, strict=True) for value in values]


class _Posed(NamedTuple):
    assembly: Assembly
    lams: Array

    def copy(self) -> Assembly:
        """The problem with caches of its own, so that no solver inherits another's set-up."""
        assembly = copy.copy(self.assembly)
        assembly.problem, assembly.solvable = copy.deepcopy(assembly.problem), set()
        return assembly


class _Run(NamedTuple):
    fitter: Fitter
    solution: MethodSolution
    setup_seconds: float
    solve_seconds: float
    points: list[tuple[int, float, float]] | None  # iteration, seconds, objective


class _Stopwatch:
    """Times a solve, and stands still while it notes an iterate."""

    def __init__(self, problem: BlockProblem, lam: Array) -> None:
        self.problem, self.lam, self.start = problem, lam, time.perf_counter()
        self.points: list[tuple[int, float, float]] = []

    def seconds(self) -> float:
        return time.perf_counter() - self.start

    def record(self, iteration: int, point: Any) -> None:
        if self.points and iteration < THINNING * self.points[-1][0]:
            return
        seconds, point = self.seconds(), point() if callable(point) else point
        objective = self.problem.objective(point, self.lam) if np.ndim(point) else point
        self.points.append((iteration, seconds, objective))
        self.start = time.perf_counter() - seconds


def _attempt(posed: _Posed, solver: Method, tol: float | None) -> _Run | str:
    """The quickest of a few runs, or the reason that there is none."""
    if reason := solver.refusal(posed.copy().problem):
        return f"cannot take this model: {reason}"
    try:
        run, _ = _timed(lambda: _run(posed, solver, tol), lambda run: sum(run[2:4]))
    except (SolverError, SpecError, MemoryError) as error:
        return "failed: " + (" ".join(str(error).split()) or "out of memory")
    run.fitter.warn_of_idle_options()
    return run if math.isfinite(run.solution.objective) else "failed: its objective is not finite"


def _run(posed: _Posed, solver: Method, tol: float | None) -> _Run:
    fitter, lams = Fitter(posed.copy(), solver), posed.lams
    start = time.perf_counter()
    fitter.require_solvable(lams)
    workspace = fitter.workspace
    setup, watch = (
        time.perf_counter() - start,
        _Stopwatch(fitter.problem, posed.assembly.of_blocks(lams)),
    )
    solution = fitter.solve(lams, MethodRequest(tol=tol, recorder=watch.record))
    solving = watch.seconds() - workspace.compile_seconds - workspace.checking_seconds
    has_history = solver.is_compiled or isinstance(solver, Checked)
    setup += workspace.compile_seconds
    return _Run(fitter, solution, setup, solving, watch.points if has_history else None)


def _optimum(fitter: Fitter, lams: Array, solutions: list[MethodSolution]) -> float:
    """The least objective of a feasible point, solving once more unless one is known to be exact.

    Under constraints a point that is not exact may owe a low objective to breaking them.
    """
    problem = fitter.problem

    def is_exact(solution: MethodSolution) -> bool:
        return solution.proven and solution.gap <= KNOWN * problem.scale(solution.objective)

    known = [solution for solution in solutions if is_exact(solution)]
    if solutions and not known:
        try:
            known = [fitter.solve(lams, MethodRequest(tol=KNOWN))]
        except MbsError:
            return math.nan
        if not known[0].converged:
            return math.nan
    points = known if problem.constrained else known + solutions
    return min((solution.objective for solution in points), default=math.nan)


def _timed(
    work: Callable[[], Result], duration: Callable[[Result], float] | None = None
) -> tuple[Result, float]:
    """The result and the time of the quickest warm run of ``work``. Slow work is done only once."""
    from numba.core import event

    runs: list[tuple[bool, float, Result]] = []
    spent = 0.0
    while len(runs) < MAX_RUNS and spent < ENOUGH_SECONDS:
        compiling: list[float] = []
        modules, start = len(sys.modules), time.perf_counter()
        # numba holds this lock both to compile a kernel and to load one from its cache.
        with event.install_timer("numba:compiler_lock", compiling.append):
            result = work()
        seconds = duration(result) if duration else time.perf_counter() - start
        is_cold = len(sys.modules) > modules or bool(compiling)
        is_cold &= seconds < LONG_SECONDS or sum(compiling) > seconds / 100
        runs.append((is_cold, seconds - sum(compiling), result))
        spent += 0.0 if is_cold else seconds
    _, seconds, result = min(runs, key=lambda run: run[:2])
    return result, seconds
