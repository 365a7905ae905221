"""Tables and lines of text, for a terminal and for a notebook."""

import html
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

_MOST_ROWS = 60  # in a notebook; of a longer table only the two ends are shown
_ROWS_AT_EACH_END = 10


@dataclass(frozen=True)
class Table:
    """Columns by their titles, with so many decimal digits."""

    columns: Mapping[str, Any]
    digits: int = 4

    def __str__(self) -> str:
        rows = [list(self.columns), *self._rows()]
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.rjust, row, widths)) for row in rows)

    def as_html(self) -> str:
        rows = self._rows()
        if len(rows) > _MOST_ROWS:
            gap = ["…"] * len(self.columns)
            rows = [*rows[:_ROWS_AT_EACH_END], gap, *rows[-_ROWS_AT_EACH_END:]]
        head = _html_row("th", self.columns)
        body = "".join(_html_row("td", row) for row in rows)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def _rows(self) -> list[list[str]]:
        return [list(map(self._cell, row)) for row in zip(*self.columns.values())]

    def _cell(self, value: Any) -> str:
        if isinstance(value, float | np.floating):
            return f"{value + 0.0:.{self.digits}f}"
        return str(value)


Block = Table | str


class Tabulated:
    """Prints as its blocks, and shows as them in a notebook."""

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _notes(self) -> list[str]:
        return []

    def __repr__(self) -> str:
        return "\n".join(map(str, [*self._blocks(), *self._notes()]))

    def _repr_html_(self) -> str:
        parts = (
            block.as_html() if isinstance(block, Table) else f"<p>{html.escape(block)}</p>"
            for block in [*self._blocks(), *self._notes()]
        )
        # The classes keep MathJax from reading dollar signs in users' text as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _html_row(tag: str, cells: Iterable[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(x)}</{tag}>" for x in cells) + "</tr>"


def point_text(k: Any) -> str:
    return "(" + ", ".join(f"{round(x, 4) + 0.0:g}" for x in k) + ")"
