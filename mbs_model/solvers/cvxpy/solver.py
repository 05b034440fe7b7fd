"""The method behind `CVXPY`."""

import math
import sys
from typing import Any

from mbs_model.assembly.atom_norm import AtomNorm
from mbs_model.assembly.problem import BlockProblem
from mbs_model.solvers.base import EXACT, LOOSEST, MethodRequest
from mbs_model.solvers.cvxpy.engines import ENGINES, LP_ONLY, QP_ONLY
from mbs_model.solvers.method import Goal, Method, Workspace
from mbs_model.spec.loss import BuiltInLoss, is_piecewise_quadratic


class CVXPYMethod(Method):
    """Runs the CVXPY engine called ``name``, in lower case, with these options."""

    max_iter = sys.maxsize
    advice = "Try solver='auto', a higher limit on iterations, or a coarser mesh."
    is_compiled = newton_first = False

    def __init__(self, name: str, options: dict[str, Any]) -> None:
        self.name, self.options = name, options

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        # An aim of 0 stands for the engine's tight defaults.
        return 0.0, EXACT if self.name == "clarabel" else LOOSEST

    def refusal(self, problem: BlockProblem) -> str | None:
        # Whether an engine has the cones of an atom shows when CVXPY compiles it.
        loss, norms = problem.loss, [n for n in problem.norms if not isinstance(n, AtomNorm)]
        is_linear = all(norm.ell in (1, math.inf) and norm.groups is None for norm in norms)
        is_qp = all(norm.ell in (1, 2, math.inf) and norm.groups is None for norm in norms)
        is_qp &= is_piecewise_quadratic(loss) or not isinstance(loss, BuiltInLoss)
        if self.name in QP_ONLY and not is_qp:
            return (
                "it takes only quadratic programs (ell of 1, 2 or inf; not isotropic; "
                "no loss with a link)"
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


class LastResort(CVXPYMethod):
    """Clarabel at its tightest, on the quadratic models of a smooth loss if the rows are many."""

    newton_first = True

    def __init__(self) -> None:
        super().__init__("clarabel", {})

    def goal(self, problem: BlockProblem, request: MethodRequest) -> Goal:
        return super().goal(problem, request)._replace(aim=0.0)
