"""Inert constraints: those on a shape that an overlapping term can undo.

If another term spans the slope of an increasing one, the two can trade it at no cost, so any fit
can be tilted until the constraint holds. The problem is then solved without those rows of the
constraint, and tilted afterwards by as little as they need.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mbs_model._types import Array, Sparse
from mbs_model.assembly.bases import is_centred
from mbs_model.assembly.blocks import Block, Cone
from mbs_model.assembly.layout import Layout
from mbs_model.errors import DataError
from mbs_model.linalg.bordered.gram import Gram
from mbs_model.linalg.bordered.system import block_diagonal

SEEN = 1e-7  # a row sees a direction if it moves by this share of the most that it could


class InertConstraints(NamedTuple):
    """``rows`` @ coefficients must not be negative; ``directions`` change no fitted value."""

    rows: Sparse
    directions: Array
    slopes: Array  # rows @ directions
    names: list[str]  # of the terms that the rows belong to

    def enforce(self, coefficients: Array) -> Array:
        """The nearest coefficients with the same fitted values that meet the constraints."""
        needs = -(self.rows @ coefficients)
        if not (most := needs.max()) > 0:
            return coefficients
        return coefficients + most * self.directions @ _shortest(self.slopes, needs / most)


def split_off_inert(
    layout: Layout, blocks: Sequence[Block], gram: Gram, directions: Sequence[Sparse]
) -> tuple[list[Cone], InertConstraints | None]:
    """Each term's cone, less the rows that an aliased direction can move; and those."""
    cones = [block.cone for block in blocks]
    if not (any(own.shape[1] for own in directions) and any(len(cone.limits) for cone in cones)):
        return cones, None
    spanned = sparse.hstack(directions, format="csr")
    rows = block_diagonal([np.empty((0, 1)), *(cones[at].matrix for at in layout.order)])
    rows = sparse.diags_array(1 / abs(rows).sum(axis=1)) @ rows
    spanned = spanned @ sparse.diags_array(1 / abs(spanned).max(axis=0).toarray().ravel())
    slopes = (rows @ spanned).toarray()
    slopes[np.abs(slopes) <= SEEN] = 0
    if not (is_seen := slopes.any(axis=1)).any():
        return cones, None
    owners = np.repeat(layout.order, [len(cones[at].limits) for at in layout.order])
    names = [layout.bases[at].name for at in np.unique(owners[is_seen])]
    used, sizes = slopes.any(axis=0), np.abs(slopes[is_seen]).max(axis=1)
    slopes = slopes[np.ix_(is_seen, used)] / sizes[:, None]
    if _shortest(slopes, np.ones(len(slopes))) is None:
        raise DataError(
            f"The terms {names} have constraints on a slope that they share, or that the data do "
            "not fix. Drop a term or a constraint, or penalise a first derivative too, as in "
            "Sobolev([(1,), (2,)], ell=2)."
        )
    cones = [Cone(*(part[~is_seen[owners == at]] for part in own)) for at, own in enumerate(cones)]
    moves = _centred(layout, gram, spanned[:, used].toarray())
    return cones, InertConstraints(
        sparse.diags_array(1 / sizes) @ rows[is_seen], moves, slopes, names
    )


def _shortest(slopes: Array, needs: Array) -> Any:
    """The t of least 1-norm with slopes @ t >= needs, or None."""
    from scipy.optimize import linprog

    both = np.hstack([slopes, -slopes])
    found = linprog(np.ones(both.shape[1]), -both, -needs).x
    return None if found is None else np.subtract(*found.reshape(2, -1))


def _centred(layout: Layout, gram: Gram, directions: Array) -> Array:
    sums = gram @ np.eye(1, layout.size)[0]
    for basis, part in zip(layout.bases, layout.parts, strict=True):
        if is_centred(basis) and basis.stencil.is_local:
            means = sums[part] @ directions[part] / sums[0]
            directions[part] -= means
            directions[0] += means
    return directions
