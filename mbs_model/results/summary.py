"""Reports that print as text, and show as tables in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

LEAST_P = 1e-16  # a smaller p-value says no more, and may underflow


class Table(NamedTuple):
    """Rows of a name and its cells, under ``columns`` if those have names."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def cells(self) -> list[list[str]]:
        head = [list(self.columns)] if self.columns else []
        return head + [[*map(_text, row)] for row in self.rows]


class Report:
    """A title, tables and notes. Every name in it is shown as it was typed."""

    def __init__(self, title: str, tables: Sequence[Table], notes: Sequence[str]) -> None:
        self._title, self._tables = title, [table for table in tables if table.rows]
        self.notes = list(notes)

    def __repr__(self) -> str:
        parts = [self._title]
        for table in self._tables:
            cells = table.cells()
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            justify = str.rjust if table.columns else str.ljust
            lines = (
                "  ".join([name.ljust(widths[0]), *map(justify, rest, widths[1:])]).rstrip()
                for name, *rest in cells
            )
            parts.append("\n".join(lines))
        return "\n\n".join([*parts, "\n".join(self.notes)]).rstrip()

    def _repr_html_(self) -> str:
        def tag(name: str, text: str) -> str:
            # MathJax would read a pair of dollar signs, however they were escaped.
            return f"<{name}>{html.escape(text).replace('$', '<span>$</span>')}</{name}>"

        parts = [f"<p>{tag('b', self._title)}</p>"]
        for table in self._tables:
            parts.append("<table>")
            for number, row in enumerate(table.cells()):
                kind = "th" if table.columns and not number else "td"
                cells = [tag("th", row[0]), *(tag(kind, cell) for cell in row[1:])]
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "\n".join(["<div>", *parts, *(tag("p", note) for note in self.notes), "</div>"])


class Coefficient(NamedTuple):
    """One row of a summary. ``statistic`` is t, or z where the dispersion is known."""

    estimate: float
    standard_error: float | None = None
    statistic: float | None = None
    p_value: float | None = None


class Smoothness(NamedTuple):
    """One penalised term of a summary."""

    df: float | None
    lam: float


class Summary(Report):
    """The result of ``summary()``. It prints as a table, and shows as one in a notebook.

    Attributes
    ----------
    coefficients : dict
        By name, each coefficient's ``estimate``, ``standard_error``, ``statistic`` and ``p_value``.
    smooths : dict
        By name, each penalised term's ``df`` and ``lam``.
    n : int or None
        The number of rows of positive weight.
    dispersion : float or None
    deviance_explained : float or None
        The share of the best constant's loss that the fit removes; for squared loss, R².
    notes : list of str
    """

    def __init__(
        self,
        title: str,
        fit: Any,
        n: int | None,
        deviance_explained: float | None,
        coefficients: dict[str, Coefficient],
        smooths: dict[str, Smoothness],
        notes: Sequence[str],
        statistic: str = "t",
    ) -> None:
        self.coefficients, self.smooths, self.n = coefficients, smooths, n
        self.dispersion, self.deviance_explained = fit.dispersion, deviance_explained
        state = "converged" if fit.converged else "NOT converged"
        facts = [
            ("n", n),
            ("df", fit.df),
            ("dispersion", self.dispersion),
            (
                "deviance explained",
                None if deviance_explained is None else f"{deviance_explained:.1%}",
            ),
            ("solver", f"{fit.method or fit.solver}, {state}"),
        ]
        tables = [
            Table(
                ("coefficient", "estimate", "std. error", statistic, "p-value"),
                [(name, *row[:3], _p_value(row.p_value)) for name, row in coefficients.items()],
            ),
            Table(("smooth", "df", "λ"), [(name, *row) for name, row in smooths.items()]),
            Table((), [fact for fact in facts if fact[1] is not None]),
        ]
        super().__init__(title, tables, notes)


def explained(loss: float, null_loss: float) -> float | None:
    return 1 - loss / null_loss if null_loss > 0 else None


def _p_value(p: float | None) -> float | str | None:
    return f"<{LEAST_P:g}" if p is not None and p < LEAST_P else p


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)
