"""The methods that run ADMM iterations and nothing else. `ADMM` is their public face."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from mbs_model.assembly.problem import BlockProblem
from mbs_model.solvers import lasso, smooth
from mbs_model.solvers.admm.lines import Lines
from mbs_model.solvers.admm.paper import Paper
from mbs_model.solvers.admm.rows import Rows
from mbs_model.solvers.admm.spectral import Spectral
from mbs_model.solvers.base import EXACT, SURFACE
from mbs_model.solvers.method import Iterative, Workspace


@dataclass(repr=False, eq=False)
class _Splitting(Iterative):
    rho: float | None = None

    name = "admm"
    workspace: ClassVar[Callable[..., Workspace]]

    def refusal(self, problem: BlockProblem) -> str | None:
        return lasso.refusal(problem)

    def accuracy(self, problem: BlockProblem) -> tuple[float, float]:
        return (EXACT, EXACT) if problem.chain else (SURFACE, SURFACE)

    def prepare(self, problem: BlockProblem) -> Workspace:
        return smooth.around(partial(type(self).workspace, rho=self.rho), problem)


class LineADMM(_Splitting):
    workspace = Lines


class SpectralADMM(_Splitting):
    workspace = Spectral


class RowADMM(_Splitting):
    workspace = Rows
    resumes = True


class PaperADMM(_Splitting):
    name, workspace = "paper_admm", Paper
