"""Reports that print as text, and show as tables in a notebook."""

import html
import math
from collections.abc import Sequence
from typing import Any, NamedTuple


class Section(NamedTuple):
    """A table: rows of a name and its cells, under ``columns`` if those have names."""

    columns: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def cells(self) -> list[list[str]]:
        head = [list(self.columns)] if self.columns else []
        return head + [[*map(_text, row)] for row in self.rows]


class Report:
    """A title, tables and notes. Every name in it is shown as it was typed."""

    def __init__(self, title: str, sections: Sequence[Section], notes: Sequence[str]) -> None:
        self._title, self._sections = title, [section for section in sections if section.rows]
        self.notes = list(notes)

    def __repr__(self) -> str:
        parts = [self._title]
        for section in self._sections:
            cells = section.cells()
            widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
            justify = str.rjust if section.columns else str.ljust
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
        for section in self._sections:
            parts.append("<table>")
            for number, row in enumerate(section.cells()):
                kind = "th" if section.columns and not number else "td"
                cells = [tag("th", row[0]), *(tag(kind, cell) for cell in row[1:])]
                parts.append(f"<tr>{''.join(cells)}</tr>")
            parts.append("</table>")
        return "\n".join(["<div>", *parts, *(tag("p", note) for note in self.notes), "</div>"])


def _text(cell: Any) -> str:
    if cell is None or (isinstance(cell, float) and math.isnan(cell)):
        return "-"
    return f"{cell:.4g}" if isinstance(cell, float) else str(cell)
