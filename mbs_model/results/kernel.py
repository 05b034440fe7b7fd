"""The equivalent kernel of a fit: the rows of its hat matrix, at any points.

With O the design, W the weights over their sum and H the Hessian of the fit's `Linearisation`, the
kernel at a point that reads the coefficients by r is r H⁻¹ OᵀW.
"""

from typing import Any

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.assembly.lattice_design import LatticeDesign
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import Quadratic
from mbs_model.data import inputs
from mbs_model.data.operator import read_operator
from mbs_model.errors import DataError, SpecError
from mbs_model.inference.linearisation import Linearisation, nonzero_rows
from mbs_model.results.estimate import Estimate
from mbs_model.solvers.base import MethodRequest
from mbs_model.solvers.interior_point.solver import InteriorPointMethod
from mbs_model.spec.loss import Squared
from mbs_model.spec.numeric import as_floats

MAX_ENTRIES = 2**28  # 2 GB
ROUNDS = 3  # each takes a factor of 1e-4 or less off the error that the loose weights make
SHARP = 1e-13  # the excess to which a surface is solved again
SAME = 1e-6  # the share by which the sums of the rows that are given may differ from the fit's


def equivalent_kernel(
    estimate: Estimate, at: list[Array], x: list[Array], weights: Any, operator: Any
) -> Array:
    term, model = _problem_of(estimate)
    predictor = estimate.functions[0][0].predictor()
    points, rows = (predictor.rows(own, term.rows) / term.gain for own in (at, x))
    if operator is not None:
        count = operator.shape[0] if hasattr(operator, "shape") else len(operator)
        rows = read_operator(operator, np.zeros(count), rows.shape[0]) @ rows
    if (entries := points.shape[0] * rows.shape[0]) > MAX_ENTRIES:
        raise SpecError(
            f"This kernel has {entries:,} entries; the limit is 2**28. Ask for fewer points."
        )
    shares = _shares(weights, rows.shape[0])
    _require_training_rows(model, term, rows, shares)
    support, system = _support(estimate, model), model.system()
    stiffness = Linearisation(model, estimate.lams, None, support).weights(system)
    factor, loose = system.factor(stiffness), np.zeros(len(stiffness))
    loose[support] = stiffness[support]  # these should be 0, and later rounds undo them
    kernel = np.empty((points.shape[0], rows.shape[0]))
    for number in range(len(kernel)):
        point = points[[number]].toarray()[0]
        step = factor.solve(-2 * point)
        for _ in range(ROUNDS * bool(len(support))):
            step = factor.solve(-2 * (point + model.stacked.adjoint(loose * step.z)))
        kernel[number] = shares * (rows @ step.x)
    kernel[predictor.is_missing(at)] = np.nan
    return kernel


def _problem_of(estimate: Estimate) -> tuple[MeshTerm, Quadratic]:
    design, statistics = estimate.design, estimate.statistics
    assert isinstance(design, LatticeDesign)
    basis = design.bases[0]
    is_grouped = any(norm.groups is not None for norm in design.curve.norms)
    if design.loss != Squared() or basis.ells - {1, 2} or (is_grouped and 1 in basis.ells):
        raise SpecError(
            "The equivalent kernel needs squared loss, and ell=2, or ell=1 without isotropic=True. "
            "For another model, refit with one y moved a little."
        )
    if basis.declaration.constraints or (statistics and statistics.refusal):
        raise SpecError(
            "The equivalent kernel takes no constraints, and no terms of your own. Refit with one "
            "y moved a little."
        )
    if statistics is None:
        raise SpecError("This fit was saved in format 1, which has no kernel. Fit the model again.")
    term, model = design.as_solved(statistics.squares, statistics.count)
    if not model.is_factorable:
        raise SpecError(
            f"The kernel needs a matrix factor, and a mesh of shape {basis.mesh.shape} is too "
            "large for one. Use fewer knots."
        )
    return term, model


def _support(estimate: Estimate, model: Quadratic) -> Array:
    """The differences that are not zero. A surface's solve stops too early to tell them all."""
    if (support := estimate.supports[0]) is not None:
        return support
    if 1 not in model.stacked.ells or not estimate.lams[0]:
        return np.empty(0, np.int64)
    method = InteriorPointMethod()
    with np.errstate(all="ignore"):
        solution = method.solve(method.prepare(model), estimate.lams, MethodRequest(tol=SHARP))
    return nonzero_rows(model, estimate.lams, solution)


def _shares(weights: Any, count: int) -> Array:
    own = np.ones(count)
    if weights is not None:
        own = as_floats(inputs.read_numbers(weights, "weights", count))
    if not (np.isfinite(own).all() and (own >= 0).all() and own.any()):
        raise DataError("x needs rows, and weights that are finite, not negative and not all 0.")
    own = own / own.max()
    return own / own.sum()


def _require_training_rows(model: Quadratic, term: MeshTerm, rows: Sparse, shares: Array) -> None:
    """The fit kept the mean square of every function on its rows. Try a few waves."""
    places = np.meshgrid(*((k - k[0]) / np.ptp(k) for k in term.mesh.axes), indexing="ij")
    rng = np.random.default_rng(0)
    for frequencies in rng.uniform(1, 10, (3, len(places))):
        wave = term.lattice.lift(2 + np.sin(np.tensordot(frequencies, places, 1)))
        kept = wave @ model.gradient(wave, about_zero=True) / 2
        if not abs(shares @ (rows @ wave) ** 2 - kept) <= SAME * kept:
            raise DataError(
                "These are not the rows that the fit was given. Pass the training x, with the "
                "same weights and operator."
            )
