"""One table, as terminal text, HTML, CSV or LaTeX. Text cells stay text in each."""

import csv
import html
import io
import math
from dataclasses import dataclass, field
from typing import Any

from taumpi.report.latex import LONGEST_LABEL, tabular


@dataclass(frozen=True, repr=False)
class Table:
    """Rows of text and numbers. It shows itself as text in a terminal, and as HTML in a notebook."""

    columns: dict[str, str]  # each heading, and the format of its numbers
    rows: list[list[Any]]
    errors: dict[str, str] = field(default_factory=dict)  # the heading of a column's errors, by its own

    def _cells(self) -> list[list[str]]:
        """Return the headings, and then each row, as text."""
        cells = [list(self.columns)]
        for row in self.rows:
            cells.append([_formatted(value, style) for value, style in zip(row, self.columns.values(), strict=True)])
        return cells

    def _is_numeric(self) -> list[bool]:
        return [any(not isinstance(row[place], str) for row in self.rows) for place in range(len(self.columns))]

    def text(self) -> str:
        """Return the table in aligned columns."""
        cells = self._cells()
        layout = []
        for place, is_numeric in enumerate(self._is_numeric()):
            width = max(len(row[place]) for row in cells)
            layout.append(f">{width}" if is_numeric else f"<{width}")
        return "\n".join("  ".join(map(format, row, layout)).rstrip() for row in cells)

    def html(self) -> str:
        """Return the table as an HTML element."""
        classes = [' class="number"' if is_numeric else "" for is_numeric in self._is_numeric()]
        for place in range(len(classes)):
            if any(len(str(row[place])) > LONGEST_LABEL for row in self.rows):
                classes[place] = ' class="prose"'

        def line(row: list[str], tag: str) -> str:
            cells = [f"<{tag}{kind}>{html.escape(cell)}</{tag}>" for kind, cell in zip(classes, row, strict=True)]
            return f"<tr>{''.join(cells)}</tr>\n"

        head, *body = self._cells()
        return "<table>\n" + line(head, "th") + "".join(line(row, "td") for row in body) + "</table>"

    __repr__ = text
    _repr_html_ = html

    def csv(self) -> str:
        """Return the table as CSV, in which numbers have eight figures."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        for row in [list(self.columns), *self.rows]:
            writer.writerow([_csv_cell(value) for value in row])
        return text.getvalue()

    def latex(self) -> str:
        """Return the table as a LaTeX tabular, in which a value and its error share a cell."""
        headings, *rows = self._cells()
        is_number = [[not isinstance(value, str) for value in row] for row in self.rows]
        error_places = {headings.index(value): headings.index(error) for value, error in self.errors.items()}
        return tabular(headings, rows, is_number, error_places)

    def without_empty_columns(self) -> "Table":
        """Return the table without the columns that no row fills."""
        kept = [place for place in range(len(self.columns)) if any(row[place] != "" for row in self.rows)]
        columns = list(self.columns.items())
        return Table(dict(columns[place] for place in kept), [[row[place] for place in kept] for row in self.rows])

    def labelled_mock(self) -> "Table":
        """Return the table with a last column that says "mock"."""
        return Table(self.columns | {"data": ""}, [[*row, "mock"] for row in self.rows], self.errors)


def _formatted(value: Any, style: str) -> str:
    if isinstance(value, str):
        return value
    return "" if math.isnan(value) else format(value, style)


def _csv_cell(value: Any) -> str:
    """Text that a spreadsheet would run as a formula gains a leading apostrophe."""
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + value
    return _formatted(value, ".8g")
