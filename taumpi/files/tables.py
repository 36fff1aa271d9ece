"""Tables of numbers, as people save them."""

import csv
import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix
from taumpi.errors import UserError
from taumpi.files.arrays import read_named_npy
from taumpi.files.held import File
from taumpi.files.text import NPY, open_binary, read_text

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
DIALECTS = [(cut, False) for cut in (None, "\t", ",", ";", "|")] + [(cut, True) for cut in (";", "\t", None, ",")]


@dataclass(frozen=True)
class TextTable:
    values: Matrix  # NaN where a cell is empty
    names: list[str] | None
    notes: str  # the title, comments and header


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip("\"'") for cell in line.split()]
    text = line.strip().strip("|") if delimiter == "|" else line
    row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _number(cell: str, decimal_comma: bool) -> float | None:
    if decimal_comma and "." not in cell:
        cell = cell.replace(",", ".")
    if match := NUMBER.fullmatch(cell):
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return np.nan if cell.lower() in MISSING else INFINITE.get(cell.lower())


def _row(line: str, delimiter: str | None, decimal_comma: bool, remarks: Collection[int] = ()) -> list[float] | None:
    """Return a line's numbers, or None if it is not a row of numbers. The columns `remarks` hold text."""
    cells = enumerate(_cells(line, delimiter))
    numbers = [np.nan if place in remarks else _number(cell, decimal_comma) for place, cell in cells]
    row = [number for number in numbers if number is not None]
    return row if len(row) == len(numbers) and not np.isnan(row).all() else None


def _dialect(lines: list[str]) -> tuple[str | None, bool, list[int]]:
    """Return the way of cutting `lines` that reads the most of them, and the columns that hold only remarks."""

    def with_remarks(delimiter: str | None, decimal_comma: bool) -> tuple[str | None, bool, list[int]]:
        rows = [_cells(line, delimiter) for line in lines]
        rows = [row for row in rows if len(row) == len(rows[-1])]  # a title may start with a number
        columns = list(zip(*rows, strict=True)) if len(rows) > 1 else []
        is_text = [all(not cell or cell[0].isalpha() for cell in column) for column in columns]
        return delimiter, decimal_comma, [place for place in range(len(columns)) if is_text[place]]

    def numbers_read(dialect: tuple[str | None, bool, list[int]]) -> int:
        return sum(int((~np.isnan(_row(line, *dialect) or [])).sum()) for line in lines)

    return max((with_remarks(*dialect) for dialect in DIALECTS), key=numbers_read)


def _from_array(path: File) -> TextTable:
    """An array of one dimension is one spectrum from ℓ = 0, and C_ℓ unless the config says otherwise."""
    values, names = read_named_npy(path)
    if values.ndim not in (1, 2) or not values.size:
        raise UserError(f"{path} has shape {values.shape}. Expected a table, or one row that starts at ℓ = 0.")
    if values.ndim == 1:
        return TextTable(np.column_stack([np.arange(len(values)), values]), None, "C_ell")
    return TextTable(values, names, "")


def read_table(path: File) -> TextTable:
    """Read one table, skipping a title, comments, blank lines and a footer. A damaged row is an error."""
    with open_binary(path) as file:
        if file.read(len(NPY)) == NPY:
            return _from_array(path)
    lines = re.sub("[\u2212\u2013]", "-", read_text(path)).replace("\xa0", " ").replace("\0", "").split("\n")
    # A line is a candidate row if it starts as a number does.
    body = {
        n: re.split(r"\s#(?!N/A)", line)[0]
        for n, line in enumerate(lines)
        if re.match(r"""[\s"',;|]*[+-]?[.,]?\d""", line)
    }
    delimiter, decimal_comma, remarks = _dialect(list(body.values())[-50:])
    rows = {n: row for n, line in body.items() if (row := _row(line, delimiter, decimal_comma, remarks))}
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
    keep = ~np.isnan(values).all(axis=0)  # drops remarks, and the column that a final delimiter makes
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
