"""Text tables of numbers, as people save them."""

import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from taumpi.arrays import Matrix
from taumpi.errors import UserError
from taumpi.files.text import read_text

NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|(?<=\.\d|\d\d)([+-]\d{3}))?", re.IGNORECASE | re.ASCII
)
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
INFINITE = {"inf": np.inf, "-inf": -np.inf}
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
COMMENT = re.compile(r"^\s*(#|%|!|//)+")
BRACKETED = re.compile(r"\s*(\[[^\]]*\]|\([^)]*\))")
ELL_NAMES = {"l", "ell", "ℓ", "multipole"}
# Each way to cut a row: the delimiter (None for white space), and whether commas are decimal points.
DIALECTS = (
    (None, False),
    ("\t", False),
    (",", False),
    (";", False),
    ("|", False),
    (";", True),
    ("\t", True),
    (None, True),
    (",", True),
)


@dataclass(frozen=True)
class TextTable:
    values: Matrix  # NaN where a cell is empty
    names: list[str] | None
    notes: str  # the title, comments and header


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip("\"'") for cell in line.split()]
    row = next(
        csv.reader([line.strip().strip("|") if delimiter == "|" else line], delimiter=delimiter, skipinitialspace=True),
        [],
    )
    return [cell.strip() for cell in row]


def _number(cell: str, decimal_comma: bool) -> float | None:
    if decimal_comma and "." not in cell:
        cell = cell.replace(",", ".")
    if match := NUMBER.fullmatch(cell):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return np.nan if cell.lower() in MISSING else INFINITE.get(cell.lower())


def _row(line: str, delimiter: str | None, decimal_comma: bool) -> list[float] | None:
    """Return a line's numbers, or None if it is not a row of numbers."""
    numbers = [_number(cell, decimal_comma) for cell in _cells(line, delimiter)]
    row = [number for number in numbers if number is not None]
    return row if len(row) == len(numbers) and not np.isnan(row).all() else None


def read_table(path: Path) -> TextTable:
    """Read one table, skipping a title, comments, blank lines and a footer. A damaged row is an error."""
    lines = re.sub("[\u2212\u2013]", "-", read_text(path)).replace("\xa0", " ").replace("\0", "").split("\n")
    # A line is a candidate row if it starts as a number does.
    body = {
        n: re.split(r"\s#(?!N/A)", line)[0]
        for n, line in enumerate(lines)
        if re.match(r"""[\s"',;|]*[+-]?[.,]?\d""", line)
    }
    sample = list(body.values())[-50:]
    delimiter, decimal_comma = max(DIALECTS, key=lambda d: sum(_row(line, *d) is not None for line in sample))
    rows = {n: row for n, line in body.items() if (row := _row(line, delimiter, decimal_comma))}
    if not rows:
        raise UserError(f"{path} holds no rows of numbers.")
    width = int(np.bincount([len(row) for row in rows.values()]).argmax())
    first = min(n for n, row in rows.items() if len(row) == width)
    for n, line in body.items():
        is_title = n < first and len(_cells(line, delimiter)) != width
        if not is_title and len(rows.get(n, ())) != width:
            raise UserError(f"{path}, line {n + 1}: expected {width} numbers, and found {line.strip()[:60]!r}.")
    if decimal_comma:
        commas = [cell for n in rows for cell in _cells(body[n], delimiter) if "," in cell]
        if all(THOUSANDS.fullmatch(cell) for cell in commas):
            raise UserError(f"{path}: the comma in {commas[0]} may mark decimals or thousands. Save it with points.")
    values = np.array([row for n, row in rows.items() if n >= first])
    names = _header(lines[:first], delimiter, width)
    keep = ~np.isnan(values).all(axis=0)  # a delimiter at the end of each row makes an empty column
    names = names and [name for name, kept in zip(names, keep, strict=True) if kept]
    return TextTable(values[:, keep], names, "\n".join(lines[:first]))


def _header(lines: list[str], delimiter: str | None, width: int) -> list[str] | None:
    """Return the column names: the last line above the numbers that has one for each column, ℓ among them."""
    for line in reversed(lines):
        bare = COMMENT.sub("", line)
        for cut in (delimiter, None):
            # A unit in brackets belongs to the name before it.
            glued = BRACKETED.sub(lambda match: match[1].replace(" ", ""), bare)
            names = _cells(glued, cut)
            names += [""] * (len(names) == width - 1 and cut is not None)
            if len(names) == width and ELL_NAMES & {plain_name(name) for name in names}:
                return names
    return None


def plain_name(name: str) -> str:
    """Reduce a column's name to lower-case words joined by _, without a unit or a C_ℓ or D_ℓ label."""
    words = re.sub(r"(?<![a-z])[cd]_?\{?\\?(ell|l|ℓ)(?![a-z])", " ", BRACKETED.sub("", name).lower())
    return "_".join(re.findall(r"[^\W_]+", words))
