"""Several solvers on one problem, timed alike and judged by one objective."""

import copy
import importlib
import math
import sys
import time
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

from mbs_model.discrete.problem import Problem
from mbs_model.errors import SolverError, SpecError
from mbs_model.fitting import Fitter, check_lam
from mbs_model.model import Model
from mbs_model.results.comparison import Comparison, Row
from mbs_model.solvers.base import Solution, Solver
from mbs_model.solvers.choice import NAMED, as_solver
from mbs_model.solvers.cvxpy.solver import CVXPY
from mbs_model.solvers.existence import require_solvable

Result = TypeVar("Result")

# Short runs are noisy, so they are repeated until they have taken this long, and the best counts.
ENOUGH_SECONDS = 0.3
MAX_RUNS = 5
# A run that imported a module does not count, unless it was so long that imports are a small part.
LONG_SECONDS = 5.0


class _Run(NamedTuple):
    solution: Solution
    seconds: float


def compare(
    model: Model, x: Any, y: Any, lam: float, solvers: Any = None, *, weights: Any = None
) -> Comparison:
    """Solve one problem with each of several solvers.

    Times leave out imports and the compiling of kernels. A solver that cannot take the model,
    fails or does not converge says so in its row, with no error and no warning.

    Parameters
    ----------
    model : Model
        What to fit.
    x, y, lam, weights
        As in `Model.fit`; ``lam`` is required.
    solvers : iterable of str, ADMM or CVXPY, optional
        By default ``"admm"``, ``"direct"``, ``"clarabel"``, ``"osqp"`` and ``"scs"``.

    Examples
    --------
    >>> from mbs_model import Mesh, Sobolev
    >>> model = Model(Mesh.at_data(), Sobolev(1))
    >>> admm, direct = compare(model, [0, 1, 2, 3], [0, 0, 3, 3], 0.5, ["admm", "direct"])
    >>> round(admm.objective, 6), direct.reason
    (1.25, 'cannot take this model: it needs ell=2 in every term of the penalty')
    """
    if not isinstance(model, Model):
        raise SpecError(f"compare takes a Model first, then x, y and lam; got {model!r:.60}.")
    lam, chosen = check_lam(lam), _solvers(solvers)
    (problem, _), data_seconds = _timed(lambda: model._pose(x, y, weights))
    require_solvable(_fresh(problem), lam > 0)
    outcomes = [_attempt(problem, solver, lam) for solver in chosen]
    best = _best(problem, [run.solution for run in outcomes if isinstance(run, _Run)])

    def row(solver: Solver, outcome: _Run | str) -> Row:
        if isinstance(outcome, str):
            return Row(_label(solver), reason=outcome)
        solution, seconds = outcome
        return Row(
            _label(solver),
            data_seconds + seconds,
            float(max(solution.objective, 0.0) + problem.perfect),
            float((solution.objective - best) / problem.scale(best)),
            int(solution.iterations),
            bool(solution.converged),
        )

    return Comparison(map(row, chosen, outcomes), lam, data_seconds)


def _solvers(solvers: Any) -> list[Solver]:
    if solvers is None:
        solvers = NAMED
    elif isinstance(solvers, str) or not isinstance(solvers, Iterable):
        solvers = [solvers]
    if not (chosen := [as_solver(solver) for solver in solvers]):
        raise SpecError("solvers is empty. Name at least one, or leave it out to run them all.")
    return chosen


def _label(solver: Solver) -> str:
    is_default = solver.name not in NAMED or solver == NAMED[solver.name]()
    return solver.name if is_default and not getattr(solver, "options", None) else repr(solver)


def _fresh(problem: Problem) -> Problem:
    """A copy with caches of its own, so that no solver inherits another's set-up."""
    fresh = copy.copy(problem)
    fresh.space = copy.copy(problem.space)
    return fresh


def _attempt(problem: Problem, solver: Solver, lam: float) -> _Run | str:
    """The timed solution, or the reason that there is none."""
    if reason := solver._refusal(problem.space.declaration):
        return f"cannot take this model: {reason}"
    if isinstance(solver, CVXPY):
        importlib.import_module("mbs_model.solvers.cvxpy.session")
    try:
        run = _Run(*_timed(lambda: Fitter(_fresh(problem), solver).solve(lam)))
    except (SolverError, SpecError, MemoryError) as error:
        return "failed: " + (" ".join(str(error).split()) or "out of memory")
    return run if math.isfinite(run.solution.objective) else "failed: its objective is not finite"


def _best(problem: Problem, solutions: list[Solution]) -> float:
    """The least objective. An unconverged point may owe a low one to broken constraints."""
    trusted = [s for s in solutions if s.converged or not problem.constrained] or solutions
    return min((solution.objective for solution in trusted), default=math.nan)


def _timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """The result of ``work``, and its time once warm. Slow work is done only once."""
    from numba.core import event

    times: list[float] = []
    spent = 0.0
    while len(times) < MAX_RUNS and spent < ENOUGH_SECONDS:
        compiling: list[float] = []
        modules, start = len(sys.modules), time.perf_counter()
        # numba holds this lock both to compile a kernel and to load one from its cache.
        with event.install_timer("numba:compiler_lock", compiling.append):
            result = work()
        times.append(time.perf_counter() - start - sum(compiling))
        if len(sys.modules) == modules or times[-1] > LONG_SECONDS:
            spent += times[-1]
    return result, min(times)
