"""The `CVXPY` solver, and the settings of the engines that the library knows."""

import math
from collections.abc import Hashable
from typing import Any

from mbs_model.discrete.problem import Problem
from mbs_model.errors import SpecError
from mbs_model.solvers.base import EXACT, LOOSEST, Session, Solver
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.value import Value

# The problem is scaled so that absolute tolerances mean the same for all data. Every option is
# passed on every solve, with no warm start: a reused Clarabel keeps old options, and a reused OSQP
# loses its polishing.
DEFAULTS: dict[str, dict[str, Any]] = {
    "clarabel": {
        "tol_gap_abs": 1e-12,
        "tol_gap_rel": 1e-12,
        "tol_feas": 1e-12,
        "max_iter": 300,
        "accept_unknown": True,  # a stalled run still returns its point, for us to judge
    },
    "osqp": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 50_000, "polishing": True},
    "scs": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 50_000, "warm_start": True},
}
# For a run that stalls: shorter steps on power cones, and a fixed rho on linear programmes.
RETRIES: dict[str, list[dict[str, Any]]] = {
    "clarabel": [
        {"max_step_fraction": 0.8},
        {"max_step_fraction": 0.9, "equilibrate_enable": False},
    ],
    "osqp": [{"adaptive_rho": False, "rho": rho} for rho in (0.01, 1.0)],
}
QP_ONLY = {"osqp", "highs", "piqp", "proxqp", "daqp", "qpalm"}


class CVXPY(Solver, Value):
    """Any solver that CVXPY has installed.

    Parameters
    ----------
    name : str
        The solver's name in CVXPY, in either case.
    **options
        Passed to ``cvxpy.Problem.solve``, over the library's own tight tolerances.

    Examples
    --------
    >>> CVXPY("OSQP", max_iter=1000)
    CVXPY('osqp', max_iter=1000)
    """

    _options: tuple[tuple[str, Any], ...]
    _newton_first = False

    def __init__(self, name: str, **options: Any) -> None:
        if not isinstance(name, str):
            raise SpecError(f"CVXPY takes the name of a solver, such as 'clarabel'; got {name!r}.")
        self._set(name=name.lower(), _options=tuple(sorted(options.items())))

    @property
    def options(self) -> dict[str, Any]:
        """The options that were given."""
        return dict(self._options)

    @property
    def _accept(self) -> float:
        return EXACT if self.name == "clarabel" else LOOSEST

    def _settings(self, retry: dict[str, Any]) -> dict[str, Any]:
        options = self.options
        if self.name == "scs" and "max_iter" in options:
            options["max_iters"] = options.pop("max_iter")
        defaults = DEFAULTS.get(self.name, {})
        return {"solver": self.name.upper(), "warm_start": False, **defaults, **retry, **options}

    def _refusal(self, declaration: Declaration) -> str | None:
        is_qp = declaration.loss._piecewise_quadratic and declaration._ells <= {1, 2, math.inf}
        if self.name in QP_ONLY and not is_qp:
            return "it takes only quadratic programs (ell of 1, 2 or inf; not Logistic or Poisson)"
        if self.name not in DEFAULTS:
            import cvxpy

            if self.name.upper() not in cvxpy.installed_solvers():
                return f"CVXPY has only {', '.join(cvxpy.installed_solvers())} installed"
        return None

    def _prepare(self, problem: Problem) -> Session:
        from mbs_model.solvers.cvxpy.session import CvxpySession

        return CvxpySession(problem, self)

    def _advice(self) -> str:
        return "Try solver='auto', a higher limit on iterations, or a coarser mesh."

    def _key(self) -> Hashable:
        return repr(self)

    def __repr__(self) -> str:
        return f"CVXPY({self.name!r}{''.join(f', {k}={v!r}' for k, v in self._options)})"


class ClarabelByNewton(CVXPY):
    """Clarabel on the quadratic models of a smooth loss, whose size does not grow with the rows."""

    _newton_first = True

    def __init__(self) -> None:
        super().__init__("clarabel")
