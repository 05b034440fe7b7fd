"""The steps from a declaration and the user's arguments to a `Problem`."""

from typing import Any

from mbs_model.assembly.mesh_term import MeshTerm
from mbs_model.assembly.problem import BlockProblem
from mbs_model.assembly.statistics import require_suitable, summarise
from mbs_model.assembly.windowed import WindowQuadratic, WindowRowwise
from mbs_model.data import inputs
from mbs_model.data.rows import Data, Source
from mbs_model.errors import SpecError
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Loss, Squared
from mbs_model.spec.mesh import Mesh


def read(declaration: Declaration, x: Any, y: Any, weights: Any, offset: Any = None) -> Source:
    if not is_partitioned(declaration.loss, x, y, weights, offset):
        data = Data.read(x, y, weights, declaration.dimension, offset)
        data = data.less_offset() if declaration.loss.of_residual else data
        data.summary.require_rows()
        return data
    from mbs_model.data.dask.rows import Partitioned

    return Partitioned.read(x, y, weights, declaration.dimension, offset)


def is_partitioned(loss: Loss, *arguments: Any) -> bool:
    """Whether any argument is a Dask collection. Raises if the loss cannot take one."""
    if not any(map(inputs.is_dask, arguments)):
        return False
    if loss != Squared():
        raise SpecError(
            f"Dask data need the Squared loss, whose statistics add up; got {loss!r}. "
            "Use that, or call .compute() on x and y first."
        )
    return True


def lay_out(declaration: Declaration, data: Source, keep_coefficients: bool = False) -> MeshTerm:
    """Place the mesh. ``keep_coefficients`` makes x begin with the interpolant's own."""
    mesh = declaration.mesh.place(declaration.dimension, data)
    if mesh is not declaration.mesh:
        declaration.check_shape(mesh.shape)
    keep_coefficients |= bool(declaration.constraints)
    if declaration.k == 0 or (keep_coefficients and declaration.kind == "spline"):
        return MeshTerm(declaration, mesh)
    return MeshTerm(declaration, mesh, declaration.mesh == Mesh.at_data() or data.lies_on(mesh))


def pose(term: MeshTerm, data: Source, shift: float | None = None) -> BlockProblem:
    if term.declaration.loss == Squared():
        return WindowQuadratic(term, summarise(data, term), shift)
    assert isinstance(data, Data)
    data.summary.require_rows()
    require_suitable(data, term)
    return WindowRowwise(term, data.whole(), shift, data.checked_offset())
