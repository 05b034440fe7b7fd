"""Knots that each have some rows to rest on.

The usual ones follow a column's distinct values. In the long tail of a count, a knot then has a row
or two, and a few outliers there would make the whole curve rough.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from mbs_model._types import Array
from mbs_model.assembly.default_mesh import KNOTS, default_mesh
from mbs_model.assembly.placing import Placed, design_of, remeshed
from mbs_model.data.rows import Data
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.mesh import Mesh

# A knot has so many rows; or if that is fewer, this share of those that it would have on average.
ROWS, SHARE = 20, 0.25


def with_supported_knots(placed: Placed) -> Placed:
    """For a design whose default meshes are all of curves."""
    design, rows, rules = placed.design, placed.rows, dict(placed.rules)
    bases = list(design.bases)
    assert isinstance(rows, Data)
    for at in placed.rules:
        basis = design.smooths[at]
        values, counts = np.unique(rows.floats(basis.axes)[0], return_counts=True)
        rules[at] = partial(_mesh, basis.declaration, values, np.cumsum(counts))
        bases[at] = remeshed(basis, rules[at](basis.mesh.shape), rows)
    return Placed(design_of(design.declaration, design.schema, bases, rows), rows, rules)


def _mesh(declaration: Declaration, values: Array, totals: Array, sizes: Sequence[int]) -> Mesh:
    least = np.clip(int(SHARE * totals[-1] / max(sizes[0], KNOTS[0])), 1, ROWS)
    is_kept = (np.diff(totals // least, prepend=0) > 0) & (totals[-1] - totals >= least - 1)
    is_kept[[0, -1]] = True
    return default_mesh(declaration, [values[is_kept]], sizes)
