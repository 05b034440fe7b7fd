"""How far the data reach on a map."""

import math
from collections.abc import Sequence

import numpy as np

from mbs_model._types import Array
from mbs_model.results.plots.view import View

# Uniform points leave no hole that reaches this many times the usual distance between rows. That
# distance is known only to a cell, and is overstated where most cells are filled.
NEAR, OVERSTATED = 2.0, 0.4
FAINTEST = 0.12
NEIGHBOUR = 4  # the distance to the fourth nearest row is steadier than that to the nearest


def opacity(view: View, occupied: Array | None, grids: Sequence[Array]) -> Array:
    """At each point of a map: 1 near the training rows, and fading with the distance from them.

    ``occupied`` says which windows of the mesh held any, or which nodes.
    """
    from scipy.spatial import KDTree

    if occupied is None or occupied.all():
        return np.ones(grids[0].shape)
    mesh, is_nodes = view.mesh, len(occupied) == math.prod(view.mesh.shape)
    filled = occupied.reshape(mesh.shape if is_nodes else view.basis.stencil.counts)
    filled = np.asarray(filled.any(axis=tuple(view.rest)))
    filled = filled if view.along[0] < view.along[1] else filled.T
    places, points = [], []
    for axis, at, count, grid in zip(
        view.along, np.nonzero(filled), filled.shape, grids, strict=True
    ):
        # Count in cells: the mesh is as fine as the data, or as the user wants, along each axis.
        knots = np.union1d(mesh.axes[axis], view.span(axis))
        places.append(at + (len(knots) - count) / 2)
        points.append(np.interp(grid, knots, np.arange(len(knots))).ravel())
    boxes = [mesh.shape[a] if mesh.periods[a] else 4 * mesh.shape[a] for a in view.along]
    tree = KDTree(np.column_stack(places) % boxes, boxsize=boxes)
    spacing = np.median(tree.query(tree.data, [min(NEIGHBOUR + 1, tree.n)])[0])
    # The first and the last window of a high degree cover several cells.
    distances = tree.query(np.column_stack(points))[0] - view.basis.declaration.k // 2
    near = NEAR * (max(spacing, 1.0) - OVERSTATED)
    fade = np.interp(distances, [near, 2 * near], [1, FAINTEST])
    return fade.reshape(grids[0].shape)
