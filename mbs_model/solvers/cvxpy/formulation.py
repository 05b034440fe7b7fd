"""A `Problem`, scaled so that a general solver can solve it.

The variable is the change from a start, in units of the residual there; each level of a curve's
chain has its own unit of length; and the objective is about one per row. lam enters as one scalar
parameter for each term, inside its power, so the problem is DPP and compiles once.
"""

import math
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.discrete.nullspace import null_basis
from mbs_model.discrete.problem import FLOOR, Problem, Rowwise
from mbs_model.errors import SpecError
from mbs_model.solvers.certificate import Duals
from mbs_model.solvers.cvxpy.atoms import Rows, loss_atom, norm_atom
from mbs_model.solvers.systems import Step
from mbs_model.solvers.systems.normal import require_factorable

MAX_NODES = 2**20
MAX_DESIGN = 2**25  # entries; CVXPY holds several copies of each
LARGEST_PARAMETER = 1e30


class Formulation:
    """The CVXPY problem, and the way back from its variables to the problem's.

    ``length`` is the power of m that gives a curve's unit of length, in cells. A ``flat``
    formulation confines x to the null space, and has no penalty. An ``exposed`` one has a copy of
    the coefficients for users' constraints, whose dual is the force that those exert.
    """

    def __init__(
        self, problem: Problem, *, length: float = 0.5, flat: bool = False, exposed: bool = False
    ) -> None:
        _require_within_limits(problem)
        self.source, space, (cone, limits) = problem, problem.space, problem.cone
        if isinstance(problem, Rowwise):
            self.start = problem.level_fit() * space.keeps_constants
        else:
            self.start = problem.proxy.null_fit
        eta, shortfall = problem.design @ self.start, limits - cone @ self.start
        self.unit = _unit(problem, eta, float(shortfall.max(initial=0)))
        self.worth = _size(problem, self.start, self.unit) / space.size  # of 1 in the objective

        self.stretch = (
            null_basis(space) * math.sqrt(space.size) if flat else _units(problem, length)
        )
        if not self.stretch.shape[1]:
            self.stretch = sparse.csr_array((space.unknowns, 1))
        self.variable = cp.Variable(self.stretch.shape[1], name="change")
        change = (problem.design @ self.stretch) @ self.variable
        rows = Rows(change, eta, self.unit, problem.response, problem.weights / self.worth)
        objective, self._kink = loss_atom(problem.loss, rows)
        self._cone = []
        if len(limits):
            self._cone_scales = _row_scales(cone @ _units(problem, length))
            sides = sparse.diags_array(self._cone_scales) @ cone @ self.stretch
            self._cone = [sides @ self.variable >= shortfall * self._cone_scales / self.unit]
        constraints = [*self._kink, *self._cone]

        self._parameters, self._sizes, self._ties = [], [], []
        for norm in [] if flat else space.norms:
            matrix = sparse.diags_array(norm.scales) @ space.differences[norm.rows] @ self.stretch
            self._sizes.append(float(np.abs(matrix.data).mean()))
            self._parameters.append(cp.Parameter(nonneg=True, name="weight"))
            z = cp.Variable(matrix.shape[0], name="differences")
            self._ties.append(
                self._parameters[-1] * (matrix / self._sizes[-1] @ self.variable) == z
            )
            objective += norm_atom(norm.ell, z)
        if space.links.shape[0] and not flat:
            links = space.links @ self.stretch
            constraints.append(
                (sparse.diags_array(_row_scales(links)) @ links) @ self.variable == 0
            )
        self.copy = cp.Variable(space.size, name="coefficients")
        self._copied = [self.variable[: space.size] == self.copy] if exposed else []
        self.problem = cp.Problem(cp.Minimize(objective), constraints + self._ties + self._copied)

    def set_lam(self, lam: float) -> None:
        norms = self.source.space.norms
        for norm, parameter, size in zip(norms, self._parameters, self._sizes, strict=False):
            power = 1 if norm.ell == math.inf else 1 / norm.ell
            weight = lam**power / self.worth**power * self.unit * size
            parameter.value = min(weight, LARGEST_PARAMETER)

    def expression(self, matrix: Sparse) -> Any:
        """``matrix @ coefficients``, in the user's units."""
        start = self.start[: self.source.space.size] + self.source.shift
        return matrix @ start + (self.unit * matrix) @ self.copy

    def show(self, x: Array) -> None:
        """Make the expressions evaluate to x, whichever method found it."""
        self.copy.value = (x - self.start)[: self.source.space.size] / self.unit

    def read(self) -> tuple[Step, Duals, Array]:
        """After a solve: the point, its duals, and the force of users' constraints."""
        problem, space = self.source, self.source.space
        change = self.unit * (self.stretch @ self.variable.value)
        x, per_unit = self.start + change, self.worth / self.unit
        z, u, outside = np.zeros(space.rows), np.zeros(space.rows), np.zeros(space.unknowns)
        if self._ties:
            z = space.differentiate(change)
        terms = zip(space.norms, self._parameters, self._sizes, self._ties, strict=False)
        for norm, parameter, size, tie in terms:
            u[norm.rows] = per_unit * parameter.value / size * norm.scales * _dual(tie)
        slopes = problem.loss._derivatives(problem.response, problem.design @ x)[0]
        for kink in self._kink:
            slopes = per_unit * _dual(kink) / problem.weights
        pushes = per_unit * self._cone_scales * _dual(self._cone[0]) if self._cone else np.empty(0)
        for copied in self._copied:
            outside[: space.size] = per_unit * _dual(copied)
        return Step(x, z), Duals(slopes, u, pushes), outside


def _row_scales(matrix: Sparse) -> Array:
    """The factors that bring each row's largest entry to one."""
    return 1 / abs(matrix).max(axis=1).toarray().ravel()


def _dual(constraint: Any) -> Array:
    dual = constraint.dual_value
    return np.zeros(constraint.size) if dual is None else np.nan_to_num(np.ravel(dual))


def _unit(problem: Problem, eta: Array, shortfall: float) -> float:
    """The size of the change in x to expect."""
    if not problem.loss._of_residual:
        return 1.0
    if isinstance(problem, Rowwise):
        return max(float(problem.weights @ np.abs(problem.response - eta)), shortfall) or 1.0
    return max(math.sqrt(problem.scale(float(np.sum((problem.response - eta) ** 2)))), shortfall)


def _size(problem: Problem, start: Array, unit: float) -> float:
    """The size of the change in the objective to expect."""
    if isinstance(problem, Rowwise):
        return max(problem.misfit(start), problem.floor / FLOOR)
    return unit**2


def _units(problem: Problem, length: float) -> Sparse:
    space, units = problem.space, np.ones(problem.space.unknowns)
    for order, part in space.parts:
        units[part] = float(space.size) ** (-length * order)
    return sparse.diags_array(units, format="csr")


def _require_within_limits(problem: Problem) -> None:
    if problem.space.size > MAX_NODES or problem.design.nnz > MAX_DESIGN:
        raise SpecError(
            f"CVXPY's solvers take at most 2**20 nodes and 2**25 entries in the loss; this problem "
            f"has {problem.space.size:,} and {problem.design.nnz:,}. Use a coarser mesh or fewer "
            "rows, or a model that solver='admm' or 'direct' can take."
        )
    require_factorable(problem.space)
