"""Saying why the data leave a fit undetermined, when the penalty or the rows are not the usual.

A sum of terms holds at zero what a later term shares with an earlier one. It must not do so with
what the data never saw: a piece of a region, or a function to which an operator is blind.
"""

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.aliasing import SPANNED
from mbs_model.assembly.bases import SmoothBasis, is_centred
from mbs_model.assembly.layout import Layout
from mbs_model.assembly.problem import UNSEEN
from mbs_model.errors import DataError
from mbs_model.linalg.bordered.gram import Gram

MOST_FREE = 2000  # free functions among which one that is not seen is sought
LOCATED = 0.01  # a function lies where it is above this share of its peak
BLIND = (
    "The operator leaves the fit undetermined: its rows do not tell apart the functions that the "
    "penalty leaves free, as slopes alone do not fix a constant. Add rows that do, such as a value "
    "or a total, or a small penalty of a lower order."
)


def is_unusual(basis: SmoothBasis) -> bool:
    return not basis.is_uniform or basis.gain is not None


def require_determined(layout: Layout, gram: Gram) -> None:
    """Refuse a sum if the data do not fix what one such term alone leaves free."""
    if layout.bases[0].gain and not gram.dense[0, 0] > UNSEEN**2 * gram.diagonal().sum():
        raise DataError(BLIND)
    for basis, part in zip(layout.bases, layout.parts, strict=True):
        if is_centred(basis) and is_unusual(basis) and _unseen(basis, gram.part(part))[0] < SPANNED:
            raise DataError(
                f"In the term {basis.name!r}: {why_undetermined(basis, gram.part(part))}"
            )


def why_undetermined(basis: SmoothBasis, gram: Array | Sparse) -> str:
    """``gram`` is that of the term's coefficients."""
    lattice = basis.curve.lattice
    count, function = lattice.null_basis().shape[1], _unseen(basis, gram)[1]
    if basis.dimension > 1 and any(own.parts for own in lattice.operators):
        return (
            f"The data leave the fit undetermined: the combination frees {count:,} functions "
            "(a Laplacian, every harmonic one), and the rows do not fix them all. Add a small "
            f"first-order term, such as 1e-3 * Sobolev.axial(1, {basis.dimension})."
        )
    is_in = np.nan_to_num(np.abs(basis.values_of(function))) > LOCATED * np.abs(function).max()
    spans = zip(basis.mesh.axes, np.nonzero(is_in), strict=True)
    where = " x ".join(f"[{knots[at.min()]:.6g}, {knots[at.max()]:.6g}]" for knots, at in spans)
    if basis.cells is not None:
        return (
            f"The data leave the fit undetermined: the piece of the region in {where} has too few "
            "rows. Add rows there, leave it out of the region, or penalise a lower order too."
        )
    if basis.gain is not None:
        return BLIND
    return (
        f"The data leave the fit undetermined in {where}: the penalty lets {count:,} functions go "
        "free, and too few rows fix them there. Add rows, give the weight a small positive value "
        "in place of 0, or penalise a lower order too."
    )


def _unseen(basis: SmoothBasis, gram: Array | Sparse) -> tuple[float, Array]:
    """The least share that the data see of a free function, and one such function."""
    null, gram = basis.curve.lattice.null_basis()[: basis.nodes], sparse.csr_array(gram)
    if not null.shape[1]:
        return 1.0, np.zeros(basis.nodes)
    seen = sparse.csr_array(null.T @ gram @ null)
    sizes = np.sqrt(null.power(2).sum(axis=0) * gram.diagonal().mean())
    # Of very many, most stand alone; the faintest show whether any is missed.
    faint = np.argsort(seen.diagonal() / sizes**2, kind="stable")[:MOST_FREE]
    if not seen[faint[0], faint[0]]:
        return 0.0, null[:, faint[:1]].toarray().ravel()
    shares, axes = np.linalg.eigh(seen[faint][:, faint].toarray() / np.outer(*[sizes[faint]] * 2))
    return float(shares[0]), null[:, faint] @ (axes[:, 0] / sizes[faint])
