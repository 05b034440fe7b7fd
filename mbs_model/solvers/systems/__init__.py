"""The linear system at the heart of the library's own solvers.

Given a weight for each row of z and a force, each minimises over the linked x

    |design @ x|^2 + sum(weights * z^2) + force @ x.

Its normal equations have a condition near m^(2q), and lose the data altogether under large
weights. The three methods here avoid that in different ways.
"""

from mbs_model.discrete.problem import Quadratic
from mbs_model.solvers.systems.base import Factor, Step, System
from mbs_model.solvers.systems.chain import Chain
from mbs_model.solvers.systems.normal import Normal
from mbs_model.solvers.systems.sweep import Sweep

__all__ = ["Chain", "Factor", "Normal", "Step", "Sweep", "System", "make_system"]


def make_system(problem: Quadratic) -> System:
    """The fastest method that suits the problem."""
    if Sweep.suits(problem.space):
        return Sweep(problem)
    return (Chain if problem.space.is_curve else Normal)(
        problem.space, problem.design, problem.null
    )
