"""The `ADMM` solver, and its choice of method for a problem."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from mbs_model.discrete.problem import Problem, Quadratic
from mbs_model.solvers import newton
from mbs_model.solvers.admm.active import ActiveSet
from mbs_model.solvers.admm.fused import Fused
from mbs_model.solvers.admm.interior import interior_point
from mbs_model.solvers.admm.lines import Lines
from mbs_model.solvers.admm.settings import Settings
from mbs_model.solvers.admm.splitting import split
from mbs_model.solvers.base import EXACT, LOOSEST, SURFACE, Session, Solution, Solver, unpenalised
from mbs_model.solvers.direct import least_squares
from mbs_model.solvers.null import null_duals, threshold
from mbs_model.solvers.systems import System, make_system
from mbs_model.solvers.systems.normal import can_factor
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration

CURVE_AIM = 1e-10
INTERIOR_AIM = 1e-9  # on a surface; a step or two more than SURFACE needs, and the zeros are clear
FAINT = 1e-60  # a lighter penalty changes no digit of the fit, and its square would underflow
ACTIVE_ROUNDS = 1000
LINE_ITERATIONS = 400  # about what the interior-point method costs


@dataclass(frozen=True)
class ADMM(Solver):
    """The library's own solver, for penalties with ℓ = 1.

    Parameters
    ----------
    tol : float, optional
        The excess of the objective that must be proven; anything above 1e-4 counts as 1e-4.
        By default a curve is solved exactly, and a surface to 1e-5.
    max_iter : int
        The most iterations of one solve, over all its methods.
    rho : float, optional
        The weight of the augmented term, wherever ADMM iterations run. The default of the
        paper's variant is λ, for plain differences and a standardised y; the fast variant
        sets one for each node.
    variant : {"fast", "paper"}
        ``"paper"`` is the plain iteration, for teaching and comparison; it is slow to converge.
        ``"fast"`` picks by the problem: an exact active-set method for curves, ADMM along lines
        for first-order surfaces, and an interior-point method for what those do not finish.
    """

    tol: float | None = None
    max_iter: int = 10_000
    rho: float | None = None
    variant: str = "fast"

    name = "admm"

    def __post_init__(self) -> None:
        checks.choice(self.variant, "variant", ("fast", "paper"))
        object.__setattr__(self, "max_iter", checks.integer(self.max_iter, "max_iter", 1))
        for field in ("tol", "rho"):
            if (value := getattr(self, field)) is not None:
                object.__setattr__(self, field, checks.real(value, field, 0, strict=True))

    def __repr__(self) -> str:
        changed = [f"{k}={v!r}" for k, v in vars(self).items() if v != getattr(ADMM, k)]
        return f"ADMM({', '.join(changed)})"

    def _refusal(self, declaration: Declaration) -> str | None:
        if declaration._ells != {1}:
            return "it needs ell=1 in every term of the penalty"
        return newton.refusal(declaration)

    def _prepare(self, problem: Problem) -> Session:
        aim, accept = (CURVE_AIM, EXACT) if problem.space.is_curve else (SURFACE, SURFACE)
        if self.tol is not None or self.variant == "paper":
            aim = accept = min(self.tol or accept, LOOSEST)
        # Newton's steps take part of the allowance.
        share = 1.0 if isinstance(problem, Quadratic) else 0.3
        settings = Settings(share * aim, accept, self.max_iter, self.rho)
        kind = _PaperSession if self.variant == "paper" else FastSession
        return newton.around(partial(kind, settings=settings), problem, accept)

    def _advice(self) -> str:
        remedy = "use variant='fast'" if self.variant == "paper" else "use solver='clarabel'"
        return f"Raise max_iter, or {remedy}."


class _Session:
    def __init__(self, problem: Quadratic, settings: Settings) -> None:
        self.problem, self.settings = problem, settings

    @cached_property
    def system(self) -> System:
        return make_system(self.problem)

    @cached_property
    def _least_lam(self) -> float:
        space = self.problem.space
        return FAINT * self.problem.spread / float(space.scales.max()) / space.magnification

    def solve(self, lam: float, start: Solution | None = None) -> Solution:
        if lam > 0:
            return self._solve(max(lam, self._least_lam), start)
        weights = np.zeros(self.problem.space.rows)
        return least_squares(self.problem, self.system.factor(weights), weights)

    def _solve(self, lam: float, start: Solution | None) -> Solution:
        raise NotImplementedError


class _PaperSession(_Session):
    def _solve(self, lam: float, start: Solution | None) -> Solution:
        return split(self.problem, self.system, lam, self.settings, start)


class FastSession(_Session):
    """Tries the quickest method that suits, and then the surest."""

    @cached_property
    def quick(self) -> Fused | ActiveSet | Lines | None:
        problem = self.problem
        if Fused.suits(problem):
            return Fused(problem, self.settings)
        if ActiveSet.suits(problem.space):
            return ActiveSet(problem, self.settings._replace(max_iter=self._rounds))
        return Lines(problem, self.settings) if Lines.suits(problem) else None

    @property
    def _rounds(self) -> int:
        return min(self.settings.max_iter, ACTIVE_ROUNDS)

    @cached_property
    def lam_max(self) -> float:
        if self.quick is not None:
            return self.quick.lam_max
        problem = self.problem
        if problem.is_explained_by(problem.null_fit):
            return 0.0
        return threshold(problem.space, null_duals(self.system, problem.gradient(problem.null_fit)))

    def _solve(self, lam: float, start: Solution | None) -> Solution:
        problem, settings, quick = self.problem, self.settings, self.quick
        if isinstance(quick, Fused | ActiveSet):
            first = quick.solve(lam, start)
            if first.gap <= 10 * settings.aim * problem.scale(first.objective) and first.converged:
                return first
        elif (quick or self._may_flatten(lam)) and lam >= self.lam_max * (1 - 1e-12):
            return unpenalised(problem, problem.null_fit)
        elif quick is not None:
            is_alone = not can_factor(problem.space)
            first = quick.solve(
                lam, start, min(settings.max_iter, 2**62 if is_alone else LINE_ITERATIONS)
            )
            if first.converged or is_alone:
                return first
        else:
            return self._interior(lam, settings.max_iter)
        if first.iterations >= settings.max_iter:
            return first
        second = self._interior(lam, settings.max_iter - first.iterations)
        lower = np.fmax(first.objective - first.gap, second.objective - second.gap)
        best = first if first.objective <= second.objective else second
        best.gap = max(best.objective - float(lower), 0.0)
        best.iterations = first.iterations + second.iterations
        best.converged = best.gap <= settings.accept * problem.scale(best.objective)
        return best

    def _may_flatten(self, lam: float) -> bool:
        """Whether lam is so large that lam_max, which costs a factorisation, is worth knowing."""
        space = self.problem.space
        return all(
            lam * space.scales[rows.start] * space.size
            > 1e-3 * self.problem.spread * np.prod(np.power(space.shape, orders, dtype=float))
            for orders, rows, _ in space.blocks
        )

    def _interior(self, lam: float, max_iter: int) -> Solution:
        settings = self.settings._replace(
            aim=min(self.settings.aim, INTERIOR_AIM), max_iter=max_iter
        )
        return interior_point(self.problem, self.system, lam, settings)
