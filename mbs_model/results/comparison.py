"""Several solvers on one problem, as a table."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from itertools import zip_longest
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
SPREAD = "median_seconds", "max_seconds"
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
    lam: Any = field(default=None, hash=False)
    reached: bool | None = None
    median_seconds: float | None = None
    max_seconds: float | None = None
    name: str | None = field(default=None, repr=False)  # the solver's, which others may share
    entry: int = field(default=0, repr=False)  # its place among the solvers, for its colour
    history: History | None = field(default=None, compare=False, repr=False)
    fit: Any = field(default=None, compare=False, repr=False)

    @property
    def label(self) -> str:
        """The solver, with the method that ran if the name hides it."""
        is_named = self.method in (None, self.name, self.solver) or "variant" in self.solver
        return self.solver if is_named else f"{self.solver}/{self.method}"

    def cell(self, column: str) -> str:
        value = getattr(self, column)
        if column == "solver":
            return self.label + ("" if self.tol is None else f", tol={self.tol:g}")
        if column == "lam":
            return _shown(value)
        if isinstance(value, bool):
            return "yes" if value else "NO"
        if value is None or isinstance(value, str):
            return value or "-"
        return format(value, FORMATS.get(column, ".3g"))


class Comparison(Sequence[Row]):
    """The result of `compare`: a row for each solver, ``tol`` and λ, in that order.

    A row is found by position; ``table["admm"]`` is the last row of that solver. If a solver gave
    no result, the numbers of its row are None and ``reason`` says why.

    ==================================== ===========================================================
    A row has
    ==================================== ===========================================================
    ``solver``                           Its name, with the settings that tell it from the default
                                         or from another entry.
    ``method``                           The algorithm that ran, as ``Fit.method``.
    ``lam``                              The weight of the penalty.
    ``tol``, ``reached``                 The accuracy that was asked of it, and whether ``excess``
                                         met that. None without ``tol``.
    ``seconds``                          The whole time of a fit: the least of its runs.
    ``median_seconds``, ``max_seconds``  Under ``repeats``, their median and the greatest.
    ``setup_seconds``, ``solve_seconds`` Its parts: the pass over the data, the solver's set-up and
                                         CVXPY's compile; and the algorithm with its certificate.
    ``excess``                           The objective less the true optimum, relative to that. NaN
                                         if not even ``"auto"`` finds the optimum.
    ``objective``, ``gap``               As in `Fit`.
    ``iterations``, ``converged``        As in `Fit`.
    ``fit``                              The fit itself.
    ``history``                          Arrays ``iterations``, ``seconds`` and ``excess``; None for
                                         CVXPY's engines, which report no iterates.
    ``reason``                           Why it cannot take the model, how it failed, or that it
                                         reached the time limit.
    ==================================== ===========================================================

    Attributes
    ----------
    lam : float
        The weight of the penalty; for a path, a list of them.
    data_seconds : float
        The part of ``setup_seconds`` that went on the pass over the data. On a path it is in the
        row of the largest λ alone.
    """

    def __init__(self, rows: Iterable[Row], lam: Any, data_seconds: float) -> None:
        self._rows, self.lam, self.data_seconds = tuple(rows), lam, data_seconds

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Comparison(self._rows[index], self.lam, self.data_seconds)
        if isinstance(index, str):
            named = {row.name: row for row in self._rows}
            return (named | {row.solver: row for row in self._rows})[index]
        return self._rows[index]

    def plot(self, kind: str = "times", *, against: str = "seconds", ax: Any = None) -> Any:
        """Draw the comparison, and return the axes.

        Parameters
        ----------
        kind : {"times", "convergence", "precision", "path"}
            Each row's excess against its time, hollow for a solver that never converged; the excess
            of each solver's longest run as it falls; each solver's time against the excess that it
            reached, for each ``tol``; or its time at each λ, at the tightest ``tol``.
        against : {"seconds", "iterations"}
            What measures the work.
        """
        return comparisons.plot_comparison(self._rows, kind, against, ax)

    def to_pandas(self) -> Any:
        """The rows as a ``pandas.DataFrame``, without their fits and histories."""
        columns = *COLUMNS, *self._extras()
        table = {column: [getattr(row, column) for row in self] for column in columns}
        numbers = dict.fromkeys(COLUMNS[2:9], float) | {"iterations": "Int64"}
        return require("pandas", "examples").DataFrame(table).astype(numbers)

    def _extras(self) -> list[str]:
        """The columns that only ``lams``, ``tol`` and ``repeats`` fill."""
        optional = "reached", *SPREAD
        filled = [name for name in optional if any(getattr(row, name) is not None for row in self)]
        return ["lam"] * isinstance(self.lam, list) + filled

    def _columns(self) -> tuple[list[str], list[str]]:
        """Those of the summary, and those of the details."""
        extras = self._extras()
        keys = ["solver", *["lam"] * ("lam" in extras)]
        return (
            [*keys, *HEADINGS[1:], *["reached"] * ("reached" in extras)],
            [*keys, *DETAILS[1:], *(name for name in SPREAD if name in extras)],
        )

    def _caption(self) -> str:
        reading = f"includes {self.data_seconds:.2g} s to read the data"
        if isinstance(self.lam, list):
            return f"a path of {len(self.lam)} lams; the time of the largest {reading}"
        return f"lam={_shown(self.lam)}; each time {reading}"

    def __repr__(self) -> str:
        (headings, details), solved = (
            self._columns(),
            [row for row in self if row.objective is not None],
        )
        parts = [_text(self, headings, True), f"({self._caption()})"]
        return "\n".join(parts + (["", _text(solved, details, False)] if solved else []))

    def _repr_html_(self) -> str:
        headings, details = self._columns()
        columns = [*headings, *(name for name in details if name not in (*headings, "method"))]

        def line(row: Row) -> str:
            name, *cells = map(html.escape, _cells(row, columns))
            tags = [f"<td>{cell}</td>" for cell in cells]
            if row.reason is not None:
                span = f'colspan="{max(len(columns) - 1 - len(cells), 1)}" style="text-align:left"'
                tags.append(f"<td {span}>{html.escape(row.reason)}</td>")
            return f"<tr><th>{name}</th>{''.join(tags)}</tr>"

        head = "".join(f"<th>{heading}</th>" for heading in columns)
        return (
            f"<table><caption>{html.escape(self._caption())}</caption><thead><tr>{head}</tr>"
            f"</thead><tbody>{''.join(map(line, self))}</tbody></table>"
        )


def _shown(lam: Any) -> str:
    if isinstance(lam, dict):
        return "{" + ", ".join(f"{name!r}: {own:.4g}" for name, own in lam.items()) + "}"
    return f"{lam:.4g}"


def _cells(row: Row, columns: Sequence[str]) -> list[str]:
    """A row with no result has only those that name it."""
    has_result = row.objective is not None
    return [row.cell(column) for column in columns if has_result or column in ("solver", "lam")]


def _text(rows: Sequence[Row], columns: Sequence[str], with_reasons: bool) -> str:
    table = [list(columns), *(_cells(row, columns) for row in rows)]
    reasons = [None, *(row.reason if with_reasons else None for row in rows)]
    first, *widths = (max(map(len, own)) for own in zip_longest(*table, fillvalue=""))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths), *filter(None, [reason])])
        for (name, *cells), reason in zip(table, reasons, strict=True)
    )
