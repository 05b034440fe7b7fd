"""The rho of autoregressive noise, by REML.

The rows are whitened within each series, and the log determinant of their correlation is added to
the score. Every penalty is squared and every lam is free, so rho does not depend on the user's lam.
Under another loss the rows are those of its working least squares (Breslow and Clayton, 1993).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.design import Design
from mbs_model.assembly.gram_design import GramAssembly
from mbs_model.assembly.gram_problems import GramQuadratic, GramRowwise, Moments
from mbs_model.assembly.placing import gram_design
from mbs_model.data.dependence import Serial
from mbs_model.data.rows import Data, Source
from mbs_model.inference.families import family_of
from mbs_model.inference.penalties import Penalties
from mbs_model.inference.reml import Reml
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.tuning.likelihood import Likelihood

# Of arctanh(rho). The score often has one mode where the fit follows the noise, and one where not.
SCAN, LIMIT, PRECISION = (2.0, 1.2, 0.6, 0.0), 4.0, 0.005
MOST_ROWS, RUN = 2**16, 2**10  # of more rows, evenly spread runs are used; rho errs by under 0.004


class Autocorrelation(NamedTuple):
    """Series with their rho, its REML score, and how far that lies below independent noise's."""

    serial: Serial
    score: float
    gain: float


def with_rho(design: Design, rows: Source) -> Source:
    """The rows, with the rho of their noise estimated if it was left open."""
    if not isinstance(serial := rows.dependence, Serial) or serial.noise.rho is not None:
        return rows
    assert isinstance(rows, Data)
    return replace(rows, dependence=autocorrelation(design, rows, serial).serial)


def autocorrelation(design: Design, rows: Data, serial: Serial) -> Autocorrelation:
    """The likeliest rho, or the one that the series have."""
    from scipy.optimize import minimize_scalar

    with np.errstate(all="ignore"):
        score = cache(_scorer(design, rows, serial))
        if serial.noise.rho is not None:
            own = score(math.atanh(serial.rho))
            return Autocorrelation(serial, own, score(0.0) - own)
        place = int(np.argmin([*map(score, SCAN)]))
        ends = [LIMIT, *SCAN, -LIMIT * (serial.places.shape[1] == 1)]
        options = {"method": "bounded", "options": {"xatol": PRECISION}}
        best = minimize_scalar(score, bounds=(ends[place + 2], ends[place]), **options).x
    rho = round(math.tanh(best := min(float(best), SCAN[place], key=score)), 4)
    return Autocorrelation(serial.with_rho(rho), score(best), score(0.0) - score(best))


def _scorer(design: Design, rows: Data, serial: Serial) -> Callable[[float], float]:
    """The score as a function of arctanh(rho). Those of different meshes can be compared."""
    count = len(serial.order)
    kept = np.flatnonzero(np.arange(count) // RUN % -(-count // MOST_ROWS) == 0)
    rows = rows.without_zero_weights().take(serial.order[kept])
    serial = replace(serial, order=kept, series=serial.series[kept], places=serial.places[kept])
    assembly, matrix, y = _working_rows(design, rows)
    parents, penalties = serial.parents(), Penalties(assembly)
    given = np.where(penalties.ranks[penalties.blocks] > 0, np.nan, 1.0)
    problem, found = assembly.problem, dict[float, Array]()

    border = problem.border if isinstance(problem, GramRowwise) else problem.proxy.gram.border  # type: ignore[attr-defined]

    def score(z: float) -> float:
        whitening = serial.with_rho(math.tanh(z)).whitening(parents)
        white, response = whitening @ matrix, whitening @ y
        gram = Gram.of(white, np.ones(len(y)), border)
        moments = Moments(gram, response @ white, float(response @ response), 0.0, len(y))
        model = GramQuadratic(assembly.problem.shared, moments, 0.0, 1.0)
        reml = Reml(model, penalties, shrinks=True)
        near = min(found, key=lambda other: abs(other - z), default=z)
        point = reml.maximise(given, None if z in SCAN else found.get(near))
        found[z] = point.lam
        return point.score - 2 * float(np.log(whitening.diagonal()).sum()) - constant()

    @cache
    def constant() -> float:
        return Reml(assembly.problem.proxy, penalties).limit()

    return score


def _working_rows(design: Design, rows: Data) -> tuple[GramAssembly, Sparse, Array]:
    """The terms with ell = 2, and their rows and response, times the roots of the weights."""
    bases = [
        design.smooths[at].quadratic() if at in design.smooths else basis
        for at, basis in enumerate(design.bases)
    ]
    squared = gram_design(design.declaration, design.schema, bases)
    squared = squared.declaring(loss=family_of(design.loss).first_guess)
    assembly = squared.pose(squared.gather(rows))
    assert isinstance(assembly, GramAssembly)
    if isinstance(problem := assembly.problem, GramRowwise):
        likelihood = Likelihood(assembly, True, squared.loss != design.loss)
        likelihood.maximise(np.where([b.is_penalised for b in bases], np.nan, 1.0), {})
        arguments = problem.response, problem.eta(likelihood.point.x), problem.weights
        weights, y = problem.working_rows(*likelihood.family.scoring(*arguments, problem.count))
    else:
        weights, y = rows.counted_weights(), rows.counted(rows.y)
    roots, y = np.sqrt(weights / weights.sum()), y - np.average(y, weights=weights)
    return (
        assembly,
        sparse.csr_array(sparse.diags_array(roots) @ assembly.rows_on_x(rows)),
        roots * y,
    )
