"""The things that a header can say, each with the names and values under which writers say it."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from taumpi.files.units import RAYLEIGH_JEANS, THERMODYNAMIC, Unit, parse_unit

HIGHEST_GHZ = 3000.0


@dataclass(frozen=True)
class Keyword:
    """One fact that a header can state. Its names are in capitals, without punctuation."""

    title: str
    example: str  # how the config says it, and so overrides the header
    parse: Callable[[str], Any]  # gives None for a value that it does not know
    names: tuple[str, ...]
    loose_names: tuple[str, ...] = ()  # these may mean something else, so a value that is not known does no harm
    hint: str | None = None  # words in a remark that speak against the default
    usual: Any = None  # the default, which free text may give as this keyword's value without raising a doubt


def _words(**patterns: str) -> Callable[[str], str | None]:
    """Return a parser that gives the word whose pattern a text matches."""

    def parse(text: str) -> str | None:
        return next((word for word, pattern in patterns.items() if re.fullmatch(pattern, text.lower())), None)

    return parse


def parse_truth(text: str) -> bool | None:
    """Return what a flag says, or None if it is neither true nor false."""
    if re.fullmatch("t|true|y|yes|1|weighted", text.lower()):
        return True
    if re.fullmatch("f|false|n|no|none|0|un.*", text.lower()):
        return False
    return None


def _number(text: str) -> float | None:
    try:
        return float(text.lower().replace("d", "e"))
    except ValueError:
        return None


def _gigahertz(text: str) -> float | None:
    """Return a frequency in GHz. A bare number is in GHz, or in Hz if it is above a million."""
    match = re.fullmatch(r"(.*?) ?([kmgt]?hz)?", text.lower(), re.DOTALL)
    number = _number(match[1]) if match else None
    if not match or not number:
        return None
    unit = match[2] or ("hz" if number > 1e6 else "ghz")
    number *= {"hz": 1e-9, "khz": 1e-6, "mhz": 1e-3, "ghz": 1, "thz": 1e3}[unit]
    return round(number, 6) if 0 < number < HIGHEST_GHZ else None


def _near(word: str, others: str) -> str:
    """Return the pattern of a word within a few words of some others, on either side."""
    return rf"\b({word})\b.{{0,30}}({others})|({others}).{{0,30}}\b({word})\b"


ORDERING = Keyword(
    "ordering",
    'ordering = "ring"',
    _words(ring="ring.*", nested="nest.*"),
    ("ORDERING", "PIXORDER", "HPXORDERING"),
    ("ORDER", "SCHEME", "PIXSCHEME", "PIXELORDERING"),
    hint=r"\bnest(ed)?\b",
    usual="ring",
)
IS_NESTED = Keyword("ordering", ORDERING.example, parse_truth, (), ("NEST", "NESTED", "ISNESTED"))
FRAME = Keyword(
    "frame",
    'coordinates = "galactic"',
    _words(
        galactic=r"g|gal.*",
        ecliptic=r"e|ec(l.*)?|\w*ecliptic",
        equatorial=r"c|q|eq(u.*)?|cel.*|icrs|fk5|j2000|ra[-/ ,]*dec",
    ),
    ("COORDSYS", "SKYCOORD", "COORDSYSTEM", "COORDREF"),
    ("COORD", "COORDS", "COORDINATES", "COORDTYP", "CSYS", "FRAME", "SKYFRAME", "REFFRAME"),
    hint=_near("ecliptic|equatorial|celestial|icrs", "coord|frame")
    + r"|(^|\bin |[,;(#] ?)(ecliptic|equatorial)\b(?! pol)",
    usual="galactic",
)
CONVENTION = Keyword(
    "convention",
    'convention = "iau"',
    _words(cosmo="cosmo.*|healpix.*", iau="iau.*"),
    ("POLCCONV", "POLCONV", "POLCONVENTION", "POLCONVE", "POLARCONV"),
    ("CONVENTION", "CONVENT", "CONV", "POLSYS"),
    hint=_near("iau", r"conv|polari|sign|\bU\b") + r"|(^|[,;(#] ?)iau *([,;)]|$)",
    usual="cosmo",
)
UNIT = Keyword(
    "unit", 'unit = "K_CMB"', parse_unit, ("TUNIT", "BUNIT"), ("UNIT", "UNITS", "MAPUNIT", "MAPUNITS"), usual=Unit(1.0)
)
TEMPERATURE = Keyword(
    "temperature",
    'unit = "K_RJ"',
    _words(thermodynamic=f"({THERMODYNAMIC}).*", rayleigh_jeans=f"({RAYLEIGH_JEANS}).*"),
    ("TEMPTYPE",),
    hint=r"\b(antenna|brightness) temperature|rayleigh.jeans",
    usual="thermodynamic",
)
FREQUENCY = Keyword(
    "frequency",
    "frequency_ghz = 30",
    _gigahertz,
    ("FREQ", "FREQUENCY", "FREQUENC"),
    ("NU", "NUREF", "RESTFRQ", "RESTFREQ"),
)
MISSING = Keyword(
    "unset value",
    "missing = -999",
    _number,
    ("BADDATA", "BADVAL", "BADVALUE", "BLANK", "FILLVALUE", "MISSINGVALUE", "NODATA"),
    ("BAD", "BADPIX", "FILL", "MISSING", "NULL", "NULLVAL", "UNSEEN"),
)
WEIGHTED = Keyword("weighting", "weighted = false", parse_truth, ("WEIGHTED", "ISWEIGHT", "ISWEIGHTED"), usual=False)
NSIDE = Keyword("Nside", "", _number, ("NSIDE",))
