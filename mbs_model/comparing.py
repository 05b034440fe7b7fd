"""Several solvers on one problem, timed alike and judged by one objective."""

import math
import sys
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from mbs_model._jit import compile_from_now
from mbs_model._progress import announced
from mbs_model._types import Array
from mbs_model.assembly.placing import Arguments
from mbs_model.engine import pose, pose_path, repose
from mbs_model.errors import MbsError, SpecError, interruptible
from mbs_model.fitting import Fitter, smoothest_first
from mbs_model.racing import Course, Run, failure, race
from mbs_model.results.comparison import Comparison, History, Row
from mbs_model.results.sum_fit import face_of
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import LOOSEST, MethodRequest, MethodSolution
from mbs_model.solvers.certificate import is_feasible
from mbs_model.solvers.method import Method
from mbs_model.solvers.registry import ALGORITHMS, BACKENDS, as_solver, labels
from mbs_model.solvers.settings import ADMM
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.lams import read_lam, shown_lam
from mbs_model.spec.terms import Sum

Result = TypeVar("Result")

# Short runs are noisy, so they are repeated until they have taken this long, and the best counts.
ENOUGH_SECONDS = 0.3
MAX_RUNS = 5
# A run that imported a module does not count, unless it was so long that imports are a small part.
LONG_SECONDS = 5.0
KNOWN = 1e-10  # the excess to which the optimum is found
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
    lam: Any = None,
    solvers: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    operator: Any = None,
    tol: Any = None,
    lams: Any = None,
    repeats: int | None = None,
    time_limit: float | None = None,
) -> Comparison:
    """Solve one problem, or one path, with each of several solvers.

    Times leave out imports, the compiling of kernels and the recording of histories. A solver
    that cannot take the model, raises an exception or does not converge says so in its row, and
    the others still run.

    Parameters
    ----------
    model : Model or Additive
        What to fit.
    x, y, lam, weights, offset, operator
        As in `Model.fit`. A `Model` needs ``lam`` or ``lams``.
    solvers : "all", or iterable of str or Solver, optional
        By default ``"admm"``, ``"direct"``, ``"clarabel"``, ``"osqp"`` and ``"scs"``. ``"all"``
        runs each method on its own.
    tol : float, or sequence of float, optional
        The accuracy to ask of every solver, in its own terms: the excess for the library's
        methods, and the stopping tolerances for CVXPY's engines, which then run once, with no
        retry. Each value gives a row for each solver.
    lams : int or sequence, optional
        A path, as in `Model.path`: a row for each solver and λ. Each solve starts from the
        smoother one before it, and the smoothest bears the set-up.
    repeats : int, optional
        How many times to time each row; it gets their least, median and greatest. By default
        a quick solver runs up to five times, a slow one once, and the least counts.
    time_limit : float, optional
        The seconds that a solver may take for each row, besides the pass over the data. It stops
        at its next iteration, and the row keeps its best point.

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
    if lam is not None and lams is not None:
        raise SpecError("Give lam for one problem, or lams for a path, but not both.")
    if lam is None and lams is None and isinstance(model, Declaration):
        raise SpecError("compare needs lam, or lams for a path. model.tune(x, y).lam gives one.")
    chosen, tols = _solvers(solvers), _tols(tol)
    repeats = None if repeats is None else checks.integer(repeats, "repeats", 1)
    if time_limit is not None:
        time_limit = checks.real(time_limit, "time_limit", 0, strict=True)
    compile_from_now()  # an interpreted kernel's time would say nothing
    data = Arguments(x, y, weights, offset, operator)
    if lams is None and not np.isnan(read_lam(model, lam)).any():
        (assembly, values), data_seconds = _timed(lambda: pose(model, data, lam))
    else:  # the choice of the lams is no part of any solver's time
        assembly, values = pose(model, data, lam) if lams is None else pose_path(model, data, lams)
        _, data_seconds = _timed(lambda: repose(model, data, assembly, np.atleast_2d(values)[0]))
    course = Course(assembly, np.atleast_2d(values), time_limit)
    spare = Fitter(course.copy(), Auto())
    for own in course.lams:
        spare.require_solvable(own)
    entries = [(number, tol) for number in range(len(chosen)) for tol in tols]
    outcomes = [_repeated(course, chosen[number], tol, repeats) for number, tol in entries]
    optima, first = _optima(spare, course.lams, outcomes), smoothest_first(course.lams)[0]
    names, shown, rows = labels(chosen), [shown_lam(model, own) for own in course.lams], []
    for (number, tol), outcome in zip(entries, outcomes, strict=True):
        for at, runs in enumerate(outcome):
            own = {"name": chosen[number].name, "entry": number, "tol": tol, "lam": shown[at]}
            row = Row(names[number], reached=None if tol is None else False, **own)
            reading = data_seconds * (at == first)
            rows.append(_filled(row, runs, course, at, optima[at], reading, repeats is not None))
    return Comparison(rows, shown[0] if lams is None else shown, data_seconds)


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


def _repeated(
    course: Course, solver: Method, tol: float | None, repeats: int | None
) -> list[list[Run] | str]:
    """For each lam its runs, the quickest first; or the reason that there are none."""

    def duration(runs: list[Run | str]) -> float | None:
        return sum(run.seconds for run in runs if isinstance(run, Run)) or None

    races = [runs for runs, _ in _warm(lambda: race(course, solver, tol), duration, repeats)]
    if last := [run for run in races[-1] if isinstance(run, Run)]:
        last[-1].fitter.warn_of_idle_options()
    return [
        next((run for run in runs if isinstance(run, str)), None)
        or sorted(runs, key=lambda run: run.seconds)
        for runs in zip(*races, strict=True)
    ]


def _filled(
    row: Row,
    runs: list[Run] | str,
    course: Course,
    at: int,
    optimum: float,
    data_seconds: float,
    has_spread: bool,
) -> Row:
    """The row with the numbers of its quickest run."""
    if isinstance(runs, str):
        return replace(row, reason=runs)
    run, times = runs[0], [data_seconds + run.seconds for run in runs]
    problem, solution, history = run.fitter.problem, run.solution, None
    try:
        estimate = run.fitter.estimate(course.lams[at], solution)
    except Exception as error:
        return replace(row, reason=failure(error))
    outcome, scale = estimate.outcome, problem.scale(optimum)
    excess = float((solution.objective - optimum) / scale)
    if run.points is not None:
        points = [point for point in run.points if point[0] < solution.iterations]
        points.append((solution.iterations, run.solve_seconds, solution.objective))
        iterations, seconds, objectives = map(np.array, zip(*points, strict=True))
        history = History(iterations, seconds, (objectives - optimum) / scale)
    feasible = is_feasible(problem, solution.x, LOOSEST)
    if row.tol is not None:
        row = replace(row, reached=abs(excess) <= row.tol and feasible)
    if run.is_late:
        where = ", outside the constraints" * (not feasible)
        row = replace(row, reason=f"reached the time limit of {course.time_limit:g} s{where}")
    if has_spread:
        row = replace(row, median_seconds=float(np.median(times)), max_seconds=times[-1])
    return replace(
        row,
        seconds=times[0],
        objective=outcome.objective,
        excess=excess,
        iterations=outcome.iterations,
        converged=outcome.converged,
        method=outcome.method,
        gap=outcome.gap,
        setup_seconds=data_seconds + run.setup_seconds,
        solve_seconds=run.solve_seconds,
        history=history,
        fit=face_of(estimate),
    )


def _optima(fitter: Fitter, lams: Array, outcomes: list[list[list[Run] | str]]) -> list[float]:
    return [
        _optimum(fitter, own, [runs[0].solution for runs in found if not isinstance(runs, str)])
        for own, found in zip(lams, zip(*outcomes, strict=True), strict=True)
    ]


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


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result and the time of the quickest warm run of ``work``."""
    return min(_warm(work), key=lambda run: run[1])


def _warm(
    work: Callable[[], Result],
    duration: Callable[[Result], float | None] = lambda result: None,
    repeats: int | None = None,
) -> list[tuple[Result, float]]:
    """The results and times of runs of ``work`` that neither imported nor compiled anything.

    There are ``repeats`` of them; by default a few, and only one of slow work. ``duration`` may
    read a run's time from its result.
    """
    from numba.core import event

    warm: list[tuple[Result, float]] = []
    spent, cold = 0.0, 0
    while len(warm) < (repeats or MAX_RUNS) and (repeats or spent < ENOUGH_SECONDS):
        compiling: list[float] = []
        modules, start = len(sys.modules), time.perf_counter()
        # numba holds this lock both to compile a kernel and to load one from its cache.
        with event.install_timer("numba:compiler_lock", compiling.append):
            result = work()
        seconds = duration(result) or time.perf_counter() - start
        is_cold = len(sys.modules) > modules or bool(compiling)
        is_cold &= seconds < LONG_SECONDS or sum(compiling) > seconds / 100
        if is_cold and cold < MAX_RUNS:
            cold += 1
        else:
            warm.append((result, seconds - sum(compiling)))
            spent += seconds
    return warm
