"""Which lines of a header state facts, and which are free text.

A line is a statement if it holds nothing but facts and the neutral words that join them, as "D_l in uK^2" and
"ordering = NESTED" do. Any other word could change its sense, as "converted from" or "compare with" does. So no fact is
ever taken from such a line.
"""

import re
from functools import lru_cache
from typing import NamedTuple

from taumpi.files.labels import without_formulas
from taumpi.files.units import without_units

COMMENT_MARK = re.compile(r"^\s*(#|%|!|//)+")
CARD = re.compile(r"\b([A-Za-z][\w-]{0,30}) *[=:] *([^\n]{1,80}?)(?= *[,;]| +/ | +[\w-]+ *[=:]| *$)")
FITS_COMMENT = re.compile(r"^(\s*[A-Z][\w-]{0,7} *= *('[^']*'|[^\s/]+)) +/ .*")
JOINING_WORDS = "a all and are as contain contains for given has here hold holds in is lists nb note of s the this vs"
NAMES_OF_CONTENTS = (
    "ad adiabatic angular auto b cmb column columns covariance cross data e file healpix i l lensed map maps matrix "
    "mean measured mode modes multipole noise parameters pixel pixels plain polarisation polarization power q raw "
    "scalar sky spectra spectrum stokes t table temperature tensor total u unlensed value values"
)
NAMES_OF_FACTS = (
    "convention coordinate coordinates form format frame galactic ghz hz j2000 mhz order ordering ring scheme sr "
    "system thermodynamic unit units"
)
NEUTRAL_WORDS = frozenset(f"{JOINING_WORDS} {NAMES_OF_CONTENTS} {NAMES_OF_FACTS}".split())
PUNCTUATION = re.compile(r"""[\s,;:=()\[\]'"]+|\.(?!\d)|-+(?![\d>])|!$""")


class Lines(NamedTuple):
    """The lines of a header, without their comment marks."""

    statements: tuple[str, ...]
    free_text: tuple[str, ...]


def _other_words(text: str) -> list[str]:
    """Return the words of a text that are not a unit, a formula, the name of a spectrum or a neutral word."""
    words = PUNCTUATION.split(without_formulas(without_units(text)))
    return [word for word in words if word and word not in NEUTRAL_WORDS]


def cards_in(line: str) -> list[tuple[str, str]]:
    """Return each `key = value` or `key: value` in a line."""
    return CARD.findall(line)


def is_statement(line: str) -> bool:
    """Say whether a line gives a form, a unit or a spectrum, and nothing else."""
    return not _other_words(line)


def is_line_of_cards(line: str) -> bool:
    """Say whether a line gives keywords with their values, and nothing else. A value is one word, or a unit."""
    line = FITS_COMMENT.sub(r"\1", line)
    has_plain_values = all(len(_other_words(value)) <= 1 and "=" not in value for _, value in cards_in(line))
    return has_plain_values and not _other_words(CARD.sub(" ", line))


def lines_of(remarks: str) -> list[str]:
    """Return the lines of a header that are not blank, without their comment marks."""
    lines = [COMMENT_MARK.sub("", line).strip() for line in remarks.split("\n")]
    return [line for line in lines if line]


@lru_cache(16)  # a map's hundreds of simulations often have one header
def sort_lines(remarks: str) -> Lines:
    """Part the lines that state a form, a unit or a spectrum from the rest."""
    lines = lines_of(remarks)
    statements = tuple(line for line in lines if is_statement(line))
    return Lines(statements, tuple(line for line in lines if line not in statements))
