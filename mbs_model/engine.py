"""What `Model` and `Additive` do with a declaration and data. Each is a face on these steps."""

from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.design import Assembly
from mbs_model.assembly.placing import (
    Arguments,
    Placed,
    on_coefficients,
    place,
    with_lams_given,
    with_level_lams,
)
from mbs_model.fitting import Fitter, assemble, require_fit
from mbs_model.results.estimate import Estimate
from mbs_model.solvers.auto import Auto
from mbs_model.solvers.registry import as_solver
from mbs_model.spec import checks
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.lams import open_lams, read_lam, read_lams, read_level_lams
from mbs_model.spec.terms import Sum
from mbs_model.tuning.completion import assemble_completed
from mbs_model.tuning.criteria import CRITERIA
from mbs_model.tuning.degrees import with_df
from mbs_model.tuning.grid import as_rows, has_own_grid, lam_grid
from mbs_model.tuning.rows import TuningData
from mbs_model.tuning.search import Search, Settings, common_factors
from mbs_model.tuning.tuned import Tuned, tune


def fit(model: Declaration | Sum, data: Arguments, lam: Any, solver: Any) -> Estimate:
    """The fit at ``lam``. What that leaves open is chosen by REML."""
    method, given = as_solver(solver), read_lam(model, lam)
    if np.isnan(given).any():
        return _by_reml(_placed(model, data, lam), given, method).fit()
    return Fitter(pose(model, data, lam)[0], method).estimates(given[None])[0]


def fit_by_folds(model: Declaration, data: Arguments, solver: Any) -> Estimate:
    """The best fit of `search` at its defaults."""
    settings, placed = Settings(as_solver(solver), "cv", scores_all=False), place(model, data)
    return tune(placed, TuningData.of(placed.rows), open_lams(model), settings).fit()


def fit_to_df(model: Declaration, data: Arguments, df: Any, solver: Any) -> Estimate:
    method, df = as_solver(solver), checks.real(df, "df")
    return with_df(Fitter(pose_for_path(model, data, False), method), df)


def path(model: Declaration, data: Arguments, lams: Any, solver: Any) -> list[Estimate]:
    method, (assembly, lams) = as_solver(solver), pose_path(model, data, lams)
    return Fitter(assembly, method).estimates(lams)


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
    seed, placed = checks.integer(seed, "seed", 0), place(model, data)
    rows = TuningData.of(placed.rows, folds, seed)
    tuned = tune(placed, rows, open_lams(model), settings)
    found, one_se = tuned.search, tuned.search.one_se
    best, *others = tuned.fits([found.best] if one_se is None else [found.best, one_se])
    return found, best, next(iter(others), None)


def pose(
    model: Declaration | Sum, data: Arguments, lam: Any, for_program: bool = False
) -> tuple[Assembly, Array]:
    """The problem, and each term's lam: as in ``lam``, or where that has none, REML's choice.

    A program needs the interpolant's own coefficients, and every penalty, to turn it on later.
    """
    given, placed = read_lam(model, lam), _placed(model, data, lam)
    design, rows = placed.design, placed.rows
    if np.isnan(given).any():
        tuned = _by_reml(placed, given, Auto())
        tuned.warn_of_data()
        design, rows, given = tuned.design, tuned.data.rows, tuned.lams
    # A program's own terms may determine the fit where a lam of 0 does not.
    posed = np.where(given, given, 1.0) if for_program else given
    assembly, _ = assemble_completed(with_lams_given(design, [True] * len(given)), rows, posed)
    if for_program:
        design, rows = on_coefficients(assembly.design), assembly.rows or rows
        return assemble(design, rows, np.ones(len(given))), given
    return assembly, given


def pose_path(model: Declaration | Sum, data: Arguments, lams: Any) -> tuple[Assembly, Array]:
    """The problem, and a row for each of ``lams``. A count gives the values that `search` tries."""
    lams = read_lams(model, lams)
    assembly = pose_for_path(model, data, not isinstance(lams, int))
    if not isinstance(lams, int) and not np.isnan(lams).any():
        return assembly, lams
    if isinstance(lams, int) and has_own_grid(assembly.design):
        require_fit(assembly, np.ones(len(assembly.blocks)))
        return assembly, as_rows(assembly.design, lam_grid(assembly, lams))
    assembly, chosen = pose(model, data, None)
    if isinstance(lams, int):
        return assembly, common_factors(assembly, chosen, lams)[0]
    return assembly, np.where(np.isnan(lams), chosen, lams)


def pose_for_path(model: Declaration | Sum, data: Arguments, needs_scales: bool) -> Assembly:
    """The problem for many lams. What is open takes the value that goes with REML's lam."""
    design, rows, *_ = place(model, data)
    design = with_lams_given(design, [needs_scales] * len(design.bases))
    return assemble_completed(design, rows, open_lams(model))[0]


def repose(model: Declaration | Sum, data: Arguments, posed: Assembly, lams: Array) -> Assembly:
    """Read and sum the rows again, with every choice made as it is in ``posed``."""
    return assemble(posed.design, place(model, data).rows, lams)


def _placed(model: Declaration | Sum, data: Arguments, lam: Any) -> Placed:
    placed, levels = place(model, data), read_level_lams(model, lam)
    if not levels:
        return placed
    return placed._replace(design=with_level_lams(placed.design, read_lam(model, lam), levels))


def _by_reml(placed: Placed, given: Array, method: Any) -> Tuned:
    return tune(placed, TuningData.of(placed.rows), given, Settings(method, scores_all=False))
