"""The `CVXPY` solver."""

import math
import sys
from collections.abc import Hashable
from typing import Any

from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import SpecError
from mbs_model.solvers.base import EXACT, LOOSEST, Request
from mbs_model.solvers.cvxpy.engines import ENGINES, LP_ONLY, QP_ONLY
from mbs_model.solvers.method import Goal, Method, Workspace
from mbs_model.spec.loss import BuiltInLoss
from mbs_model.spec.value import Value


class CVXPY(Value, Method):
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
    max_iter = sys.maxsize
    advice = "Try solver='auto', a higher limit on iterations, or a coarser mesh."
    is_compiled = newton_first = False

    def __init__(self, name: str, **options: Any) -> None:
        if not isinstance(name, str):
            raise SpecError(f"CVXPY takes the name of a solver, such as 'clarabel'; got {name!r}.")
        self.set_fields(name=name.lower(), _options=tuple(sorted(options.items())))

    @property
    def options(self) -> dict[str, Any]:
        """The options that were given."""
        return dict(self._options)

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        # An aim of 0 stands for the engine's tight defaults.
        return 0.0, EXACT if self.name == "clarabel" else LOOSEST

    def refusal(self, problem: BlockProblem) -> str | None:
        loss, norms = problem.loss, problem.norms
        is_linear = all(norm.ell in (1, math.inf) and norm.groups is None for norm in norms)
        is_qp = all(norm.ell in (1, 2, math.inf) and norm.groups is None for norm in norms)
        is_qp &= loss.is_piecewise_quadratic or not isinstance(loss, BuiltInLoss)
        if self.name in QP_ONLY and not is_qp:
            return (
                "it takes only quadratic programs (ell of 1, 2 or inf; not isotropic; "
                "not Logistic or Poisson)"
            )
        if self.name not in ENGINES:
            import cvxpy

            if self.name.upper() not in cvxpy.installed_solvers():
                return f"CVXPY has only {', '.join(cvxpy.installed_solvers())} installed"
        if self.name in LP_ONLY and (loss.is_smooth or not is_linear):
            return (
                "it lacks quadratic objectives and cones, and takes only linear programs "
                "(Absolute or Quantile, with ell of 1 or inf)"
            )
        return None

    def prepare(self, problem: BlockProblem) -> Workspace:
        from mbs_model.solvers.cvxpy.attempts import Attempts
        from mbs_model.solvers.cvxpy.running import Runner

        return Attempts(problem, Runner(self.name, self.options), self.newton_first)

    def key(self) -> Hashable:
        return repr(self)

    def __repr__(self) -> str:
        return f"CVXPY({self.name!r}{''.join(f', {k}={v!r}' for k, v in self._options)})"


class LastResort(CVXPY):
    """Clarabel at its tightest, on the quadratic models of a smooth loss if the rows are many."""

    newton_first = True

    def __init__(self) -> None:
        super().__init__("clarabel")

    def goal(self, problem: BlockProblem, request: Request) -> Goal:
        return super().goal(problem, request)._replace(aim=0.0)
