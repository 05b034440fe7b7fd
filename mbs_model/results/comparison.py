"""Several solvers on one problem, as a table."""

import html
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from mbs_model.results import plots_scores

HEADINGS = "solver", "seconds", "objective", "excess", "iterations", "converged"


@dataclass(frozen=True)
class Row:
    """How one solver did. If it gave no result, its numbers are None and ``reason`` says why.

    Attributes
    ----------
    solver : str
        Its name; or, if its settings are not the defaults, its ``repr``.
    seconds : float or None
        The time of a fit: the pass over the data, the solver's set-up and the solve.
    objective : float or None
        As ``Fit.objective``.
    excess : float or None
        The objective less the best of all rows, relative to that best.
    iterations : int or None
        The solver's own count.
    converged : bool
        As ``Fit.converged``.
    reason : str or None
        Why it cannot take the model, or how it failed.
    """

    solver: str
    seconds: float | None = None
    objective: float | None = None
    excess: float | None = None
    iterations: int | None = None
    converged: bool = False
    reason: str | None = None

    def _cells(self) -> tuple[str, ...]:
        if self.reason is not None:
            return self.solver, self.reason
        numbers = f"{self.seconds:.3g}", f"{self.objective:.10g}", f"{self.excess:.1e}"
        return self.solver, *numbers, str(self.iterations), "yes" if self.converged else "NO"


class Comparison(Sequence[Row]):
    """The result of `compare`: a row for each solver, found by position or by its ``solver``.

    Attributes
    ----------
    lam : float
        The weight of the penalty.
    data_seconds : float
        The part of every row's ``seconds`` that went on the pass over the data.
    """

    def __init__(self, rows: Iterable[Row], lam: float, data_seconds: float) -> None:
        self._rows, self.lam, self.data_seconds = tuple(rows), lam, data_seconds

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Comparison(self._rows[index], self.lam, self.data_seconds)
        if isinstance(index, str):
            return {row.solver: row for row in self._rows}[index]
        return self._rows[index]

    def plot(self, *, ax: Any = None) -> Any:
        """Draw each solver's excess against its time, and return the axes."""
        return plots_scores.plot_comparison(self, ax)

    def _caption(self) -> str:
        return f"lam={self.lam:.4g}; each time includes {self.data_seconds:.2g} s to read the data"

    def __repr__(self) -> str:
        table = [HEADINGS, *(row._cells() for row in self)]
        full = [cells for cells in table if len(cells) == len(HEADINGS)]
        widths = [max(map(len, column)) for column in zip(*full, strict=True)]
        first = max(len(cells[0]) for cells in table)
        lines = [
            "  ".join([name.ljust(first), *map(str.rjust, cells, widths[1:])])
            for name, *cells in table
        ]
        return "\n".join([*lines, f"({self._caption()})"])

    def _repr_html_(self) -> str:
        def line(row: Row) -> str:
            name, *cells = map(html.escape, row._cells())
            span = f' colspan="{len(HEADINGS) - 1}" style="text-align:left"' * (len(cells) == 1)
            return f"<tr><th>{name}</th>{''.join(f'<td{span}>{cell}</td>' for cell in cells)}</tr>"

        head = "".join(f"<th>{heading}</th>" for heading in HEADINGS)
        return (
            f"<table><caption>{self._caption()}</caption><thead><tr>{head}</tr></thead>"
            f"<tbody>{''.join(map(line, self))}</tbody></table>"
        )
