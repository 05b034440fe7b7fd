"""A model and its data as a CVXPY problem."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._progress import announced
from mbs_model._types import Array, Sparse
from mbs_model.assembly.aliasing import unit_rows
from mbs_model.assembly.bases import SmoothBasis
from mbs_model.assembly.design import Assembly
from mbs_model.assembly.points import read_bare_points, read_terms
from mbs_model.errors import DataError, SpecError
from mbs_model.fitting import Fitter, require_fit
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.results.sum_fit import face_of
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import MethodRequest
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.lams import read_lam, read_level_lams, shown_lam
from mbs_model.spec.mesh import Mesh


class _Compiled:
    """What the programs of a `Model` and of an `Additive` have in common."""

    def __init__(self, assembly: Assembly, lams: Array) -> None:
        from mbs_model.solvers.cvxpy.formulation import Formulation

        self._assembly, self._design = assembly, assembly.design
        require_fit(assembly, lams)
        self._formulation = Formulation(assembly.problem, exposed=True)
        self._set_lams(lams)

    def _set_lams(self, lams: Array) -> None:
        self._lams = lams
        self._formulation.set_lam(self._assembly.of_blocks(lams))

    @property
    def problem(self) -> Any:
        """The ``cvxpy.Problem``: DCP and DPP. Its variables and objective are scaled."""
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
            require_fit(self._assembly, lams)
        self._set_lams(lams)

    def _expression(self, rows: Sparse) -> Any:
        """Rows on the coefficients of the layout, as a CVXPY expression."""
        rows, problem = self._design.standardised(sparse.csr_array(rows)), self._assembly.problem
        constant = problem.stacked.constant
        ones = 0.0 if constant is None else np.ones(problem.size) if problem.lattice else constant
        return self._formulation.expression(self._assembly.coordinates.pull(rows), ones)

    def _values(self, number: int) -> Any:
        layout = self._design.layout
        basis, part = layout.bases[number], layout.parts[number]
        rows = unit_rows(np.arange(part.start, part.stop), layout.size)
        if not isinstance(basis, SmoothBasis):
            return self._expression(rows)
        flat = self._expression(block_diagonal([basis.to_values] * basis.curves) @ rows)
        return flat if len(basis.shape) == 1 else flat.reshape(basis.shape, order="C")

    @announced("solving the program")
    def solve(self, solver: Any = "clarabel", constraints: Any = ()) -> Any:
        """Solve at the current ``lam``, and return the fit.

        Parameters
        ----------
        solver : str or solver
            As in ``Model.fit``; "auto" is Clarabel. Only those of CVXPY take constraints.
        constraints : iterable of cvxpy.Constraint
            Conditions on `values` and `at`, for this call only. Each gets its ``dual_value``.
        """
        from mbs_model.solvers.cvxpy import own_constraints
        from mbs_model.solvers.cvxpy.attempts import LENGTHS, Attempts

        chosen, formulation, lams = as_solver(solver), self._formulation, self._lams
        fitter = Fitter(
            self._assembly, as_solver("clarabel") if isinstance(chosen, Auto) else chosen
        )
        extra = own_constraints.checked(constraints, formulation.copy)
        if isinstance(attempts := fitter.workspace, Attempts):
            attempts.formulations[LENGTHS[0]] = formulation
        elif extra:
            raise SpecError(f"Solver {chosen.name!r} takes no constraints. Use 'clarabel'.")
        if extra and isinstance(attempts, Attempts):
            fitter.require_solvable(lams)
            lam, goal = (
                self._assembly.of_blocks(lams),
                fitter.solver.goal(fitter.problem, MethodRequest()),
            )
            solution = own_constraints.solve_under(attempts, formulation, lam, goal, extra)
        else:
            solution = fitter.solve(lams)
        formulation.show(solution.x)
        estimate = fitter.estimate(lams, solution)
        fitter.warn_of([estimate])
        return face_of(estimate.under_own_constraints() if extra else estimate)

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
        """The fit at the nodes, as a CVXPY expression in the mesh's shape."""
        return self._values(0)

    def at(self, x: Any) -> Any:
        """The fit (η) at points inside the mesh, as a CVXPY expression with an entry for each."""
        points = read_bare_points(x, len(self.mesh.shape), self._design.schema.labels.names)
        points.require_inside(self.mesh)
        return self._expression(self._design.layout.term_rows(0, points.whole().columns))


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

    def at(self, x: Any, term: str | None = None) -> Any:
        """η less the offset, or the part of it that one term gives, as a CVXPY expression.

        It has an entry for each row of x. A `Smooth` is constant outside its mesh.
        """
        layout, names = self._design.layout, [basis.name for basis in self._design.bases]
        number = None if term is None else names.index(checks.choice(term, "term", names))
        columns = read_terms(self._design, x, number)
        if not len(columns[0][0]) or not all(np.isfinite(own).all() for own in columns):
            raise DataError("x must hold at least one row, and no missing or infinite value.")
        if number is not None:
            return self._expression(layout.term_rows(number, columns[0]))
        ones = unit_rows(np.zeros(len(columns[0][0]), int), layout.size)
        return self._expression(sum(map(layout.term_rows, range(len(names)), columns), ones))
