"""From scikit-learn's conventions for X, cv and flat parameters to the core's."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_random_state
from sklearn.utils.validation import validate_data

from mbs_model._types import Array
from mbs_model.choice.axes import Axis
from mbs_model.data import inputs
from mbs_model.data.columns import Columns
from mbs_model.data.inputs import Labels
from mbs_model.errors import DataError, SpecError
from mbs_model.spec import checks, containers
from mbs_model.spec.mesh import Mesh
from mbs_model.spec.noise import Clusters, Noise, grouping
from mbs_model.spec.numeric import as_array, as_floats


@contextmanager
def as_data_error() -> Iterator[None]:
    """Give scikit-learn's complaints about the data the library's own type."""
    try:
        yield
    except ValueError as error:
        raise DataError(str(error)) from error


def set_aside(noise: Noise, X: Any) -> list[int]:
    """The columns that only the noise reads: those of clusters, and text that names series."""
    if not grouping(noise):
        return []
    table = Columns(X)
    positions = map(table.header.position, grouping(noise))
    return [at for at in positions if isinstance(noise, Clusters) or table.is_categorical(at)]


def read_table(
    estimator: Any, X: Any, reset: bool, aside: Collection[int] = ()
) -> tuple[Array, Labels]:
    """X as floats, with dates in days, after scikit-learn's checks of its shape and names.

    A frame's columns that are set ``aside`` become zeros.
    """
    dates: tuple[bool, ...]
    names, table, dates = None, X, ()
    if inputs.is_frame(X) and len(X.columns) and not inputs.is_dask(X):
        frame = Columns(X)
        names = frame.header.names or ()
        with as_data_error():
            validate_data(estimator, X, reset=reset, skip_check_array=True)
        columns = [
            np.zeros(len(X)) if at in aside else _numbers(frame.raw(at), f"Column {name!r} of X")
            for at, name in enumerate(names)
        ]
        table = np.column_stack([as_floats(column) for column in columns])
        dates = tuple(column.dtype.kind == "M" for column in columns)
    elif isinstance(X, list | tuple) or (isinstance(X, np.ndarray) and X.dtype.kind in "MmOUS"):
        array = _numbers(X, "X")
        table, dates = as_floats(array), (array.dtype.kind == "M",) * array.shape[-1]
    with as_data_error():
        table = check_array(table, dtype=np.float64, estimator=estimator, input_name="X")
        if names is None:
            validate_data(estimator, table, reset=reset, skip_check_array=True)
    names = names if names and len(set(names)) == len(names) else None
    return table, Labels(names, dates or (False,) * table.shape[1])


def _numbers(values: Any, name: str) -> Array:
    try:
        return as_array(values, name)
    except DataError as error:
        entries = np.asarray(containers.to_numpy(values, name), dtype=object)
        try:  # scikit-learn takes numbers written as text, and calls other objects a TypeError
            return entries.astype(float)
        except ValueError:
            if not any(isinstance(entry, str | bytes) for entry in entries.flat):
                raise error from None
        raise DataError(
            f"{name} holds text, and a mesh needs numbers or dates. AdditiveRegressor takes text "
            "and categories as they are; or drop or encode such columns."
        ) from None


def read_folds(cv: Any, x: Array, y: Array, kept: Array, random_state: Any) -> tuple[Any, int]:
    """The ``folds`` and ``seed`` of ``Model.tune``.

    ``kept`` marks the rows of x among the user's own, which are what a splitter's indices count.
    """
    try:
        if checks.is_integer(cv):
            return checks.integer(cv, "cv", 2), int(check_random_state(random_state).randint(2**31))
        places = np.cumsum(kept) - 1
        splits = check_cv(cv).split(x[places], y[places])
        return [[places[part][kept[part]] for part in split] for split in splits], 0
    except (ValueError, IndexError) as error:
        raise SpecError(f"cv and random_state could not split the rows: {error}") from error


def read_axes(x: Array, mesh_size: Any, bounds: Any, periodic: Any) -> list[Axis]:
    """An axis for each column, from arguments that hold one entry for all or one for each."""
    is_nested = checks.is_sequence(bounds) and any(
        entry is None or checks.is_sequence(entry) for entry in bounds
    )
    arguments = zip(
        np.ascontiguousarray(x.T),
        _per_column(mesh_size, "mesh_size", checks.is_sequence(mesh_size), x.shape[1]),
        _per_column(bounds, "bounds", is_nested, x.shape[1]),
        _per_column(periodic, "periodic", checks.is_sequence(periodic), x.shape[1]),
        strict=True,
    )
    return [_axis(*entries) for entries in arguments]


def _per_column(value: Any, name: str, is_many: bool, count: int) -> list[Any]:
    if is_many and len(value) != count:
        raise SpecError(
            f"{name} has {len(value)} entries but X has {count} column(s). "
            "Give one entry for all the columns, or one for each."
        )
    return list(value) if is_many else [value] * count


def _axis(values: Array, size: Any, bounds: Any, periodic: Any) -> Axis:
    size = None if size is None else checks.integer(size, "mesh_size", 2)
    rule = Mesh.regular(2, [bounds], periodic)  # checks both
    ends = None if bounds is None else Mesh.regular(2, [bounds]).axes[0]
    pair = None if ends is None else (float(ends[0]), float(ends[1]))
    return Axis(values, size, pair, pair is not None and rule.periods[0] is not None)
