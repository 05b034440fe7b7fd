"""A model and its data as a CVXPY problem."""

from functools import cached_property
from typing import Any

import numpy as np

from mbs_model.assembly.problem import Problem
from mbs_model.basis.differences import kronecker
from mbs_model.data import inputs
from mbs_model.data.inputs import Labels
from mbs_model.data.rows import Data
from mbs_model.errors import DataError, SpecError
from mbs_model.fitting import Fitter, check_lam
from mbs_model.results.fit import Fit
from mbs_model.results.prediction import Context
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.base import Request
from mbs_model.solvers.cvxpy.solver import CVXPY
from mbs_model.solvers.existence import require_solvable
from mbs_model.solvers.registry import as_solver
from mbs_model.spec.mesh import Mesh


class Program:
    """The result of ``Model.compile``: a CVXPY problem, and handles on it in the user's units."""

    def __init__(self, problem: Problem, context: Context, lam: float) -> None:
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

    def solve(self, solver: Any = "clarabel", constraints: Any = ()) -> Fit:
        """Solve at the current ``lam``.

        Parameters
        ----------
        solver : str or solver
            As in ``Model.fit``; "auto" is Clarabel. Only those of CVXPY take constraints.
        constraints : iterable of cvxpy.Constraint
            Conditions on `values` and `at`, for this call only. Each gets its ``dual_value``.
        """
        from mbs_model.solvers.cvxpy import own_constraints
        from mbs_model.solvers.cvxpy.attempts import LENGTHS, Attempts

        chosen, formulation = as_solver(solver), self._formulation
        fitter = Fitter(self._source, CVXPY("clarabel") if isinstance(chosen, Auto) else chosen)
        extra = own_constraints.checked(constraints, formulation.copy)
        if isinstance(attempts := fitter.workspace, Attempts):
            attempts.formulations[LENGTHS[0]] = formulation
        elif extra:
            raise SpecError(f"Solver {chosen.name!r} takes no constraints. Use 'clarabel'.")
        if extra and isinstance(attempts, Attempts):
            fitter.require_solvable(self.lam > 0)
            goal, lam = fitter.solver.goal(self._source, Request()), np.array([self.lam])
            solution = own_constraints.solve_under(attempts, formulation, lam, goal, extra)
        else:
            solution = fitter.solve(self.lam)
        self._formulation.show(solution.x)
        fit = fitter.result(self._context, self.lam, solution)
        fitter.warn_of([fit])
        return fit.under_own_constraints() if extra else fit

    def __reduce__(self) -> Any:
        return Program, (self._source, self._context, self.lam)

    def __repr__(self) -> str:
        size = sum(variable.size for variable in self.problem.variables())
        return f"<Program with {size} variables, lam={self.lam:.4g}>"


def read_bare_points(x: Any, dimension: int, wanted: tuple[str, ...] | None = None) -> Data:
    """Points with no response, checked as training rows are."""
    columns, names = inputs.read_points(x, dimension, wanted)
    if not len(columns[0]):
        raise DataError("x holds no point. Pass at least one.")
    dates = tuple(column.dtype.kind == "M" for column in columns)
    return Data(columns, np.zeros(len(columns[0])), None, Labels(wanted or names, dates))
