"""The interface of every solver."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mbs_model._types import Array
from mbs_model.discrete.problem import Problem
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.value import Formula

# The excess below which a fit counts as converged. These are the library's promises.
EXACT = 1e-6
SURFACE = 1e-5  # ADMM with several predictors
LOOSEST = 1e-4


@dataclass(slots=True)
class Solution:
    """A point of a `Problem`, and what is known of its distance from the optimum."""

    x: Array
    z: Array  # free of the noise that differencing x would add
    objective: float
    gap: float  # bounds objective - optimum; only an estimate unless ``proven``
    iterations: int = 0
    converged: bool = False
    proven: bool = True
    support: Array | None = None  # for ell = 1, the rows of z that are not zero
    df: float | None = None  # if the method finds it on the way
    warm: Any = None  # what else the method that found it needs to start from here
    solver: str = ""


class Session(Protocol):
    """A solver that is set up for one problem."""

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        """Solve at ``lam``. ``start`` solved a nearby problem on the same mesh."""
        ...


class Solver(Formula):
    """The base of the solvers: settings, with no data."""

    name: str

    def _refusal(self, declaration: Declaration) -> str | None:
        """Why this solver cannot take the model; None if it can."""
        raise NotImplementedError

    def _prepare(self, problem: Problem) -> Session:
        """Do the work that every lam shares."""
        raise NotImplementedError

    def _advice(self) -> str:
        """What to try after a fit that did not converge."""
        return "Try solver='clarabel', a coarser mesh, or a lower order."

    def _latex(self) -> str:
        return r"\texttt{" + repr(self).replace("_", r"\_") + "}"


def unpenalised(problem: Problem, x: Array) -> Solution:
    """The solution at an x in the null space that is known to be optimal."""
    z, support = np.zeros(problem.space.rows), np.empty(0, np.int64)
    return Solution(x, z, problem.misfit(x), 0.0, converged=True, support=support)
