"""Tables of numbers in text, as people save them."""

import csv
import re
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from taumpi.arrays import Matrix
from taumpi.errors import UserError
from taumpi.files.headers import Header
from taumpi.files.in_memory import File
from taumpi.files.limits import TABLE_BYTES
from taumpi.files.name_lines import cells_of, take_names
from taumpi.files.text import read_text

NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|(?<=\.\d|\d\d)([+-]\d{3}))?", re.IGNORECASE | re.ASCII
)
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
INFINITE = {"inf": np.inf, "-inf": -np.inf}
THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
STARTS_A_ROW = re.compile(r"""[\s"',;|]*+([+-]?[.,]?\d|-?(nan|inf)\b(?![ \t]*[a-mo-z=:]))(?!\d*:\s*[a-zA-Z])""")
LONG = 100_000  # characters, from which a table is first tried as plain rows
DIALECT_LINES = 50  # the last of a table, on which the dialects are tried
LONGEST_NOTES = 2000  # the lines of a header or a footer that are kept, and the characters of each


class Dialect(NamedTuple):
    """A way to cut a row into numbers."""

    delimiter: str | None  # None for white space
    decimal_comma: bool = False
    text_columns: Collection[int] = ()  # those that hold only remarks


DIALECTS = [
    *(Dialect(delimiter) for delimiter in (None, "\t", ",", ";", "|")),
    *(Dialect(delimiter, decimal_comma=True) for delimiter in (";", "\t", None, ",")),
]


class _Body(NamedTuple):
    """The rows of numbers in a text."""

    values: Matrix
    first_line: int
    delimiter: str | None


@dataclass(frozen=True)
class Table:
    """A table of numbers from a file of any format."""

    values: Matrix  # NaN where a cell is empty
    names: list[str] | None
    header: Header  # without the names
    details: list[str] = field(default_factory=list)  # what else is said of each column: its unit or description
    extension: str = ""  # what picks it from a FITS file, as the config writes that


def _number(cell: str, decimal_comma: bool) -> float | None:
    if decimal_comma and "." not in cell:
        cell = cell.replace(",", ".")
    match = NUMBER.fullmatch(cell)
    if match:
        return float(f"{match[1]}e{match[2] or match[3] or 0}")
    return np.nan if cell.lower() in MISSING else INFINITE.get(cell.lower())


def _row(line: str, dialect: Dialect) -> list[float]:
    """Return a line's numbers, or nothing if it is not a row of numbers."""
    row = []
    for place, cell in enumerate(cells_of(line, dialect.delimiter)):
        number = np.nan if place in dialect.text_columns else _number(cell, dialect.decimal_comma)
        if number is None:
            return []
        row.append(number)
    return [] if np.isnan(row).all() else row


def _with_text_columns(dialect: Dialect, lines: list[str]) -> Dialect:
    rows = [cells_of(line, dialect.delimiter) for line in lines]
    rows = [row for row in rows if len(row) == len(rows[-1])]  # a title may start with a number
    if len(rows) < 2:
        return dialect
    text_columns = []
    for place, column in enumerate(zip(*rows, strict=True)):
        if all(not cell or cell[0].isalpha() for cell in column):
            text_columns.append(place)
    return dialect._replace(text_columns=text_columns)


def _best_dialect(lines: list[str]) -> Dialect:
    """Return the way of cutting `lines` that reads the most numbers."""

    def numbers_read(dialect: Dialect) -> int:
        return sum(int((~np.isnan(_row(line, dialect))).sum()) for line in lines)

    return max((_with_text_columns(dialect, lines) for dialect in DIALECTS), key=numbers_read)


def _plain_rows(lines: list[str]) -> _Body | None:
    """Read a long table at NumPy's speed, if it has nothing below its header but numbers."""
    first = next((number for number, line in enumerate(lines) if STARTS_A_ROW.match(line)), None)
    if first is not None:
        delimiter = "," if "," in lines[first] and "." in lines[first] else None
        with suppress(ValueError):
            return _Body(np.loadtxt(lines[first:], delimiter=delimiter, ndmin=2), first, delimiter)
    return None


def _any_rows(path: File, lines: list[str]) -> _Body:
    """Read the rows of a table in any dialect."""
    candidates = {}  # by line number, without any comment at the end
    for number, line in enumerate(lines):
        if STARTS_A_ROW.match(line):
            candidates[number] = re.split(r"\s#(?!N/A)", line)[0]
    dialect = _best_dialect(list(candidates.values())[-DIALECT_LINES:])
    parsed = {number: _row(line, dialect) for number, line in candidates.items()}
    rows = {number: row for number, row in parsed.items() if row}
    if not rows:
        raise UserError(f"{path} holds no rows of numbers.")
    width = int(np.bincount([len(row) for row in rows.values()]).argmax())  # the commonest
    first = min(number for number, row in rows.items() if len(row) == width)
    for number, line in candidates.items():
        is_title = number < first and len(cells_of(line, dialect.delimiter)) != width
        if not is_title and len(parsed[number]) != width:
            raise UserError(f"{path}, line {number + 1}: expected {width} numbers, and found {line.strip()[:60]!r}.")
    if dialect.decimal_comma:
        cells = [cell for number in rows for cell in cells_of(candidates[number], dialect.delimiter)]
        with_commas = [cell for cell in cells if "," in cell]
        if all(THOUSANDS.fullmatch(cell) for cell in with_commas):
            raise UserError(
                f"{path}: the comma in {with_commas[0]} may mark decimals or thousands. Save it with points."
            )
    return _Body(np.array([row for number, row in rows.items() if number >= first]), first, dialect.delimiter)


def _notes(lines: list[str]) -> list[str]:
    return [line[:LONGEST_NOTES] for line in lines if line.strip()][-LONGEST_NOTES:]


def read_text_table(path: File, limit: int, what: str, *, lines: int | None = None) -> Table:
    """Read one table, skipping a title, comments, blank lines and a footer. A damaged row is an error."""
    text = re.sub("[\u2212\u2013]", "-", read_text(path, limit, what)).replace("\xa0", " ").replace("\0", "")
    most_lines = lines or limit // 32
    if text.count("\n") > most_lines:
        raise UserError(f"{path} is too long: it is over the limit of {most_lines:,} lines for {what}.")
    all_lines = text.split("\n")
    body = _plain_rows(all_lines) if len(text) > LONG else None
    if body is None and len(text) > TABLE_BYTES:
        raise UserError(f"{path} is too large to be read unless all its rows are plain numbers, and they are not.")
    try:
        values, first, delimiter = body or _any_rows(path, all_lines)
        last = next(number for number in reversed(range(len(all_lines))) if STARTS_A_ROW.match(all_lines[number]))
        above = _notes(all_lines[:first])
        below = _notes(all_lines[last + 1 :])
        names, details = take_names(above, delimiter, values)
    except csv.Error:
        raise UserError(f"{path} is not a table: a cell is over {csv.field_size_limit():,} characters long.") from None
    keep = np.flatnonzero(~np.isnan(values).all(axis=0))  # drops remarks, and the column that a final delimiter makes
    if not len(keep):
        raise UserError(f"{path} holds no rows of numbers.")
    names = [names[place] for place in keep] if names else []
    details = [details[place] for place in keep] if details else []
    return Table(values[:, keep], names or None, Header.of_text("\n".join(above + below)), details)
