"""The barrier of every row that stands on its own, in one array that kernels sweep.

A row's w is plus - minus, and its dual v has a slack to each of its bounds.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array
from mbs_model.assembly.problem import BlockProblem, Runs
from mbs_model.solvers.interior_point.barriers import Barrier, CommonLength, Start
from mbs_model.solvers.interior_point.mehrotra import Direction


class Terms(NamedTuple):
    """What every lam shares. The rows are those of z, of the constraints and of the loss.

    Squared loss needs no barrier. Its rows are there only on a curve, where that is the quickest
    way to its gradient.
    """

    of_z: slice
    of_cone: slice
    of_loss: slice
    rows: tuple[Array, Array, Array]  # as a compressed sparse matrix on x
    fixed: Array  # the first fields of the state: each row's scale, centre and size
    table: Array  # a row for each norm, then the constraints, then the loss
    runs: Runs | None  # the rows of the loss again

    @classmethod
    def of(cls, problem: BlockProblem) -> "Terms":
        from mbs_model.solvers.interior_point import intervals_kernels as kernels

        (cone, limits), is_kinked = problem.constraints, not problem.loss.is_smooth
        matrices = [problem.differences, cone]
        if is_kinked or problem.chain:
            matrices.append(problem.design)
        matrices = [m if m.format == "csr" else sparse.csr_array(m) for m in matrices]
        starts = np.cumsum(np.concatenate([[0], *(np.diff(m.indptr) for m in matrices)]))
        columns = np.concatenate([matrix.indices for matrix in matrices]).astype(np.uint32)
        entries = np.concatenate([matrix.data for matrix in matrices], dtype=float)
        of_z = slice(0, problem.stacked.rows)
        of_cone = slice(of_z.stop, of_z.stop + len(limits))
        of_loss = slice(of_cone.stop, len(starts) - 1)
        fixed, table = (
            np.zeros((3, of_loss.stop)),
            np.zeros((len(problem.norms) + 2, kernels.COLUMNS)),
        )
        for term, norm in zip(table, problem.norms, strict=False):
            if norm.groups is None:
                fixed[0, norm.rows], term[:3] = (
                    norm.scales,
                    (norm.rows.start, norm.rows.stop, norm.ell),
                )
        if problem.constrained:
            fixed[:, of_cone] = np.full(len(limits), -1.0), -limits, cone_sizes(problem)
            table[-2, :4] = of_cone.start, of_cone.stop, kernels.ONE_SIDED, 1.0
        if is_kinked:
            weights = problem.weights
            fixed[:2, of_loss] = weights, weights * (problem.response - problem.offset)
            ends = problem.loss.slope_range(problem.response)
            table[-1, :6] = of_loss.start, of_loss.stop, 1.0, 1.0, *ends
        elif problem.chain:
            fixed[0, of_loss], fixed[1, of_loss] = 1.0, problem.response
            table[-1, :4] = of_loss.start, of_loss.stop, kernels.SQUARES, 1.0
        rows = starts.astype(np.uint64), columns, entries
        return cls(of_z, of_cone, of_loss, rows, fixed, table, problem.runs)


def cone_sizes(problem: BlockProblem) -> Array:
    """About how large each constraint's row is on a smooth fit."""
    cone = problem.constraints[0]
    chain, spread = problem.chain, problem.proxy.spread
    if chain is None:
        return spread * math.sqrt(problem.size) ** (1.0 - np.diff(cone.indptr))
    sizes = np.empty(chain.unknowns)
    for order, part in chain.parts:
        sizes[part] = spread / float(chain.size) ** order
    for order in range(max(chain.reach[0], 1), chain.depth + 1):  # these may be jumps
        sizes[chain.level(order)] /= np.minimum(chain.axis.widths(order), 1.0)
    return sizes[cone.indices]


