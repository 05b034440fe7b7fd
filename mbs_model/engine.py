"""What `Model` and `Additive` do with a declaration and data. Each is a face on these steps."""

from typing import Any, NamedTuple

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly
from mbs_model.assembly.placing import on_coefficients, place, with_lams_given
from mbs_model.fitting import Fitter, assemble
from mbs_model.results.estimate import Estimate
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.lams import open_lams, read_lam, read_lams
from mbs_model.spec.terms import Sum
from mbs_model.tuning.criteria import CRITERIA
from mbs_model.tuning.grid import lam_grid
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import Search, Settings, assemble_with_scales
from mbs_model.tuning.tuned import Tuned, tune


class Arguments(NamedTuple):
    """The data, as the user gave them."""

    x: Any
    y: Any
    weights: Any
    offset: Any


def fit(model: Declaration | Sum, data: Arguments, lam: Any, solver: Any) -> Estimate:
    """The fit at ``lam``. What that leaves open is chosen by REML."""
    method, given = as_solver(solver), read_lam(model, lam)
    if np.isnan(given).any():
        return _by_reml(model, data, given, method).fit()
    return Fitter(pose(model, data, given)[0], method).estimates(given[None])[0]


def path(model: Declaration, data: Arguments, lams: Any, solver: Any) -> list[Estimate]:
    method, lams = as_solver(solver), read_lams(model, lams)
    if not isinstance(lams, int):
        return Fitter(pose(model, data, lams[0])[0], method).estimates(lams)
    design, rows, *_ = place(model, *data)
    fitter = Fitter(assemble_with_scales(design, TuningData(rows), open_lams(model))[0], method)
    fitter.require_solvable()
    return fitter.estimates(lam_grid(fitter.assembly, lams)[:, None])


def search(
    model: Declaration | Sum,
    data: Arguments,
    criterion: str,
    lams: Any,
    folds: Any,
    seed: int,
    n_jobs: int | None,
    solver: Any,
) -> tuple[Search, Estimate, Estimate | None]:
    """The search for lam, its best fit, and the smoothest within a standard error of that."""
    method, lams = as_solver(solver), None if lams is None else read_lams(model, lams)
    settings = Settings(
        method, checks.choice(criterion, "criterion", CRITERIA), lams, checks.jobs(n_jobs)
    )
    seed, placed = checks.integer(seed, "seed", 0), place(model, *data)
    rows = TuningData.of(placed.design, placed.rows, folds, seed)
    tuned = tune(placed, rows, open_lams(model), settings)
    found, one_se = tuned.search, tuned.search.one_se
    best, *others = tuned.fits([found.best] if one_se is None else [found.best, one_se])
    return found, best, next(iter(others), None)


def pose(
    model: Declaration | Sum, data: Arguments, given: Array, for_program: bool = False
) -> tuple[Assembly, Array]:
    """The problem, and each term's lam: as ``given``, or where that is NaN, as REML chooses it.

    A program needs the interpolant's own coefficients, and every penalty, to turn it on later.
    """
    if np.isnan(given).any():
        tuned = _by_reml(model, data, given, Auto())
        tuned.warn_of_meshes()
        design, rows, given = tuned.design, tuned.placed.rows, tuned.lams
    else:
        design, rows, *_ = place(model, *data)
        design = with_lams_given(design, [True] * len(given))
    if for_program:
        return assemble(on_coefficients(design), rows, np.ones(len(given))), given
    return assemble(design, rows, given), given


def _by_reml(model: Declaration | Sum, data: Arguments, given: Array, method: Any) -> Tuned:
    placed = place(model, *data)
    rows = TuningData.of(placed.design, placed.rows)
    return tune(placed, rows, given, Settings(method, scores_all=False))
