"""The steps from a declaration and the user's arguments to a `Problem`."""

from typing import Any, Protocol

from mbs_model.discrete import inputs
from mbs_model.discrete.curve import make_space
from mbs_model.discrete.data import Data, Survey
from mbs_model.discrete.inputs import Labels
from mbs_model.discrete.problem import Problem, Quadratic, Rowwise
from mbs_model.discrete.space import Space
from mbs_model.discrete.statistics import Statistics, require_suitable, summarise
from mbs_model.errors import DataError, SpecError
from mbs_model.spec.declaration import Declaration
from mbs_model.spec.loss import Squared
from mbs_model.spec.mesh import Mesh, Sample


class Source(Sample, Protocol):
    """Training rows, in memory or not."""

    @property
    def labels(self) -> Labels: ...
    @property
    def survey(self) -> Survey: ...
    def lies_on(self, mesh: Mesh) -> bool: ...


def read(declaration: Declaration, x: Any, y: Any, weights: Any) -> Source:
    if not any(map(inputs.is_dask, (x, y, weights))):
        data = Data.read(x, y, weights, declaration._dimension)
        data.survey.require_rows()
        return data
    if declaration.loss != Squared():
        raise SpecError(
            f"Dask data need the Squared loss, whose statistics add up; got {declaration.loss!r}. "
            "Use that, or call .compute() on x and y first."
        )
    from mbs_model.discrete.partitioned import Partitioned

    return Partitioned.read(x, y, weights, declaration._dimension)


def lay_out(declaration: Declaration, data: Source, keep_coefficients: bool = False) -> Space:
    """Place the mesh. ``keep_coefficients`` makes x begin with the interpolant's own."""
    mesh = declaration.mesh._place(declaration._dimension, data)
    if mesh is not declaration.mesh:
        declaration._check_shape(mesh.shape)
    keep_coefficients |= bool(declaration.constraints)
    if declaration.k == 0 or (keep_coefficients and declaration._kind == "spline"):
        return make_space(declaration, mesh)
    return make_space(declaration, mesh, declaration.mesh == Mesh.at_data() or data.lies_on(mesh))


def statistics_of(space: Space, data: Any, groups: int = 1) -> Statistics:
    statistics = (summarise if isinstance(data, Data) else type(data).summarise)(
        data, space, groups
    )
    if not statistics.table[..., 0, -1].any():
        raise DataError("There is no row of positive weight. Pass at least one.")
    return statistics


def pose(space: Space, data: Source, shift: float | None = None) -> Problem:
    if space.declaration.loss == Squared():
        return Quadratic(space, statistics_of(space, data), shift)
    assert isinstance(data, Data)
    data.survey.require_rows()
    require_suitable(data, space)
    return Rowwise(space, data.whole(), shift)
