"""A model and its data as a CVXPY problem."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._progress import announced
from mbs_model._types import Array, MultiIndex, Sparse
from mbs_model.assembly.aliasing import unit_rows
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Assembly, Design
from mbs_model.assembly.points import read_bare_points, read_terms
from mbs_model.errors import DataError, SpecError
from mbs_model.fitting import Fitter, require_fit
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.results.evaluation import Columns, Orders, summands
from mbs_model.results.orders import read_orders
from mbs_model.results.prediction import Predictor, read_multi_index
from mbs_model.results.sum_fit import face_of
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import MethodRequest
from mbs_model.solvers.cvxpy.solver import CVXPYMethod
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.lams import read_lam, read_level_lams, shown_lam
from mbs_model.spec.mesh import Mesh


class _Compiled:
    """What the programs of a `Model` and of an `Additive` have in common."""

    def __init__(self, assembly: Assembly, lams: Array) -> None:
        from mbs_model.solvers.cvxpy.formulation import Formulation

        self._assembly, self._design = assembly, assembly.design
        self._is_determined(lams)
        self._formulation = Formulation(assembly.problem, exposed=True)
        self._set_lams(lams)

    def _set_lams(self, lams: Array) -> None:
        self._lams = lams
        self._formulation.set_lam(self._assembly.of_blocks(lams))

    @property
    def problem(self) -> Any:
        """The ``cvxpy.Problem``: DCP and DPP.

        Its variables and objective are scaled, so add no term to it. Pass one to `solve`.
        """
        return self._formulation.problem

    @property
    def lam(self) -> Any:
        """λ; for an `Additive`, a dict by name. Setting it as in ``fit`` compiles nothing.

        A term that is left out keeps its λ.
        """
        return shown_lam(self._design.declaration, self._lams)

    @lam.setter
    def lam(self, lam: Any) -> None:
        given = read_lam(self._design.declaration, lam)
        if read_level_lams(self._design.declaration, lam):
            raise SpecError("The ratios of the lams of levels are compiled in. Give one factor.")
        lams = np.where(np.isnan(given), self._lams, given)
        if self._design.has_intercept:
            self._is_determined(lams)
        self._set_lams(lams)

    def _expression(self, rows: Sparse) -> Any:
        """Rows on the coefficients of the layout, as a CVXPY expression."""
        rows, problem = self._design.standardised(sparse.csr_array(rows)), self._assembly.problem
        constant = problem.stacked.constant
        ones = 0.0 if constant is None else np.ones(problem.size) if problem.lattice else constant
        return self._formulation.expression(self._assembly.coordinates.pull(rows), ones)

    def _at(self, columns: dict[int, list[Array]], orders: Orders, intercept: bool = False) -> Any:
        """The sum of these terms at their columns, or a derivative of that."""
        design, count = self._design, len(next(iter(columns.values()))[0])
        rows = unit_rows(np.zeros(count, int), design.layout.size) * float(intercept and not orders)
        listed = [columns.get(number, []) for number in range(len(design.bases))]
        for number, own, (times, derivative) in summands(design, listed, orders):
            if number in design.smooths:
                rows += times * _smooth_rows(design, number, own, derivative)
            else:
                rows += design.layout.term_rows(number, own)
        return self._expression(rows)

    def _values(self, number: int) -> Any:
        layout = self._design.layout
        basis, part = layout.bases[number], layout.parts[number]
        rows = unit_rows(np.arange(part.start, part.stop), layout.size)
        if not isinstance(basis, SmoothBasis):
            return self._expression(rows)
        flat = self._expression(block_diagonal([basis.to_values] * basis.curves) @ rows)
        return flat if len(basis.shape) == 1 else flat.reshape(basis.shape, order="C")

    @property
    def loss(self) -> Any:
        """The mean loss, as a CVXPY expression in the user's units."""
        return self._formulation.loss

    @cached_property
    def penalty(self) -> Any:
        """The penalty without λ, likewise. For an `Additive`, the sum of its `penalties`."""
        return sum(map(self._formulation.penalty, range(len(self._assembly.problem.blocks))))

    @announced("solving the program")
    def solve(self, solver: Any = "clarabel", constraints: Any = (), *, penalty: Any = None) -> Any:
        """Solve at the current ``lam``, and return the fit.

        Parameters
        ----------
        solver : str or solver
            As in ``Model.fit``; "auto" is Clarabel. Only those of CVXPY take the other two.
        constraints : iterable of cvxpy.Constraint
            Conditions on `values`, `at`, `loss` and `penalty`, for this call only. Each gets its
            ``dual_value``.
        penalty : cvxpy.Expression, optional
            A convex term in the same, which is added to the objective for this call, in the user's
            units. The fit's ``objective`` includes it.
        """
        from mbs_model.solvers.cvxpy.attempts import Attempts
        from mbs_model.solvers.cvxpy.own_terms import OwnTerms, solve_under

        chosen, formulation, lams = as_solver(solver), self._formulation, self._lams
        fitter = Fitter(
            self._assembly, as_solver("clarabel") if isinstance(chosen, Auto) else chosen
        )
        if (own := OwnTerms.checked(constraints, penalty, formulation.copy)).is_empty:
            fitter.require_solvable(lams)
        elif not isinstance(fitter.solver, CVXPYMethod):
            raise SpecError(
                f"Solver {chosen.name!r} takes no constraints and no penalty. Use 'clarabel'."
            )
        if isinstance(attempts := fitter.workspace, Attempts):
            attempts.begin_with(formulation)
        if own.is_empty or not isinstance(attempts, Attempts):
            solution = fitter.solve(lams)
        else:
            goal = fitter.solver.goal(fitter.problem, MethodRequest())
            lam, is_determined = self._assembly.of_blocks(lams), self._is_determined(lams)
            solution = solve_under(attempts, formulation, lam, goal, own, is_determined)
        formulation.show(solution.x)
        estimate = fitter.estimate(lams, solution)
        if not own.is_empty:
            estimate = estimate.with_own_terms(0.0 if penalty is None else float(own.penalty.value))
        fitter.warn_of([estimate])
        return face_of(estimate)

    def _is_determined(self, lams: Array) -> bool:
        """Whether the data determine a fit. Unless a lam is 0, they must."""
        try:
            require_fit(self._assembly, lams)
        except DataError:
            if lams.all():
                raise
            return False
        return True

    def __reduce__(self) -> Any:
        return type(self), (self._assembly, self._lams)

    def __repr__(self) -> str:
        size = sum(variable.size for variable in self.problem.variables())
        lam = self.lam if self._design.has_intercept else f"{self.lam:.4g}"
        return f"<{type(self).__name__} with {size} variables, lam={lam}>"


