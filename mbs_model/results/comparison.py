"""Several solvers on one problem, as a table."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

from mbs_model._extras import require
from mbs_model._types import Array
from mbs_model.results.plots import comparisons

HEADINGS = "solver", "seconds", "objective", "excess", "iterations", "converged"
DETAILS = "solver", "method", "setup_seconds", "solve_seconds", "gap"
COLUMNS = (
    *("solver", "method", "tol", "seconds", "setup_seconds", "solve_seconds", "objective"),
    *("excess", "gap", "iterations", "converged", "reason"),
)
FORMATS = {"objective": ".10g", "excess": ".1e", "gap": ".1e", "iterations": "d"}


class History(NamedTuple):
    """The course of one solve. ``seconds`` counts from the end of the set-up."""

    iterations: Array
    seconds: Array
    excess: Array


@dataclass(frozen=True)
class Row:
    """How one solver did. `Comparison` lists the fields."""

    solver: str
    seconds: float | None = None
    objective: float | None = None
    excess: float | None = None
    iterations: int | None = None
    converged: bool = False
    reason: str | None = None
    _: KW_ONLY
    method: str | None = None
    gap: float | None = None
    setup_seconds: float | None = None
    solve_seconds: float | None = None
    tol: float | None = None
    history: History | None = field(default=None, compare=False, repr=False)
    fit: Any = field(default=None, compare=False, repr=False)

    @property
    def label(self) -> str:
        """The solver, with the method that ran if the name hides it."""
        is_named = self.method is None or self.method == self.solver or "variant" in self.solver
        return self.solver if is_named else f"{self.solver}/{self.method}"

    def cell(self, column: str) -> str:
        value = getattr(self, column)
        if column == "solver":
            return self.label + ("" if self.tol is None else f", tol={self.tol:g}")
        if column == "converged":
            return "yes" if value else "NO"
        if value is None or isinstance(value, str):
            return value or "-"
        return format(value, FORMATS.get(column, ".3g"))


class Comparison(Sequence[Row]):
    """The result of `compare`: a row for each solver, found by position or by its ``solver``.

    If a solver gave no result, the numbers of its row are None and ``reason`` says why.

    ==================================== ===========================================================
    A row has
    ==================================== ===========================================================
    ``solver``                           Its name; if its settings are not the defaults, its repr.
    ``method``                           The algorithm that ran, as ``Fit.method``.
    ``tol``                              The accuracy that was asked of it, if any.
    ``seconds``                          The whole time of a fit.
    ``setup_seconds``, ``solve_seconds`` Its parts: the pass over the data, the solver's set-up and
                                         CVXPY's compile; and the algorithm with its certificate.
    ``excess``                           The objective less the true optimum, relative to that. NaN
                                         if not even ``"auto"`` finds the optimum.
    ``objective``, ``gap``               As in `Fit`.
    ``iterations``, ``converged``        As in `Fit`.
    ``fit``                              The fit itself.
    ``history``                          Arrays ``iterations``, ``seconds`` and ``excess``; None for
                                         CVXPY's engines, which report no iterates.
    ``reason``                           Why it cannot take the model, or how it failed.
    ==================================== ===========================================================

    Attributes
    ----------
    lam : float
        The weight of the penalty.
    data_seconds : float
        The part of every row's ``setup_seconds`` that went on the pass over the data.
    """

    def __init__(self, rows: Iterable[Row], lam: Any, data_seconds: float) -> None:
        self._rows, self.lam, self.data_seconds = tuple(rows), lam, data_seconds

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Comparison(self._rows[index], self.lam, self.data_seconds)
        if isinstance(index, str):
            return {row.solver: row for row in self._rows}[index]
        return self._rows[index]

    def plot(self, kind: str = "times", *, ax: Any = None) -> Any:
        """Draw the comparison, and return the axes.

        Parameters
        ----------
        kind : {"times", "convergence", "precision"}
            Each row's excess against its whole time; the excess of each history as it falls; or
            each solver's time against the excess that it reached, for each ``tol``.
        """
        return comparisons.plot_comparison(self._rows, kind, ax)

    def to_pandas(self) -> Any:
        """The rows as a ``pandas.DataFrame``, without their fits and histories."""
        table = {column: [getattr(row, column) for row in self] for column in COLUMNS}
        numbers = dict.fromkeys(COLUMNS[2:9], float) | {"iterations": "Int64"}
        return require("pandas", "examples").DataFrame(table).astype(numbers)

    def _caption(self) -> str:
        lam = f"{self.lam:.4g}" if isinstance(self.lam, float) else repr(self.lam)
        return f"lam={lam}; each time includes {self.data_seconds:.2g} s to read the data"

    def __repr__(self) -> str:
        solved = [row for row in self if row.reason is None]
        parts = [_text(self, HEADINGS), f"({self._caption()})"]
        return "\n".join(parts + (["", _text(solved, DETAILS)] if solved else []))

    def _repr_html_(self) -> str:
        columns = *HEADINGS, *DETAILS[2:]

        def line(row: Row) -> str:
            name, *cells = map(html.escape, _cells(row, columns))
            span = f' colspan="{len(columns) - 1}" style="text-align:left"' * (len(cells) == 1)
            return f"<tr><th>{name}</th>{''.join(f'<td{span}>{cell}</td>' for cell in cells)}</tr>"

        head = "".join(f"<th>{heading}</th>" for heading in columns)
        return (
            f"<table><caption>{html.escape(self._caption())}</caption><thead><tr>{head}</tr>"
            f"</thead><tbody>{''.join(map(line, self))}</tbody></table>"
        )


def _cells(row: Row, columns: Sequence[str]) -> Sequence[str]:
    return [
        row.cell(column) for column in (columns if row.reason is None else ("solver", "reason"))
    ]


def _text(rows: Iterable[Row], columns: Sequence[str]) -> str:
    table = [columns, *(_cells(row, columns) for row in rows)]
    full = [cells for cells in table if len(cells) == len(columns)]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    first = max(len(cells[0]) for cells in table)
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths[1:])]) for name, *cells in table
    )
