"""From an additive problem and a solver to a fit."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.additive.pose import Assembly
from mbs_model.assembly.problem import BlockProblem
from mbs_model.errors import ConvergenceWarning, SpecError, warn
from mbs_model.fitting import Fitter, fit_gap
from mbs_model.inference.additive_df import Linearisation, has_df
from mbs_model.inference.evidence import gather_blocks
from mbs_model.inference.working import equivalent_squares
from mbs_model.results.additive import AdditiveFit
from mbs_model.results.estimate import Estimate
from mbs_model.solvers.base import MethodSolution
from mbs_model.spec import checks
from mbs_model.spec.terms import Sum


def read_lams(declaration: Sum, lam: Any) -> Array:
    """A lam for each term: 1 if it has no penalty, and NaN if it is yet to be chosen."""
    names = [term.name for term in declaration.terms if term.is_penalised]
    if isinstance(lam, Mapping) or hasattr(lam, "to_dict") and set(lam.index) <= set(names):
        given = {str(name): value for name, value in lam.items()}
        if unknown := [name for name in given if name not in names]:
            raise SpecError(
                f"lam names {unknown[0]!r}, which is not a penalised term; those are {names}."
            )
    elif checks.is_sequence(lam):
        if len(lam) != len(names):
            raise SpecError(
                f"lam needs one entry for each of the {len(names)} penalised terms {names}; got "
                f"{len(lam)}. One number serves for all, and a dict by name for some."
            )
        given = dict(zip(names, lam, strict=True))
    else:
        given = dict.fromkeys(names, None if lam is None else checks.real(lam, "lam", 0))
    values = {
        name: math.nan
        if given.get(name) is None
        else checks.real(given[name], f"lam of {name!r}", 0)
        for name in names
    }
    return np.array([values.get(term.name, 1.0) for term in declaration.terms])


def named_lams(declaration: Sum, lams: Array) -> dict[str, float]:
    pairs = zip(declaration.terms, lams.tolist(), strict=True)
    return {term.name: lam for term, lam in pairs if term.is_penalised}


def fit_at(assembly: Assembly, fitter: Fitter, lams: Array) -> AdditiveFit:
    """The fit at each term's lam, with a warning if it did not converge."""
    fit = make_fit(assembly, lams, fitter.solve(assembly.of_blocks(lams)))
    warn_of(fitter, fit)
    return fit


def make_fit(assembly: Assembly, lams: Array, solution: MethodSolution) -> AdditiveFit:
    problem, x = assembly.problem, solution.x
    coefficients = assembly.coordinates.units @ assembly.standard(x)
    is_penalised = [basis.term.is_penalised for basis in assembly.layout.bases]
    of_blocks, working = assembly.of_blocks(lams), equivalent_squares(problem, x)
    model = working[0] if problem.loss.has_link and not isinstance(working, str) else None
    local = Linearisation.at(problem, of_blocks, solution, model)
    estimate = Estimate(
        assembly.layout,
        coefficients,
        np.where(is_penalised, lams, np.nan),
        assembly.given_up,
        assembly.coordinates,
        x,
        local,
        has_df(problem),
        gather_blocks(problem, of_blocks, x, working, local.model),
    )
    objective = float(max(solution.objective, 0.0) + problem.saturated)
    facts = solution.solver, solution.method, bool(solution.converged), int(solution.iterations)
    return AdditiveFit(estimate, objective, *facts, fit_gap(problem, solution))


def warn_of(fitter: Fitter, fit: AdditiveFit) -> None:
    fitter.warn_of_idle_options()
    if not fit.converged:
        gap = "" if fit.gap is None else f", up to {fit.gap:.2g} above the optimum"
        warn(
            f"{fit.solver} did not converge: after {fit.iterations} iterations the objective is "
            f"{fit.objective:.6g}{gap}. {fitter.solver.advice}",
            ConvergenceWarning,
        )


def pearson(problem: BlockProblem, x: Array) -> float:
    """The weighted mean of the squares of Pearson's residuals."""
    slope, curvature = problem.loss.derivatives(problem.response, problem.eta(x))
    return float(problem.weights @ (slope**2 / np.maximum(curvature, np.finfo(float).tiny)))
