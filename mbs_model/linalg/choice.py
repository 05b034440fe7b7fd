"""The fastest system that suits a lattice."""

from mbs_model._types import Sparse
from mbs_model.basis.chain import Chain
from mbs_model.basis.lattice import Lattice
from mbs_model.linalg.band import WIDEST, Band
from mbs_model.linalg.base import Squares, System
from mbs_model.linalg.normal import Normal
from mbs_model.linalg.saddle import Saddle
from mbs_model.linalg.sweep import Sweep


def lattice_system(lattice: Lattice, cone: Sparse, squares: Squares) -> System:
    if not isinstance(lattice, Chain):
        return Normal(lattice, cone, squares.design, squares.null)
    if lattice.has_state:
        return Sweep(lattice, cone, squares.roots)
    if lattice.is_local or (lattice.bandwidth[0] < min(WIDEST, lattice.size)):
        return Band(lattice, cone, squares)
    return Saddle(lattice, cone, squares.design, squares.null)