class Intervals(Barrier):
    """The terms with these ``lams`` for their norms. A row of no term has no weight and no dual."""

    def __init__(self, terms: Terms, lams: list[float]) -> None:
        from mbs_model.assembly import run_kernels
        from mbs_model.solvers.interior_point import intervals_kernels, start_kernels

        self.by_runs, self.compressed = run_kernels, terms.rows
        if terms.runs:
            self.compressed = terms.rows[0][: terms.of_loss.start + 1], *terms.rows[1:]
        self.kernels, self.starting = kernels, _ = intervals_kernels, start_kernels
        self.terms, self.table, self.lengths = terms, terms.table.copy(), []
        self.state = np.zeros((kernels.FIELDS, terms.of_loss.stop))
        self.state[:3], self.weights = terms.fixed, self.state[kernels.WEIGHT]
        self.pairs, self.has_squares = 0, False
        for number, (start, stop, ell) in enumerate(self.table[:, :3].tolist()):
            term, rows = self.table[number], slice(int(start), int(stop))
            if number < len(lams):
                term[3:6] = lams[number], -lams[number], lams[number]
                if not lams[number]:
                    term[kernels.STOP] = stop = start
            self.has_squares |= ell == kernels.SQUARES and stop > start
            self.pairs += int(stop - start) * {kernels.ONE_SIDED: 1, kernels.SQUARES: 0}.get(ell, 2)
            if ell == math.inf and stop > start:
                self.lengths.append(CommonLength(rows, self.state[kernels.BORDER, rows], term[-3:]))

    def set_squares(self, number: int, rows: slice, weights: Array) -> None:
        """Make a norm's term sum(weights * z^2)."""
        self.table[number, :3], self.has_squares = (
            (rows.start, rows.stop, self.kernels.SQUARES),
            True,
        )
        self.state[self.kernels.SCALE, rows] = np.sqrt(weights)

    def soften(self, stiffest: Array) -> None:
        """Keep the weights of the rows of z, which all have ell = 1, below these."""
        gives = self.state[self.kernels.SCALE, self.terms.of_z] ** 2 / stiffest
        for term in self.table[:-2]:
            term[self.kernels.GIVE] = gives[int(term[0]) : int(term[1])].max(initial=0)

    def release(self, constraints: Array) -> None:
        """Replace these constraints by ones that always hold."""
        scale, centre, size = self.state[:3, self.terms.of_cone]
        scale[constraints], centre[constraints] = 0.0, size[constraints]

    def place(self, x: Array, z: Array) -> float:
        """Move to this point. Returns the sum of the terms there."""
        self.starting.place(self.state, *self.terms.rows, x, z)
        return self.starting.objective(self.state, self.table)

    def begin(self, last: Array, last_lams: Array, start: Start) -> None:
        self.starting.begin(self.state, self.table, last, last_lams, start.trust, start.product)

    @property
    def lams(self) -> Array:
        return self.table[:, self.kernels.LAM].copy()

    @property
    def scaled_duals(self) -> Array:
        return self.state[self.kernels.DUAL]

    @property
    def duals(self) -> Array:
        return self.state[self.kernels.SCALE] * self.state[self.kernels.DUAL]

    def aim(self, target: float, gradient: Array) -> tuple[float, float]:
        found = self.kernels.aim(self.state, self.table, *self.compressed, target, gradient)
        if self.terms.runs:
            self.by_runs.add_transposed(*self.terms.runs, self._of_loss, gradient)
        return found

    def damp(self, share: float) -> None:
        """Keep only this share of the next correction to the loss's rows."""
        self.state[self.kernels.D_DUAL, self.terms.of_loss] *= share

    def direction(self, x: Array, z: Array) -> Direction:
        if self.terms.runs:
            self.by_runs.multiply(*self.terms.runs, x, self._of_loss)
        return self.kernels.direction(self.state, self.table, *self.compressed, x, z)

    @property
    def _of_loss(self) -> Array:
        return self.state[self.kernels.D_VALUE, self.terms.of_loss]

    def advance(self, primal: float, dual: float) -> None:
        self.kernels.advance(self.state, self.table, primal, dual)
