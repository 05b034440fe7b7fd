"""A model and its data as a CVXPY problem."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mbs_model._progress import announced
from mbs_model._types import Array, Sparse
from mbs_model.additive_fitting import make_fit, named_lams, read_lams, warn_of
from mbs_model.assembly.additive.bases import SmoothBasis
from mbs_model.assembly.additive.points import read_terms, term_rows, whole_rows
from mbs_model.assembly.additive.pose import Assembly
from mbs_model.assembly.problem import BlockProblem
from mbs_model.basis.differences import kronecker
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import Data
from mbs_model.errors import DataError, SpecError
from mbs_model.fitting import Fitter, check_lam
from mbs_model.linalg.bordered.system import block_diagonal
from mbs_model.results.additive import AdditiveFit
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.solvers.existence import require_solvable
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.mesh import Mesh


class Program:
    """The result of ``Model.compile``: a CVXPY problem, and handles on it in the user's units."""

    def __init__(self, problem: BlockProblem, context: Context, lam: float) -> None:
        from mbs_model.solvers.cvxpy.formulation import Formulation

        require_solvable(problem, lam > 0)
        self._source, self._context = problem, context
        self._formulation = Formulation(problem, exposed=True)
        self.lam = lam

    @property
    def problem(self) -> Any:
        """The ``cvxpy.Problem``: DCP and DPP. Its variables and objective are scaled."""
        return self._formulation.problem

    @property
    def mesh(self) -> Mesh:
        """The mesh, with its knots placed."""
        return self._context.mesh

    @property
    def lam(self) -> float:
        """The weight of the penalty. Setting it changes a parameter, and compiles nothing."""
        return self._lam

    @lam.setter
    def lam(self, lam: float) -> None:
        self._lam = check_lam(lam)
        self._formulation.set_lam(np.array([self._lam]))

    @cached_property
    def values(self) -> Any:
        """The fit at the nodes, as a CVXPY expression in the mesh's shape."""
        shape, stencil = self.mesh.shape, self._context.stencil
        flat = self._formulation.expression(kronecker(map(stencil.collocation, range(len(shape)))))
        return flat if len(shape) == 1 else flat.reshape(shape, order="C")

    def at(self, x: Any) -> Any:
        """The fit (η) at points inside the mesh, as a CVXPY expression with an entry for each."""
        points = read_bare_points(x, len(self.mesh.shape), self._context.labels.names)
        points.require_inside(self.mesh)
        matrix = self._context.stencil.matrix(points.whole().columns)
        return self._formulation.expression(matrix)

    @announced("solving the program")
    def solve(self, solver: Any = "clarabel", constraints: Any = ()) -> Fit:
        """Solve at the current ``lam``.

        Parameters
        ----------
        solver : str or solver
            As in ``Model.fit``; "auto" is Clarabel. Only those of CVXPY take constraints.
        constraints : iterable of cvxpy.Constraint
            Conditions on `values` and `at`, for this call only. Each gets its ``dual_value``.
        """
        fitter, solution, extra = _solve(
            self._formulation, np.array([self.lam]), solver, constraints
        )
        fit = fitter.result(self._context, self.lam, solution)
        fitter.warn_of([fit])
        return fit.under_own_constraints() if extra else fit

    def __reduce__(self) -> Any:
        return Program, (self._source, self._context, self.lam)

    def __repr__(self) -> str:
        size = sum(variable.size for variable in self.problem.variables())
        return f"<Program with {size} variables, lam={self.lam:.4g}>"


