"""The exported solvers. Each holds settings, and leaves the work to an internal `Method`."""

from __future__ import annotations

import dataclasses
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, cast

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Problem
from mbs_model.errors import SpecError
from mbs_model.solvers.active_set.solver import ActiveSetMethod
from mbs_model.solvers.auto import ADMMMethod
from mbs_model.solvers.base import MethodRequest, MethodSolution, Request, Solution, Solver
from mbs_model.solvers.cvxpy.solver import CVXPYMethod
from mbs_model.solvers.interior_point.solver import InteriorPointMethod
from mbs_model.solvers.method import Goal, Method, Workspace
from mbs_model.spec import checks


class BuiltInSolver(Solver):
    """Implements the `Solver` interface by a `Method`, for users who call, wrap or extend one."""

    @abstractmethod
    def _new_method(self) -> Method: ...

    def _method(self) -> Method:
        method = self._new_method()
        method.name, method.solver = self.name, self
        return method

    # Only the library builds problems, and each that it builds is a `BlockProblem`.
    def refusal(self, problem: Problem) -> str | None:
        return self._method().refusal(cast(BlockProblem, problem))

    def prepare(self, problem: Problem) -> Any:
        return self._method().prepare(cast(BlockProblem, problem))

    def solve(self, prepared: Any, lam: Array, request: Request) -> Solution:
        return self._method().solve(prepared, lam, MethodRequest.of(request))


def method_of(solver: BuiltInSolver) -> Method:
    """The method that runs a solver. If a subclass overrides a step, the override is called."""
    kind, base, method = type(solver), BuiltInSolver, solver._method()
    if kind.solve is base.solve and kind.prepare is base.prepare and kind.refusal is base.refusal:
        return method
    return _Overridden(solver, method)


class _Overridden(Method):
    """A user's subclass of a built-in solver.

    Unlike a `Checked` solver, it gets the problem as it is and its parent's certificate stands, so
    an override that calls ``super()`` changes neither the result nor the cost.
    """

    solver: Solver

    def __init__(self, solver: Solver, parent: Method) -> None:
        self.solver, self.parent, self.name = solver, parent, parent.name
        self.tol, self.max_iter, self.rho = parent.tol, parent.max_iter, parent.rho
        self.advice, self.is_compiled = parent.advice, parent.is_compiled

    def goal(self, problem: BlockProblem, request: MethodRequest) -> Goal:
        return self.parent.goal(problem, request)

    def refusal(self, problem: BlockProblem) -> str | None:
        return self.solver.refusal(problem)

    def prepare(self, problem: BlockProblem) -> Workspace:
        return self.solver.prepare(problem)

    def solve(self, prepared: Workspace, lam: Array, request: MethodRequest) -> MethodSolution:
        return MethodSolution.of(self.solver.solve(prepared, lam, request))


@dataclass(frozen=True, repr=False)
class _IterativeSolver(BuiltInSolver):
    tol: float | None = None
    max_iter: int = 10_000

    def __post_init__(self) -> None:
        object.__setattr__(self, "max_iter", checks.integer(self.max_iter, "max_iter", 1))
        for name in ("tol", "rho"):
            if (value := getattr(self, name, None)) is not None:
                object.__setattr__(self, name, checks.real(value, name, 0, strict=True))

    def __repr__(self) -> str:
        pairs = ((field, getattr(self, field.name)) for field in dataclasses.fields(self))
        changed = [f"{field.name}={value!r}" for field, value in pairs if value != field.default]
        return f"{type(self).__name__}({', '.join(changed)})"


@dataclass(frozen=True, repr=False)
class ADMM(_IterativeSolver):
    """The bundled solver for ℓ = 1 with a smooth loss. ``Fit.method`` says which algorithm ran.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
        By default a curve is solved exactly, and a surface to 1e-5.
    max_iter : int
        The most iterations of one solve, over all its methods.
    rho : float, optional
        The weight of the augmented term. If no ADMM iteration runs, giving it is a warning. The
        default of the paper's variant is λ, for plain differences and a standardised y. The other
        variants adapt theirs as they go; where they give each row its own, this is the central one.
    variant : {"fast", "split", "paper"}
        ``"fast"`` picks the quickest of the library's own methods, which may be no ADMM at all.
        ``"split"`` runs ADMM iterations and nothing else. ``"paper"`` is the paper's plain
        iteration, for teaching and comparison; it is slow to converge.
    """

    rho: float | None = None
    variant: str = "fast"

    name = ADMMMethod.name

    def __post_init__(self) -> None:
        checks.choice(self.variant, "variant", ("fast", "paper", "split"))
        super().__post_init__()

    def _new_method(self) -> Method:
        return ADMMMethod(self.tol, self.max_iter, self.rho, self.variant)


@dataclass(frozen=True, repr=False)
class ActiveSet(_IterativeSolver):
    """An exact method for a curve with ℓ = 1 and a smooth loss: it searches for the breakpoints.

    Steps (order 1, ``k=0``) need no search, and are found by dynamic programming.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
    max_iter : int
        The most rounds of one solve.
    """

    name = ActiveSetMethod.name

    def _new_method(self) -> Method:
        return ActiveSetMethod(self.tol, self.max_iter)


@dataclass(frozen=True, repr=False)
class InteriorPoint(_IterativeSolver):
    """A primal-dual interior-point method for every ℓ, loss and constraint. It needs no CVXPY.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
    max_iter : int
        The most factorisations of one solve.
    """

    name = InteriorPointMethod.name

    def _new_method(self) -> Method:
        return InteriorPointMethod(self.tol, self.max_iter)


class CVXPY(BuiltInSolver):
    """Any solver that CVXPY has installed.

    Parameters
    ----------
    name : str
        The solver's name in CVXPY, in either case.
    **options
        Passed to the engine, over the library's own tight tolerances. One that the engine rejects
        is a `SpecError`. A limit on iterations is a limit on their total, over all retries.

    Examples
    --------
    >>> CVXPY("OSQP", max_iter=1000)
    CVXPY('osqp', max_iter=1000)
    """

    _options: tuple[tuple[str, Any], ...]

    def __init__(self, name: str, **options: Any) -> None:
        if not isinstance(name, str):
            raise SpecError(f"CVXPY takes the name of a solver, such as 'clarabel'; got {name!r}.")
        vars(self).update(name=name.lower(), _options=tuple(sorted(options.items())))

    @property
    def options(self) -> dict[str, Any]:
        """The options that were given."""
        return dict(self._options)

    def _new_method(self) -> Method:
        return CVXPYMethod(self.name, self.options)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; declare a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)

    # By repr, as the value of an option need not be hashable.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, CVXPY) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(repr(self))

    def __repr__(self) -> str:
        return f"CVXPY({self.name!r}{''.join(f', {k}={v!r}' for k, v in self._options)})"
