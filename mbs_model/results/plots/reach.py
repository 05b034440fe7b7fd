"""How far the data reach on a map.

A fit holds no rows, but its Gram matrix gives the centre of those that read each coefficient.
"""

import math
from collections.abc import Sequence

import numpy as np

from mbs_model._types import Array, Sparse
from mbs_model.results.plots.curve import Curve
from mbs_model.results.plots.view import View

# The largest hole, in the usual distance between points: among uniform ones, and in a lattice.
RANDOM_HOLE, LATTICE_HOLE = 2.0, 0.75
FAINTEST = 0.12
NEIGHBOUR = 4  # the distance to the fourth nearest row is steadier than that to the nearest
DISTINCT = 0.25  # of a cell: centres that are closer count as one


def opacity(view: View, fit: Curve, rows: Array, grids: Sequence[Array]) -> Array:
    """At each point of a map: 1 near the training rows or these, and fading with the distance."""
    from scipy.spatial import KDTree

    if not view.basis.stencil.is_local or (gram := fit.gram()) is None or not gram.nnz:
        return np.ones(grids[0].shape)
    mesh, spans = view.mesh, np.array([view.span(axis) for axis in view.along])
    if gram.shape[0] == gram.nnz == np.prod(mesh.shape):  # an image, with a row at every node
        return np.ones(grids[0].shape)
    # Count in typical cells: along each axis the mesh is as fine as the data, or as the user wants.
    widths = [np.diff(mesh.axes[axis]) for axis in view.along]
    cells = np.array([max(np.median(own), own.mean() / 2) for own in widths])  # skew crowds them
    is_open = np.array([not mesh.periods[axis] for axis in view.along])
    boxes = np.diff(spans).ravel() / cells * np.where(is_open, 4, 1)

    def placed(points: Array) -> Array:
        return (points - spans[:, 0]) / cells % boxes % boxes  # the first may round to the box

    centres = placed(_centres(view, gram))
    distinct = centres[np.unique((centres / DISTINCT).round(), axis=0, return_index=True)[1]]
    tree = KDTree(distinct, boxsize=boxes)
    spacing = float(np.median(tree.query(distinct, [min(NEIGHBOUR + 1, tree.n)])[0]))
    rows = rows[:, view.along][np.isfinite(rows[:, view.along]).all(axis=1)]
    rows = rows[((rows >= spans[:, 0]) & (rows <= spans[:, 1])).all(axis=1)]
    tree = KDTree(np.vstack([centres, placed(rows)]), boxsize=boxes)
    distances = tree.query(placed(np.column_stack([grid.ravel() for grid in grids])))[0]
    # Where a cell holds many rows, they lie closer than the centres, which form a lattice.
    between_rows = spacing * math.sqrt(len(distinct) / fit.count)
    near = max(RANDOM_HOLE * between_rows, LATTICE_HOLE * max(spacing, 1.0))
    return np.interp(distances, [near, 2 * near], [1, FAINTEST]).reshape(grids[0].shape)


def _centres(view: View, gram: Sparse) -> Array:
    """For each coefficient, the mean of the rows that read it, along the axes that vary.

    A row reads some coefficient by at least an even share. One that its rows read by less is left
    out: they lie far from it, perhaps on either side, and their mean may fall between them.
    """
    basis, masses, squares = view.basis, gram @ np.ones(gram.shape[0]), gram.diagonal()
    sizes = abs(gram) @ np.ones(len(masses))  # above k = 1 a row may read a coefficient negatively
    shares = np.divide(squares, sizes, np.zeros(len(masses)), where=masses > 0)
    # Of values at nodes, the corners of its own cell take about all of a row.
    among = min(basis.width, 2**view.dimension) if basis.stencil.nodal else basis.width
    read = np.flatnonzero(shares >= min(1 / among, shares.max()))
    nodes = read if basis.cells is None else basis.cells.nodes[read]
    reach = (basis.declaration.k + 1) // 2  # in cells, of the rows that read a coefficient
    grids, columns = np.meshgrid(*view.mesh.axes, indexing="ij"), []
    for axis in view.along:
        knots, at = view.mesh.axes[axis], np.unravel_index(nodes, view.mesh.shape)[axis]
        centres = knots[at]
        if not view.mesh.periods[axis]:
            moments = (gram @ basis.coefficients_of(grids[axis] - knots[0]))[read]
            means = knots[0] + moments / masses[read]
            centres = means.clip(*(knots.take(at + way, mode="clip") for way in (-reach, reach)))
        columns.append(centres)
    return np.column_stack(columns)