class AdditiveProgram:
    """The result of ``Additive.compile``: a CVXPY problem, and handles on its terms."""

    def __init__(self, assembly: Assembly, lams: Array) -> None:
        from mbs_model.solvers.cvxpy.formulation import Formulation

        self._assembly, self._lams = assembly, lams
        self._formulation = Formulation(assembly.problem, exposed=True)
        self.lam = {}

    @property
    def problem(self) -> Any:
        """The ``cvxpy.Problem``: DCP and DPP. Its variables and objective are scaled."""
        return self._formulation.problem

    @property
    def lam(self) -> Any:
        """Each penalised term's λ, by name. Set it as in ``Additive.fit``; nothing is compiled.

        A term that is left out keeps its λ.
        """
        return named_lams(self._assembly.layout.declaration, self._lams)

    @lam.setter
    def lam(self, lam: Any) -> None:
        assembly = self._assembly
        given = read_lams(assembly.layout.declaration, lam)
        lams = np.where(np.isnan(given), self._lams, given)
        require_solvable(assembly.problem, assembly.of_blocks(lams) > 0)
        self._lams = lams
        self._formulation.set_lam(assembly.of_blocks(lams))

    @cached_property
    def intercept(self) -> Any:
        """The intercept, as a CVXPY expression."""
        return self._expression(sparse.eye_array(1, self._assembly.layout.size))[0]

    @cached_property
    def values(self) -> dict[str, Any]:
        """By name, CVXPY expressions for a `Smooth`'s values, or another term's coefficients."""
        layout, values = self._assembly.layout, {}
        for basis, part in zip(layout.bases, layout.parts, strict=True):
            rows = sparse.eye_array(basis.size, layout.size, k=part.start)
            shape: tuple[int, ...] = (basis.size,)
            if isinstance(basis, SmoothBasis):
                rows = block_diagonal([basis.to_values] * basis.curves) @ rows
                shape = (basis.curves,) * (basis.levels is not None) + basis.mesh.shape
            values[basis.term.name] = self._expression(rows).reshape(shape, order="C")
        return values

    def at(self, x: Any, term: str | None = None) -> Any:
        """η less the offset, or the part of it that one term gives, as a CVXPY expression.

        It has an entry for each row of x. A `Smooth` is constant outside its mesh.
        """
        layout = self._assembly.layout
        names = [basis.term.name for basis in layout.bases]
        number = None if term is None else names.index(checks.choice(term, "term", names))
        columns = read_terms(layout, x, number)
        if not len(columns[0][0]) or not all(np.isfinite(own).all() for own in columns):
            raise DataError("x must hold at least one row, and no missing or infinite value.")
        if number is None:
            return self._expression(whole_rows(layout, columns))
        return self._expression(term_rows(layout, number, columns[0]))

    def _expression(self, rows: Sparse) -> Any:
        matrix = self._assembly.coordinates.pull(sparse.csr_array(rows))
        return self._formulation.expression(matrix, np.eye(1, matrix.shape[1])[0])

    @announced("solving the program")
    def solve(self, solver: Any = "clarabel", constraints: Any = ()) -> AdditiveFit:
        """Solve at the current ``lam``. The arguments are those of `Program.solve`."""
        lam = self._assembly.of_blocks(self._lams)
        fitter, solution, extra = _solve(self._formulation, lam, solver, constraints)
        fit = make_fit(self._assembly, self._lams, solution)
        warn_of(fitter, fit)
        return fit.without_df() if extra else fit

    def __reduce__(self) -> Any:
        return AdditiveProgram, (self._assembly, self._lams)

    def __repr__(self) -> str:
        size = sum(variable.size for variable in self.problem.variables())
        return f"<AdditiveProgram with {size} variables, lam={self.lam}>"


def _solve(
    formulation: Any, lam: Array, solver: Any, constraints: Any
) -> tuple[Fitter, MethodSolution, bool]:
    """The solver's workings, its solution, and whether the user's constraints bound anything."""
    from mbs_model.solvers.cvxpy import own_constraints
    from mbs_model.solvers.cvxpy.attempts import LENGTHS, Attempts

    chosen, problem = as_solver(solver), formulation.source
    fitter = Fitter(problem, as_solver("clarabel") if isinstance(chosen, Auto) else chosen)
    extra = own_constraints.checked(constraints, formulation.copy)
    if isinstance(attempts := fitter.workspace, Attempts):
        attempts.formulations[LENGTHS[0]] = formulation
    elif extra:
        raise SpecError(f"Solver {chosen.name!r} takes no constraints. Use 'clarabel'.")
    if extra and isinstance(attempts, Attempts):
        fitter.require_solvable(bool(lam.any()))
        goal = fitter.solver.goal(problem, MethodRequest())
        solution = own_constraints.solve_under(attempts, formulation, lam, goal, extra)
    else:
        solution = fitter.solve(lam)
    formulation.show(solution.x)
    return fitter, solution, bool(extra)


def read_bare_points(x: Any, dimension: int, wanted: tuple[str, ...] | None = None) -> Data:
    """Points with no response, checked as training rows are."""
    columns, names = inputs.read_points(x, dimension, wanted)
    if not len(columns[0]):
        raise DataError("x holds no point. Pass at least one.")
    dates = tuple(column.dtype.kind == "M" for column in columns)
    return Data(columns, np.zeros(len(columns[0])), None, Labels(wanted or names, dates))
