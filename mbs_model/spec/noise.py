"""Models of the noise: how the errors of different rows depend on one another."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

from mbs_model.errors import SpecError
from mbs_model.spec import checks
from mbs_model.spec.value import Formula

Column = str | int
Columns = Column | tuple[Column, ...] | None
AUTO, INDEPENDENT, ROW = "auto", "independent", "row"


class _Dependent(Formula):
    def __repr__(self) -> str:
        given = [(f.name, getattr(self, f.name)) for f in fields(self)]  # type: ignore[arg-type]
        shown = (
            f"{name}=" * (name != "column") + repr(list(value) if type(value) is tuple else value)
            for name, value in given
            if value is not None
        )
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, repr=False)
class AR1(_Dependent):
    """Autoregressive noise: the correlation of two rows is ρ^(distance / step).

    Rows may have gaps, and come in any order. The columns need no term.

    Parameters
    ----------
    column : str or int, or a list of them, optional
        The time or place along which the distance is measured. By default, the columns of the
        model's only smooth. With several, as on a map, it is the straight distance.
    by : str or int, or a list of them, optional
        Each level is a series, independent of the others.
    rho : float, optional
        Strictly between -1 and 1. By default it is estimated, and ``fit.model.noise`` has it.
    step : float or "row", optional
        In the units of the column; dates count in days. By default, the median distance between
        neighbours. With ``"row"``, successive rows are one step apart, whatever their distance.

    Examples
    --------
    >>> AR1("day", by="station")
    AR1('day', by='station')
    """

    column: Any = None
    by: Any = None
    rho: float | None = None
    _: KW_ONLY
    step: float | str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", _columns(self.column))
        object.__setattr__(self, "by", _columns(self.by))
        if set(listed(self.column)) & set(listed(self.by)):
            raise SpecError(f"{self!r} runs along a column that is also in by. Drop it from one.")
        if self.rho is not None:
            object.__setattr__(self, "rho", checks.real(self.rho, "rho"))
            if not abs(self.rho) < 1:
                raise SpecError(f"rho must lie strictly between -1 and 1; got {self.rho}.")
        if isinstance(self.step, str):
            checks.choice(self.step, "step, unless a number,", [ROW])
        elif self.step is not None:
            object.__setattr__(self, "step", checks.real(self.step, "step", 0, strict=True))


@dataclass(frozen=True, repr=False)
class Clusters(_Dependent):
    """Rows of one level may be dependent in any way, and different levels are independent.

    Standard errors are cluster-robust, and folds keep each cluster together.

    Parameters
    ----------
    column : str or int, or a list of them, optional
        The levels. It needs no term. By default, rows that are identical in y and in all the
        columns that the model reads are a cluster.
    """

    column: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "column", _columns(self.column))


Noise = str | AR1 | Clusters


def read_noise(noise: Any) -> Noise:
    if isinstance(noise, AR1 | Clusters) or (
        isinstance(noise, str) and noise in (AUTO, INDEPENDENT)
    ):
        return noise
    raise SpecError(
        f"noise is 'auto', 'independent', AR1(column) or Clusters(column); got {noise!r:.60}."
    )


def listed(columns: Columns) -> tuple[Column, ...]:
    return () if columns is None else columns if isinstance(columns, tuple) else (columns,)


def grouping(noise: Noise) -> tuple[Column, ...]:
    """The columns whose levels are independent of one another."""
    if isinstance(noise, str):
        return ()
    return listed(noise.by if isinstance(noise, AR1) else noise.column)


def _columns(columns: Any) -> Columns:
    """One column as itself, several as a tuple, and none as None."""
    if not isinstance(columns, list | tuple):
        return None if columns is None else checks.column(columns)
    each = tuple(dict.fromkeys(map(checks.column, columns)))
    return each if len(each) > 1 else next(iter(each), None)
