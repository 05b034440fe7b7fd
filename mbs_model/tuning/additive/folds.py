"""Cross-validation of an additive model. Every fold has the meshes and levels of all the rows."""

import functools
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mbs_model._progress import progress
from mbs_model._types import Array
from mbs_model.assembly.additive.layout import Layout
from mbs_model.assembly.additive.pose import Design, gather, moments_of, pose
from mbs_model.assembly.additive.problems import Moments
from mbs_model.data.folds import automatic_folds, given_splits, labelled_folds
from mbs_model.data.table import Table
from mbs_model.errors import DataError
from mbs_model.fitting import Fitter
from mbs_model.solvers.base import MethodRequest
from mbs_model.solvers.method import Method
from mbs_model.spec import checks
from mbs_model.tuning.additive.study import Study
from mbs_model.tuning.criteria import Scores

# A fold gathers its training rows and its test rows when asked.
Fold = Callable[[], tuple[Moments | Design, Moments | Design]]


def make_folds(found: Study, folds: Any, seed: int) -> list[Fold]:
    layout, rows = found.assembly.layout, found.rows
    if checks.is_integer(folds):
        folds = checks.integer(folds, "folds", 2)
    if not isinstance(rows, Table):
        grouped, count = rows.with_folds(folds, seed)  # type: ignore[attr-defined]
        parts = [part for part in grouped.add_up(partial(_by_group, layout, count)) if part.count]
        return [partial(_of_moments, parts, at) for at in range(len(parts) * (len(parts) > 1))]
    if (splits := given_splits(rows.data, folds)) is None:
        if checks.is_integer(folds):
            numeric = [slot for slot in rows.slots if not slot.is_levels] or rows.slots
            columns, dependence = found.dependent or (rows.floats(numeric), None)
            groups, count, _ = automatic_folds(columns, folds, seed, dependence)
        else:
            groups, count, _ = labelled_folds(folds, len(rows.data))
        splits = [(groups != held_out, groups == held_out) for held_out in range(count)]
    return [partial(_of_rows, layout, rows, *split) for split in splits]


def _by_group(layout: Layout, count: int, table: Table) -> tuple[Moments, ...]:
    return tuple(moments_of(layout, table.take(table.data.groups == g))[0] for g in range(count))


def _of_moments(parts: list[Moments], held_out: int) -> tuple[Moments, Moments]:
    others = parts[:held_out] + parts[held_out + 1 :]
    return functools.reduce(operator.add, others), parts[held_out]


def _of_rows(layout: Layout, table: Table, train: Array, test: Array) -> Any:
    return gather(layout, table.take(train)), gather(layout, table.take(test))


def cross_validate(
    layout: Layout, folds: list[Fold], solver: Method, n_jobs: int | None, lams: Array
) -> Scores:
    """``lams`` has a row for each score, with a lam for each term."""
    from joblib import Parallel, delayed

    prefer = "threads" if solver.is_compiled else "processes"
    run = Parallel(n_jobs, prefer=prefer, return_as="generator")
    results = run(delayed(_hold_out)(layout, fold, solver, lams) for fold in folds)
    return pooled(list(progress(results, len(folds), "folds")))


def pooled(results: list[tuple[Array, float, int] | None]) -> Scores:
    if not (usable := [result for result in results if result is not None]):
        raise DataError("No fold leaves enough rows to determine a fit. Use criterion='reml'.")
    losses, weights, failures = map(np.array, zip(*usable, strict=True))
    values = np.average(losses, axis=0, weights=weights)
    variances = np.average((losses - values) ** 2, axis=0, weights=weights)
    errors = np.sqrt(variances / max(len(usable) - 1, 1))
    return Scores(values, errors, int(failures.sum()), len(results) - len(usable))


def _hold_out(
    layout: Layout, fold: Fold, solver: Method, lams: Array
) -> tuple[Array, float, int] | None:
    """A fold's test loss at each row of lams, its weight and its failures; None with no fit."""
    losses, failures, solution = np.full(len(lams), np.inf), 0, None
    try:
        train, test = fold()
        assembly = pose(layout, train)
        fitter = Fitter(assembly.problem, solver)
        fitter.require_solvable(True)
    except DataError:
        return None
    for at, row in enumerate(lams):
        solution = fitter.solve(assembly.of_blocks(row), MethodRequest(solution, needs_gap=False))
        coefficients, failures = assembly.standard(solution.x), failures + (not solution.reached)
        if isinstance(test, Moments):
            losses[at] = test.about(coefficients[0]).squares(np.append(0, coefficients[1:]))
        else:
            loss, eta = layout.declaration.loss, test.matrix @ coefficients + test.offset
            losses[at] = test.weights @ (loss.value(test.y, eta) + loss.saturated(test.y))
    weight = test.weight if isinstance(test, Moments) else float(test.weights.sum())
    return losses / weight, weight, failures
