"""The dual of a fit: the u for which ∇loss + lam Σ c Dᵀ(v u) = 0, in the user's units."""

import math
from typing import Any

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.lattice_design import LatticeDesign
from mbs_model.assembly.lowering import lower
from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.inference.sufficient import OWN_CONSTRAINTS
from mbs_model.results.estimate import Estimate
from mbs_model.solvers.base import LOOSEST
from mbs_model.solvers.null import null_duals


def dual_of(estimate: Estimate) -> dict[Any, Array] | None:
    """For each entry of the penalty, u at the rows of `Discretization.differences`."""
    design, statistics, lam = estimate.design, estimate.statistics, float(estimate.lams[0])
    assert isinstance(design, LatticeDesign)
    if not design.bases[0].has_dual or (statistics and statistics.refusal == OWN_CONSTRAINTS):
        return None
    term, values = design.curve, estimate.values.terms[0]
    (norm,), lattice = term.norms, term.lattice
    if not lam:  # any u would do, so take the limit of a vanishing lam
        lam, paid = (
            1.0,
            _gradient(term, 1.0, lattice.differentiate(lattice.lift(term.gain * values))),
        )
    elif estimate.duals is not None:
        paid = estimate.duals
    elif (recovered := _recovered(estimate)) is not None:
        paid = recovered
    else:
        return None
    found = {}
    for lowered, operator in zip(term.lowered, lattice.operators, strict=True):
        every = lower(lowered.entry, None, lattice.axes, term.mesh).operator
        size, scales = math.exp(lowered.log_size), norm.scales[operator.rows]
        # A row of weight zero is no part of the problem, and keeps the derivative of |.|^ell.
        u = _slope(size * (lattice.on_values(every) @ lattice.live(values)), norm.ell)
        rows = np.arange(len(u)) if operator.kept is None else operator.kept
        rows = rows if every.kept is None else every.kept.searchsorted(rows)
        u[rows] = (
            paid[operator.rows] * (size / (term.gain * scales)) ** (norm.ell - 1) / (lam * scales)
        )
        found[lowered.entry] = lowered.sign * (u.clip(-1, 1) if norm.ell == 1 else u)
    return found


def _slope(differences: Array, ell: float) -> Array:
    return ell * np.abs(differences) ** (ell - 1) * np.sign(differences)


def _recovered(estimate: Estimate) -> Array | None:
    """The duals of z from the fit alone, for a method that did without them, or an older file.

    They are the least change to the penalty's own gradient that cancels the loss's. At ell = 1
    that is the dual if the rows are independent, as a curve's are; else it may not be feasible.
    """
    design, statistics, lam = estimate.design, estimate.statistics, float(estimate.lams[0])
    assert isinstance(design, LatticeDesign)
    if not (statistics and statistics.squares and estimate.family.is_likelihood):
        return None
    term, model = design.as_solved(statistics.squares, statistics.count)
    if not model.is_factorable:
        return None
    block, (norm,) = model.stacked, term.norms
    x = term.lattice.lift(term.gain * estimate.values.terms[0] - model.shift)
    u = _gradient(term, lam, block.differentiate(x)) * (norm.ell > 1)
    u += null_duals(block, model.system(), statistics.unit * model.gradient(x) + block.adjoint(u))
    return u if norm.ell > 1 or norm.threshold(u) <= lam * (1 + LOOSEST) else None


def _gradient(term: MeshTerm, lam: float, z: Array) -> Array:
    (norm,) = term.norms
    lengths = norm.per_row(norm.lengths(norm.scales * z))
    return lam * norm.scales**2 * z * _slope(lengths, norm.ell) / np.where(lengths, lengths, 1)
