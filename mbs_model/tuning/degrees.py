"""The lam at which a fit has given degrees of freedom."""

import math
from typing import NamedTuple

import numpy as np

from mbs_model.errors import SpecError, warn
from mbs_model.fitting import Fitter, deferred_dfs
from mbs_model.inference.linearisation import why_no_df
from mbs_model.results.estimate import Estimate
from mbs_model.solvers.base import MethodRequest, MethodSolution
from mbs_model.tuning.grid import lam_grid

PROMISED, NEAR = 0.01, 1e-3  # how near the df must be, and how near the search takes them
STRIDE, STRIDES = math.log(10), 30  # past either end of the grid, until the df stop changing
COUNTED_GRID = 40  # lams: with ell = 1 the df also fall on the way, so the first crossing is sought
NARROW = 1e-3  # in log(lam): df that count breakpoints jump, and the search ends this near a jump
STEPS = 60


class _Trial(NamedTuple):
    log: float  # of lam
    df: float
    solution: MethodSolution


def with_df(fitter: Fitter, df: float) -> Estimate:
    """The fit with this df; if they count breakpoints, the smoothest found with as many."""
    problem = fitter.problem
    if reason := why_no_df(problem) or "so large a mesh" * (not problem.is_factorable):
        raise SpecError(f"df= needs degrees of freedom, and there are none for {reason}. Give lam.")
    fitter.require_solvable()
    is_count = 1 in problem.stacked.ells
    smooth, rough = _bracket(fitter, df, COUNTED_GRID if is_count else 5)
    for _ in range(STEPS):
        width = smooth.log - rough.log
        if width < NARROW if is_count else min(df - smooth.df, rough.df - df) < NEAR or not width:
            break
        share = 0.5 if is_count else np.clip((rough.df - df) / (rough.df - smooth.df), 0.1, 0.9)
        trial = _trial(fitter, rough.log + share * width, rough)
        smooth, rough = (smooth, trial) if trial.df >= df - NEAR * is_count else (trial, rough)
    best = rough if is_count else min(smooth, rough, key=lambda trial: abs(trial.df - df))
    if not is_count and abs(best.df - df) > PROMISED:
        warn(f"No lam gives df={df:g}: they jump past it. The nearest fit has {best.df:.4g}.")
    estimate = fitter.estimate(np.exp([best.log]), best.solution)
    fitter.warn_of([estimate])
    return estimate


def _trial(fitter: Fitter, log: float, near: _Trial | None) -> _Trial:
    lam = np.exp([log])
    solution = fitter.solve(lam, MethodRequest(near and near.solution, is_series=True))
    found = deferred_dfs(fitter.assembly, lam, solution)
    return _Trial(log, float((found() if callable(found) else found).sum()), solution)


def _bracket(fitter: Fitter, df: float, count: int) -> tuple[_Trial, _Trial]:
    """Neighbours on the way down, with fewer df and with enough; or twice one that is at an end."""
    top, *logs = np.log(lam_grid(fitter.assembly, count)).tolist()
    trials = [_trial(fitter, top + NARROW, None)]
    if trials[0].df >= df - NEAR:
        trials = _extended(fitter, trials, STRIDE, df)[::-1]
    for log in logs:
        if trials[-1].df < df - NEAR:
            trials.append(_trial(fitter, log, trials[-1]))
    if trials[-1].df < df - NEAR:
        trials = _extended(fitter, trials, -STRIDE, df)
    dfs = np.array([trial.df for trial in trials])
    if not dfs.min() - PROMISED <= df <= dfs.max() + PROMISED:
        ends = _extended(fitter, trials[:1], STRIDE, -math.inf)
        ends += _extended(
            fitter, [_trial(fitter, min(logs[-1], trials[-1].log), None)], -STRIDE, math.inf
        )
        low, high = (round(end(trial.df for trial in ends + trials), 2) for end in (min, max))
        raise SpecError(
            f"df={df:g} cannot be had: on these data the df run from {low:g} to {high:g}. Choose "
            "one in that range. A finer mesh raises its top, and a lower order lowers its bottom."
        )
    at = int(np.argmax(dfs >= min(df - NEAR, dfs.max())))
    return trials[max(at - 1, 0) if dfs[at] >= df - NEAR else at], trials[at]


def _extended(fitter: Fitter, trials: list[_Trial], step: float, df: float) -> list[_Trial]:
    """The trials and more beyond the last, until they pass df or have stopped changing."""
    for _ in range(STRIDES):
        last, size = trials[-1], fitter.problem.size
        if (last.df < df - NEAR) == (step > 0) or (step < 0 and last.df > size - NEAR):
            break
        if len(trials) > 3 and np.ptp([trial.df for trial in trials[-4:]]) < NEAR:
            break
        trials = [*trials, _trial(fitter, last.log + step, last)]
    return trials
