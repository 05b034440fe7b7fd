"""A `Problem`, scaled so that a general solver can solve it.

The variable is the change from a start, in units of the residual there; each level of a curve's
chain has its own unit of length; and the objective is about one per row. lam enters as one scalar
parameter for each term, inside its power, so the problem is DPP and compiles once.
"""

import itertools
import math
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.atom_norm import AtomNorm
from mbs_model.assembly.blocks import Block
from mbs_model.assembly.gram_problems import GramQuadratic
from mbs_model.assembly.norms import Norm, power
from mbs_model.assembly.problem import FLOOR, BlockProblem, Quadratic, Rowwise
from mbs_model.errors import SpecError
from mbs_model.linalg.base import Step
from mbs_model.linalg.normal import require_factorable
from mbs_model.linalg.null import Undetermined
from mbs_model.solvers.certificate import Duals, slopes_at
from mbs_model.solvers.cvxpy.atoms import Rows, has_atom, loss_atom, loss_expression

MAX_NODES = 2**20
MAX_DESIGN = 2**25  # entries; CVXPY holds several copies of each
LARGEST_PARAMETER = 1e30


class Formulation:
    """The CVXPY problem, and the way back from its variables to the problem's.

    ``length`` is the power of m that gives a curve's unit of length, in cells. A ``flat``
    formulation confines x to the null space, and has no penalty. An ``exposed`` one has a copy of
    the variable for users' constraints and terms, whose dual is the gradient that those add.
    A ``lean`` one is as a user would type it: no chain, and squared loss in Gram form.
    """

    def __init__(
        self,
        problem: BlockProblem,
        *,
        length: float = 0.5,
        flat: bool = False,
        exposed: bool = False,
        lean: bool = False,
    ) -> None:
        _require_within_limits(problem)
        self.source, block, (cone, limits) = problem, problem.stacked, problem.constraints
        self.start = _start(problem)
        shortfall = limits - cone @ self.start
        self.unit = _unit(problem, self.start, float(shortfall.max(initial=0)))
        self.worth = _size(problem, self.start, self.unit) / block.size  # of 1 in the objective

        units = block.expansion if lean else _units(problem, length)
        self.stretch = block.null_basis * math.sqrt(block.size) if flat else units
        if not self.stretch.shape[1]:
            self.stretch = sparse.csr_array((block.unknowns, 1))
        self.variable = cp.Variable(self.stretch.shape[1], name="change")
        objective, self._kink = self._loss_atom(lean or isinstance(problem, GramQuadratic))
        self._cone = []
        if len(limits):
            self._cone_scales = _row_scales(cone @ units)
            sides = sparse.diags_array(self._cone_scales) @ cone @ self.stretch
            self._cone = [sides @ self.variable >= shortfall * self._cone_scales / self.unit]
        constraints = [*self._kink, *self._cone]

        self._parameters, self._sizes, self._ties = [], [], []
        for norm in [] if flat else block.norms:
            matrix = _scaled_rows(block, norm) @ self.stretch
            self._sizes.append(size := float(np.abs(matrix.data).mean()))
            self._parameters.append(parameter := cp.Parameter(nonneg=True, name="weight"))
            z = cp.Variable(matrix.shape[0], name="differences")
            rows = matrix / size @ self.variable
            if _degree(norm) is None:  # lam cannot go inside
                self._ties.append([rows == z])
                objective += parameter * norm.atom(self.unit * size * z) / _cost(norm)
            elif lean and norm.ell == 1 and norm.groups is None:
                self._ties.append([(rows := parameter * rows) <= z, -z <= rows])
                objective += cp.sum(z)
            else:
                self._ties.append([parameter * rows == z])
                objective += norm.atom(z) / _cost(norm)
        if block.links.shape[0] and not (flat or lean):
            links = block.links @ self.stretch
            constraints.append(
                (sparse.diags_array(_row_scales(links)) @ links) @ self.variable == 0
            )
        self.copy = cp.Variable(block.unknowns, name="coefficients")
        self._copied = [self.variable == self.copy] if exposed else []
        constraints += [*itertools.chain(*self._ties), *self._copied]
        self.problem = cp.Problem(cp.Minimize(objective), constraints)

    def _loss_atom(self, prefers_gram: bool) -> tuple[Any, list[Any]]:
        problem, stretch = self.source, self.unit * self.stretch
        if prefers_gram and isinstance(problem, Quadratic):
            gram = cp.psd_wrap(problem.sparse_gram(stretch) / self.worth)
            slopes = problem.gradient(self.start) @ stretch / self.worth
            return cp.quad_form(self.variable, gram) + slopes @ self.variable, []
        change, weights = (problem.design @ self.stretch) @ self.variable, problem.weights
        rows = Rows(
            change, problem.eta(self.start), self.unit, problem.response, weights / self.worth
        )
        return loss_atom(problem.loss, rows)

    def set_lam(self, lam: Array) -> None:
        norms = self.source.stacked.norms
        for norm, parameter, size in zip(norms, self._parameters, self._sizes, strict=False):
            root = 1 / (_degree(norm) or 1)
            weight = float(lam[norm.block] * _cost(norm)) ** root / self.worth**root
            weight *= self.unit * size if _degree(norm) else 1
            parameter.value = min(weight, LARGEST_PARAMETER)

    def expression(self, matrix: Sparse, ones: Array | float = 1.0) -> Any:
        """``matrix @ coefficients``, in the user's units. ``ones`` are those of the function 1."""
        start = self.start[: self.source.stacked.size] + self.source.shift * ones
        return matrix @ start + (self.unit * matrix) @ self.copy[: len(start)]

    @cached_property
    def loss(self) -> Any:
        """The mean loss, in the user's units."""
        problem = self.source
        change = (problem.design @ self.stretch) @ self.copy
        rows = Rows(change, problem.eta(self.start), self.unit, problem.response, problem.weights)
        expression, point = loss_expression(problem.loss, rows), self.copy.value
        # The expression is right but for a constant, which is found at the start.
        self.copy.value = np.zeros(self.copy.size)
        constant = problem.misfit(self.start) + problem.saturated - float(expression.value)
        self.copy.value = point
        return expression + constant

    def penalty(self, block: int) -> Any:
        """One block's penalty, without its lam."""
        terms = []
        for norm in (norm for norm in self.source.norms if norm.block == block):
            rows = _scaled_rows(self.source.stacked, norm) @ self.stretch * self.unit
            # The engine does best when its cones hold numbers near 1.
            size = float(np.abs(rows.data).mean()) if _degree(norm) else 1.0
            terms.append(size ** (_degree(norm) or 1) * norm.atom(rows / size @ self.copy))
        return sum(terms, cp.Constant(0.0))

    def show(self, x: Array) -> None:
        """Make the expressions evaluate to x, whichever method found it."""
        self.copy.value = (x - self.start) / (self.unit * self.stretch.diagonal())

    def read(self) -> tuple[Step, Duals, Array]:
        """After a solve: the point, its duals, and the gradient that users' constraints add."""
        problem, block = self.source, self.source.stacked
        change = self.unit * (self.stretch @ self.variable.value)
        x, per_unit = self.start + change, self.worth / self.unit
        z, u, outside = np.zeros(block.rows), np.zeros(block.rows), np.zeros(block.unknowns)
        if self._ties:
            z = block.differentiate(change)
        terms = zip(block.norms, self._parameters, self._sizes, self._ties, strict=False)
        for norm, parameter, size, tie in terms:
            weight = parameter.value if _degree(norm) else 1
            dual = _dual(tie[0]) - sum(map(_dual, tie[1:]))
            u[norm.rows] = per_unit * weight / size * norm.scales * dual
        slopes = slopes_at(problem, x)
        for kink in self._kink:
            slopes = per_unit * _dual(kink) / problem.weights
        multipliers = (
            per_unit * self._cone_scales * _dual(self._cone[0]) if self._cone else np.empty(0)
        )
        for copied in self._copied:
            outside = per_unit * _dual(copied) / self.stretch.diagonal()
        return Step(x, z), Duals(slopes, u, multipliers), outside