class Program(_Compiled):
    """The result of ``Model.compile``: a CVXPY problem, and handles on it in the user's units."""

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self._design.smooths[0].mesh

    @cached_property
    def values(self) -> Any:
        """The fit at the nodes, as a CVXPY expression in the mesh's shape.

        Outside the mesh's region its entries are 0.
        """
        return self._values(0)

    def at(self, x: Any, derivative: Any = 0) -> Any:
        """η or its derivative, as in ``Fit.predict``, at points inside the mesh: a CVXPY vector."""
        points = read_bare_points(x, len(self.mesh.shape), self._design.schema.labels.names)
        points.require_inside(self.mesh)
        orders = dict(enumerate(read_multi_index(derivative, len(self.mesh.shape))))
        return self._at({0: points.whole().columns}, {axis: q for axis, q in orders.items() if q})


class AdditiveProgram(_Compiled):
    """The result of ``Additive.compile``: a CVXPY problem, and handles on its terms."""

    @cached_property
    def intercept(self) -> Any:
        """The intercept, as a CVXPY expression."""
        return self._expression(sparse.eye_array(1, self._design.layout.size))[0]

    @cached_property
    def values(self) -> dict[str, Any]:
        """By name, CVXPY expressions for a `Smooth`'s values, or another term's coefficients."""
        return {basis.name: self._values(at) for at, basis in enumerate(self._design.bases)}

    @cached_property
    def penalties(self) -> dict[str, Any]:
        """By name, each penalised term's penalty without its λ, as a CVXPY expression."""
        blocks, bases = self._assembly.blocks, self._design.bases
        return {
            bases[at].name: self._formulation.penalty(blocks[at]) for at in self._design.penalised
        }

    def at(self, x: Any, term: str | None = None, derivative: Any = 0) -> Any:
        """η less the offset, or the part of it that one term gives, as a CVXPY expression.

        It has an entry for each row of x. A `Smooth` is constant outside its mesh. ``derivative``
        is as in ``AdditiveFit.predict``; for one `Smooth`, it may be a multi-index on its mesh.
        """
        design, names = self._design, [basis.name for basis in self._design.bases]
        number = None if term is None else names.index(checks.choice(term, "term", names))
        columns = read_terms(design, x, number)
        if not len(columns[0][0]) or not all(np.isfinite(own).all() for own in columns):
            raise DataError("x must hold at least one row, and no missing or infinite value.")
        if number in design.smooths and not isinstance(derivative, dict):
            basis = design.smooths[number]
            pairs = zip(basis.axes, read_multi_index(derivative, basis.dimension), strict=False)
            orders: Orders = {axis: order for axis, order in pairs if order}
        else:
            orders = read_orders(design, derivative, True)
        if number is not None:
            return self._at({number: columns[0]}, orders)
        return self._at(dict(enumerate(columns)), orders, intercept=True)


def _smooth_rows(design: Design, number: int, columns: Columns, derivative: MultiIndex) -> Sparse:
    """The map from the coefficients to a derivative of one term, as `predict` extends it."""
    basis = design.smooths[number]
    points, by = list(columns[: basis.dimension]), columns[basis.dimension :]
    predictor = Predictor(basis, design.schema.labels, np.empty(0), derivative, "constant", True)
    if basis.cells is not None and predictor.is_missing(points).any():
        raise DataError(
            f"x has a point outside the region of {basis.name!r}, where it has no value."
        )
    return predictor.rows(points, lambda at, q: design.layout.term_rows(number, [*at, *by], q))
