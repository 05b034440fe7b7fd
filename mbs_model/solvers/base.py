"""The interface of every solver."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.problem import Problem
from mbs_model.spec.value import Formula

# The excess below which a fit counts as converged. These are the library's promises.
EXACT = 1e-6
SURFACE = 1e-5  # ADMM with several predictors
LOOSEST = 1e-4


@dataclass(slots=True)
class Solution:
    """What a `Solver` returns: a point of a `Problem`.

    The library evaluates the objective and the duality gap itself, so a solver of your own sets
    only the fields below. What it claims for ``converged`` is checked, and corrected.

    Parameters
    ----------
    x : ndarray
        The coefficients.
    iterations : int
    converged : bool
    warm : object, optional
        Anything that helps to start from here. On a path it comes back in ``request.start``.
    """

    x: Array
    _: KW_ONLY
    iterations: int = 0
    converged: bool = False
    warm: Any = None
    z: Array = field(default_factory=lambda: np.empty(0))  # free of the noise of differencing x
    u: Array | None = None  # the duals of z, if the method has them
    multipliers: Array | None = None  # of the constraints
    objective: float = math.inf
    gap: float = math.inf  # bounds objective - optimum; only an estimate unless ``proven``
    proven: bool = True
    reached: bool = False  # whether it has converged, or is as accurate as was asked
    support: Array | None = None  # for ell = 1, the rows of z that are not zero
    df: float | None = None  # if the method finds it on the way
    solver: str = ""
    method: str = ""
    used_rho: bool = False


Recorder = Callable[[int, Any], None]


@dataclass(slots=True)
class Request:
    """What is asked of one solve.

    Attributes
    ----------
    start : Solution or None
        The solution of a nearby problem on the same blocks, such as the last λ of a path.
    tol : float or None
        The excess of the objective at which to stop; None leaves it to the solver.
    max_iter : int or None
        The most iterations to take; None leaves it to the solver.
    """

    start: Solution | None = None
    tol: float | None = None
    max_iter: int | None = None
    recorder: Recorder | None = None
    needs_gap: bool = True
    is_series: bool = False

    def record(self, iteration: int, x: Array) -> None:
        """Report an iterate, for the histories of `compare`. Recording is not timed."""
        if self.recorder is not None:
            self.recorder(iteration, x)


class Solver(Formula, ABC):
    """The base of the solvers: settings, with no data. Subclass it to race a method of your own.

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
        """Do the work that every λ shares. By default it returns the problem."""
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
