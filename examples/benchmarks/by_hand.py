"""The baseline of most benchmarks: Clarabel at its defaults, on the problem typed in CVXPY.

It is in Gram form, and the design and the differences are made outside the clock.
"""

import warnings

import cvxpy as cp
import numpy as np
from harness import Run
from scipy import sparse


def by_hand(rows, stacked, y, lam):
    """The values, with the objective scaled to about one per node, as its tolerances need."""
    f, scale = cp.Variable(rows.shape[1]), rows.shape[1]
    loss = cp.quad_form(f, cp.psd_wrap(rows.T @ rows / len(y))) - (2 * y @ rows / len(y)) @ f
    with warnings.catch_warnings(action="ignore"):  # its accuracy is in the table
        cp.Problem(cp.Minimize(scale * loss + cp.norm1(scale * lam * stacked @ f))).solve(
            "CLARABEL"
        )
    return f.value


def matrices_of(model, x, operator=None):
    """The design and the weighted differences, on the nodes that either reads."""
    matrices = model.discretize(x)
    rows = matrices.interpolation if operator is None else operator @ matrices.interpolation
    stacked = sparse.vstack([sparse.diags_array(v) @ d for d, v in matrices.differences.values()])
    read = np.flatnonzero(abs(stacked).sum(axis=0) + abs(rows).sum(axis=0))
    return rows[:, read], stacked.tocsr()[abs(stacked).sum(axis=1) > 0][:, read]


def theirs(rows, stacked, y, lams, clock):
    seconds, found = clock(lambda: [by_hand(rows, stacked, y, lam) for lam in lams])
    pairs = zip(found, lams, strict=True)
    return Run(
        seconds, [np.mean((y - rows @ f) ** 2) + lam * abs(stacked @ f).sum() for f, lam in pairs]
    )
