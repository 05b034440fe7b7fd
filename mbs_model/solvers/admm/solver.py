"""The two methods that run ADMM iterations and nothing else. `ADMM` is their public face."""

from dataclasses import dataclass
from functools import partial

from mbs_model.assembly.problem import Problem
from mbs_model.solvers import lasso, newton
from mbs_model.solvers.admm.lines import Lines
from mbs_model.solvers.admm.paper import Paper
from mbs_model.solvers.admm.rows import Rows
from mbs_model.solvers.base import EXACT, SURFACE
from mbs_model.solvers.method import Iterative, Workspace


@dataclass(frozen=True, repr=False)
class _Splitting(Iterative):
    rho: float | None = None

    def refusal(self, problem: Problem) -> str | None:
        return lasso.refusal(problem)

    def accuracy(self, problem: Problem) -> tuple[float, float]:
        return (EXACT, EXACT) if problem.chain else (SURFACE, SURFACE)


class SplitADMM(_Splitting):
    name = "admm"

    def prepare(self, problem: Problem) -> Workspace:
        kind = Lines if Lines.suits(problem) else Rows
        return newton.around(partial(kind, rho=self.rho), problem)


class PaperADMM(_Splitting):
    name = "paper_admm"

    def prepare(self, problem: Problem) -> Workspace:
        return newton.around(partial(Paper, rho=self.rho), problem)
