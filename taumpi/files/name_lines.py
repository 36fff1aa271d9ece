"""The names of a text table's columns, from the lines above its numbers."""

import csv
import re
from collections.abc import Iterator

from taumpi.arrays import Matrix
from taumpi.files.labels import BRACKETED, ELL_NAMES, SPECTRUM, forms_in, plain_name, spectra_in
from taumpi.files.statements import COMMENT_MARK

DESCRIBED = re.compile(r"^\W*col(?:umn)?\.? ?#?(\d+) ?[=:)-] *(.+)$", re.IGNORECASE | re.MULTILINE)
HEADING = re.compile(r"^\s*(the )?(col(umn)?s?|fields|names)( are)?\s*[:=]", re.IGNORECASE)
# A line above the numbers names the columns if it has an index among its words, or only words such as these.
INDICES = ELL_NAMES | {"pixel", "pix", "ipix", "lmin", "l_min", "leff", "l_eff"}
KNOWN = re.compile(
    rf"((stokes|map|b|bl|b_l|beam|w|wl|w_l)_)?([tiquebp]|{SPECTRUM}|qq|qu|uu|temp(erature)?|pol|polari[sz]ation|hits|n_?obs)"
    r"(_(stokes|map|beam|cov|polari[sz]ation))?"
)
# One name in brackets of any kind, which may hold a unit or a formula in brackets of its own.
ENCLOSED = re.compile(r"\[((?:[^\[\]]|\[[^\]]*\])*)\]|\(((?:[^()]|\([^)]*\))*)\)|\{([^{}]*)\}|<([^<>]*)>")
NUMBERING = re.compile(r"(?<![^\s,;|])(\[\d+\]|\(\d+\)):?\s*")  # as in "[1] ell [2] EE"
KEPT_SPACE = "\0"  # stands for a space inside brackets while a line is cut


def cells_of(line: str, delimiter: str | None) -> list[str]:
    """Cut a line at a delimiter, or at white space if that is None."""
    if delimiter is None:
        return [cell.strip("\"'") for cell in line.split()]
    text = line.strip().strip("|") if delimiter == "|" else line
    row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in row]


def _name_from_description(text: str) -> str:
    """Return a short name for a column that a line such as "Column 3 = its error" describes."""
    spectra = spectra_in(text)
    if len(spectra) > 1:
        return text
    spectrum = "".join(spectra)
    if re.search(r"\b(errors?|sigma|uncertaint\w+)\b", text, re.IGNORECASE):
        is_relative = re.search("fraction|relative|percent|%", text, re.IGNORECASE)
        return "relative_error" if is_relative else f"{spectrum}_sigma".lstrip("_")
    if not forms_in(text) and not re.search(r"beam|window|power|noise", text, re.IGNORECASE):
        edge = re.search(r"\b(small|low|min|first)|\b(larg|high|max|last|upper)", text, re.IGNORECASE)
        if ELL_NAMES & set(plain_name(text).split("_")):
            if not edge:
                return "ell"
            return "lmin" if edge[1] else "lmax"
    if spectrum:
        return spectrum
    return "" if forms_in(text) and "noise" not in text.lower() else text


def _ways_to_cut(line: str, delimiter: str | None, width: int) -> Iterator[list[str]]:
    """Yield the lists of names that a line could be. They need not be set off in the same way as the numbers."""
    line = NUMBERING.sub("", line)
    if not ENCLOSED.sub("", line).strip(" \t,;|"):
        enclosed = ["".join(groups).strip() for groups in ENCLOSED.findall(line)]
        yield enclosed
        if len(enclosed) == 1:  # the whole list is in one pair of brackets
            line = enclosed[0]
    glued = re.sub(r"\s+(\[[^\]]*\]|\((?![^)]*\+)[^)]*\))", r"\1", line)  # a unit belongs to the name before it
    glued = BRACKETED.sub(lambda match: match[0].replace(match[1], match[1].replace(" ", KEPT_SPACE)), glued)
    in_wide_columns = re.sub(r"\s{2,}", "\t", glued.strip())
    cuts = [(glued, cut) for cut in (delimiter or "|", "|", ";", None, ",")] + [(in_wide_columns, "\t")]
    for text, cut in cuts:
        names = [name.replace(KEPT_SPACE, " ").strip(" ,'") for name in cells_of(text, cut)]
        if len(names) == width - 1 and cut == delimiter and cut is not None:
            names.append("")  # for the column that a final delimiter makes
        yield names


def _are_names(words: list[str], values: Matrix) -> bool:
    """Say whether these words name the columns: one is an index, over whole or half numbers, or all are known."""
    plain = [plain_name(word) for word in words]
    indices = [values[:, place] for place, word in enumerate(plain) if word in INDICES]
    return any((2 * column % 1 == 0).all() for column in indices) or all(map(KNOWN.fullmatch, plain))


def take_names(lines: list[str], delimiter: str | None, values: Matrix) -> tuple[list[str], list[str]]:
    """Return the columns' names and descriptions, and remove from `lines` those that give them."""
    width = values.shape[1]
    described = {int(number): text for number, text in DESCRIBED.findall("\n".join(lines))}
    details = [described.get(place + 1, "") for place in range(width)] if described else []
    lines[:] = [line for line in lines if not DESCRIBED.match(line)]
    for number in reversed(range(len(lines))):
        line = HEADING.sub("", COMMENT_MARK.sub("", lines[number]))
        for names in _ways_to_cut(line, delimiter, width):
            if len(names) == width and _are_names(names, values):
                del lines[number]
                return names, details
    return [_name_from_description(text) for text in details], details