def _scaled_rows(block: Block, norm: Norm) -> Sparse:
    rows = block.differences[norm.rows]
    rows.data = rows.data * np.repeat(norm.scales, np.diff(rows.indptr))
    return rows


def _degree(norm: Norm) -> float | None:
    """The power of a factor that comes out of the term; None if it is not homogeneous."""
    return norm.degree if isinstance(norm, AtomNorm) else power(norm.ell)


def _cost(norm: Norm) -> float:
    """The usual factor on a row, outside its power."""
    return float(norm.costs.mean()) or 1.0 if isinstance(norm, AtomNorm) else 1.0


def _start(problem: BlockProblem) -> Array:
    if isinstance(problem, Rowwise):
        return problem.level_fit()
    try:
        return problem.proxy.null_fit
    except Undetermined:  # the user's own terms may determine the fit
        return np.zeros(problem.stacked.unknowns)


def _row_scales(matrix: Sparse) -> Array:
    """The factors that bring each row's largest entry to one."""
    return 1 / abs(matrix).max(axis=1).toarray().ravel()


def _dual(constraint: Any) -> Array:
    dual = constraint.dual_value
    return np.zeros(constraint.size) if dual is None else np.nan_to_num(np.ravel(dual))


def _unit(problem: BlockProblem, start: Array, shortfall: float) -> float:
    """The size of the change in x to expect."""
    if not problem.loss.of_residual:
        return 1.0
    if isinstance(problem, Rowwise):
        return (
            max(float(problem.weights @ np.abs(problem.response - problem.eta(start))), shortfall)
            or 1.0
        )
    return max(math.sqrt(problem.scale(problem.misfit(start) - problem.rss)), shortfall)


def _size(problem: BlockProblem, start: Array, unit: float) -> float:
    """The size of the change in the objective to expect."""
    if isinstance(problem, Rowwise):
        return max(problem.misfit(start), problem.floor / FLOOR)
    return unit**2


def _units(problem: BlockProblem, length: float) -> Sparse:
    block, units = problem.stacked, np.ones(problem.stacked.unknowns)
    for order, part in block.parts:
        units[part] = float(block.size) ** (-length * order)
    return sparse.diags_array(units, format="csr")


def _require_within_limits(problem: BlockProblem) -> None:
    if problem.stacked.size > MAX_NODES or problem.design.nnz > MAX_DESIGN:
        raise SpecError(
            f"CVXPY's solvers take at most 2**20 nodes and 2**25 entries in the loss; this problem "
            f"has {problem.stacked.size:,} and {problem.design.nnz:,}. Use a coarser mesh or fewer "
            "rows, or a model that solver='admm' or 'direct' can take."
        )
    if problem.lattice is not None:
        require_factorable(problem.lattice)
    if not has_atom(problem):
        raise SpecError(f"{problem.loss!r} has no CVXPY expression. Give it an atom method.")
