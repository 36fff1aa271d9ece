"""One table, as terminal text, HTML, CSV or LaTeX. Text cells stay text in each."""

import csv
import html
import io
import math
from dataclasses import dataclass
from typing import Any

LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "*": "{*}",
    "τ": r"$\tau$",
    "ℓ": r"$\ell$",
    "σ": r"$\sigma$",
    "χ": r"$\chi$",
    "α": r"$\alpha$",
    "β": r"$\beta$",
    "µ": r"$\mu$",
    "²": "$^2$",
    "±": r"$\pm$",
    "×": r"$\times$",
    "−": "$-$",
}


@dataclass(frozen=True, repr=False)
class Table:
    columns: dict[str, str]  # each heading, and the format of its numbers
    rows: list[list[Any]]

    def _cells(self) -> list[list[str]]:
        return [
            list(self.columns),
            *([_formatted(*cell) for cell in zip(row, self.columns.values(), strict=True)] for row in self.rows),
        ]

    def _is_numeric(self) -> list[bool]:
        return [any(not isinstance(row[place], str) for row in self.rows) for place in range(len(self.columns))]

    def text(self) -> str:
        cells = self._cells()
        layout = [
            (">" if numeric else "<") + str(max(map(len, column)))
            for numeric, column in zip(self._is_numeric(), zip(*cells, strict=True), strict=True)
        ]
        return "\n".join("  ".join(map(format, row, layout)).rstrip() for row in cells)

    def html(self) -> str:
        classes = [' class="number"' * numeric for numeric in self._is_numeric()]
        lines = [
            "".join(f"<{tag}{kind}>{html.escape(cell)}</{tag}>" for kind, cell in zip(classes, row, strict=True))
            for tag, row in zip(["th", *["td"] * len(self.rows)], self._cells(), strict=True)
        ]
        return "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in lines) + "</table>"

    __repr__, _repr_html_ = text, html

    def csv(self) -> str:
        """Numbers keep their precision. Text that a spreadsheet would run as a formula gains a leading apostrophe."""
        text = io.StringIO()
        for row in [list(self.columns), *self.rows]:
            csv.writer(text, lineterminator="\n").writerow(
                ("'" * cell.lstrip().startswith(("=", "+", "-", "@")) + cell)
                if isinstance(cell, str)
                else _formatted(cell, ".8g")
                for cell in row
            )
        return text.getvalue()

    def latex(self) -> str:
        head, *body = (
            " & ".join("".join(LATEX.get(char, char) for char in cell) for cell in row) + r" \\"
            for row in self._cells()
        )
        layout = "".join("r" if numeric else "l" for numeric in self._is_numeric())
        return "\n".join(
            [rf"\begin{{tabular}}{{{layout}}}", r"\hline", head, r"\hline", *body, r"\hline", r"\end{tabular}", ""]
        )

    def labelled_mock(self) -> "Table":
        return Table(self.columns | {"data": ""}, [[*row, "mock"] for row in self.rows])


def _formatted(value: Any, style: str) -> str:
    return value if isinstance(value, str) else "" if math.isnan(value) else format(value, style)
