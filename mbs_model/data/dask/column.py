"""Predictions for a Dask frame: an array that the frame can take back as a column."""

from collections.abc import Callable
from typing import Any

import dask.array as da

from mbs_model.data import inputs


class Column(da.Array):
    """``assign`` calls what is callable, and so gets a series that Dask optimises with the frame.

    As a plain array it would be a graph of its own, which repeats any shuffle in another order.
    """

    source: Any
    function: Callable[[Any], Any]

    def __call__(self, frame: Any) -> Any:
        import dask.dataframe as dd
        from dask.dataframe.dask_expr._expr import are_co_aligned

        if not inputs.is_dask(frame):
            return self.compute()
        if are_co_aligned(frame.expr, self.source.expr):
            meta = _as_series(self.source._meta, self.function)
            return self.source.map_partitions(_as_series, self.function, meta=meta)
        return dd.from_dask_array(self[:], index=frame.index)


def _as_series(rows: Any, function: Callable[[Any], Any]) -> Any:
    import pandas as pd

    return pd.Series(function(rows), index=rows.index)
