"""The interior-point method with the differences among the unknowns, as a lone curve has them.

Surfaces and additive problems use normal equations, which are quick, but leave too few digits where
knots nearly coincide or weights differ by twenty decades. This is slow, and loses none.
"""

from dataclasses import replace

from mbs_model._types import Array
from mbs_model.assembly.blocks import LinkedBlock
from mbs_model.assembly.problem import BlockProblem
from mbs_model.solvers.base import MethodSolution
from mbs_model.solvers.interior_point.solver import InteriorPointMethod, for_any_loss
from mbs_model.solvers.method import Goal, Workspace

MAX_SIZE = 3000  # coefficients; the factors are then nearly dense, and a step takes seconds


class ChainedInteriorPoint(InteriorPointMethod):
    def refusal(self, problem: BlockProblem) -> str | None:
        if problem.size > MAX_SIZE or problem.chain or not problem.stacked.rows:
            return f"it needs a surface or an additive model of at most {MAX_SIZE} coefficients"
        return super().refusal(problem)

    def prepare(self, problem: BlockProblem) -> Workspace:
        return _OnChains(problem)


class _OnChains(Workspace):
    def __init__(self, problem: BlockProblem) -> None:
        super().__init__(problem)
        block = LinkedBlock(problem.blocks, problem.stacked)
        self.inner = for_any_loss(problem.on([block], block.coefficients))

    def solve(self, lam: Array, goal: Goal) -> MethodSolution:
        found = self.inner.solve(lam, goal._replace(start=None, recorder=None))
        return replace(found, x=found.x[: self.problem.size], warm=None)
