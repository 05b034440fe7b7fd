"""The exported interface of a solver, and the fuller request and solution of our own methods."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem
from mbs_model.spec.value import Formula

# The excess is (objective - optimum) / optimum. A fit has converged if it is proven below these.
EXACT = 1e-6  # the default
SURFACE = 1e-5  # ADMM with several predictors
LOOSEST = 1e-4  # whatever the solver and its tolerance


@dataclass(slots=True)
class Solution:
    """What a `Solver` returns: a point of a `Problem`.

    The library evaluates the objective and the duality gap itself, and corrects ``converged`` if
    they contradict it.

    Parameters
    ----------
    x : ndarray
        The coefficients.
    iterations : int
        The number of iterations taken.
    converged : bool
        Whether the solver met its own stopping rule.
    warm : object, optional
        Anything that helps to start from here. On a path it comes back in ``request.start``.
    """

    x: Array
    _: KW_ONLY
    iterations: int = 0
    converged: bool = False
    warm: Any = None


@dataclass(slots=True, kw_only=True)
class MethodSolution(Solution):
    """What a `Method` returns: a `Solution` with its objective, duals and duality gap."""

    # The differences of x, as the method found them. Differencing x would amplify its rounding.
    z: Array = field(default_factory=lambda: np.empty(0))
    u: Array | None = None  # the duals of z, if the method has them
    multipliers: Array | None = None  # of the constraints
    objective: float = math.inf
    gap: float = math.inf  # bounds objective - optimum; only an estimate unless ``proven``
    proven: bool = True
    reached: bool = False  # whether it has converged, or meets a looser tolerance that was asked
    support: Array | None = None  # for ell = 1, the rows of z that are not zero
    is_basic: bool = False  # whether the design tells apart the functions that those rows add
    df: float | None = None  # the degrees of freedom, if the method finds them on the way
    solver: str = ""  # for ``Fit.solver``
    method: str = ""  # for ``Fit.method``
    used_rho: bool = False  # whether any ADMM iteration ran

    @staticmethod
    def of(solution: Solution) -> MethodSolution:
        """Convert a solution that a user built. Its objective and gap are then unknown."""
        if isinstance(solution, MethodSolution):
            return solution
        return MethodSolution(
            solution.x,
            iterations=solution.iterations,
            converged=solution.converged,
            warm=solution.warm,
        )


# Takes the number of an iteration, and its x, its objective, or a function that returns either.
Recorder = Callable[[int, Any], None]
# Gives the seconds that a solve may still take.
Timer = Callable[[], float]


@dataclass(slots=True)
class Request:
    """The warm start and the stopping rule of one solve.

    Attributes
    ----------
    start : Solution or None
        The solution of a nearby problem on the same blocks, such as the last λ of a path.
    tol : float or None
        The excess, (objective - optimum) / optimum, at which to stop; None leaves it to the solver.
    max_iter : int or None
        The most iterations to take; None leaves it to the solver.
    """

    start: Solution | None = None
    tol: float | None = None
    max_iter: int | None = None

    def record(self, iteration: int, x: Array) -> None:
        """Report an iterate, for the histories of `compare`. Recording is not timed.

        This is also where `compare` stops a solver that has reached its ``time_limit``.
        """


@dataclass(slots=True)
class MethodRequest(Request):
    """What a `Method` takes: a `Request` with the options that only the library sets."""

    start: MethodSolution | None = None
    recorder: Recorder | None = None
    needs_gap: bool = True  # False if an estimate of the gap will do, where a proof would cost more
    is_series: bool = False  # whether many solves follow, so that compiling more kernels pays
    time_left: Timer | None = None
    retries: bool = True  # whether an engine whose run at ``tol`` falls short is run again

    def record(self, iteration: int, x: Array) -> None:
        if self.recorder is not None:
            self.recorder(iteration, x)

    @staticmethod
    def of(request: Request) -> MethodRequest:
        """Convert a request that a user built, or whose start a user built."""
        start = None if request.start is None else MethodSolution.of(request.start)
        if isinstance(request, MethodRequest):
            return request if start is request.start else replace(request, start=start)
        return MethodRequest(start, request.tol, request.max_iter)


class Solver(Formula, ABC):
    """The base class of solvers, which hold settings and no data. Subclass it to add your own.

    Attributes
    ----------
    name : str
        What fits and comparisons call it. By default, the name of the class.
    """

    @property
    def name(self) -> str:
        return vars(self).get("name", type(self).__name__)

    @name.setter
    def name(self, name: str) -> None:
        vars(self)["name"] = name

    def refusal(self, problem: Problem) -> str | None:
        """Why this solver cannot take the problem; None if it can."""
        return None

    def prepare(self, problem: Problem) -> Any:
        """Do the set-up that every λ shares. By default it returns the problem."""
        return problem

    @abstractmethod
    def solve(self, prepared: Any, lam: Array, request: Request) -> Solution:
        """Minimise the objective.

        Parameters
        ----------
        prepared
            What `prepare` returned.
        lam : ndarray
            The weight of each block's penalty.
        request : Request
        """

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
