"""What the name of a map's column says that it holds."""

import re

from taumpi.files.headers import bare
from taumpi.files.labels import BRACKETED

ROLES = {
    "T": "(I|T|TEMP|TEMPERATURE|INTENSITY|SIGNAL)(STOKES|MAP)?|(STOKES|MAP)[IT]",
    "Q": "Q(STOKES|POLARI[SZ]ATION|POL|MAP)?|(STOKES|MAP)Q",
    "U": "U(STOKES|POLARI[SZ]ATION|POL|MAP)?|(STOKES|MAP)U",
    "QQ": "QQ(COV)?",
    "QU": "QU(COV)?",
    "UU": "UU(COV)?",
    "hits": "N?HITS?|NOBS|HITS?(MAP|COUNT)",
}
NAMELESS = re.compile(r"(COL(UMN)?|F|FIELD|UNKNOWN)?\d?")  # what libraries call a column that was given no name


def role_of(name: str) -> str | None:
    """Return which of ROLES a column of this name holds, if any."""
    word = bare(BRACKETED.sub("", name))
    for role, pattern in ROLES.items():
        if re.fullmatch(pattern, word):
            return role
    return None


def is_by_number(name: str) -> bool:
    """Say whether the config picks a column by its number, as "no. 2" does."""
    return name.lower().startswith("no. ")


def is_nameless(name: str) -> bool:
    """Say whether a name is empty, or one that a library has made up, such as COL1."""
    return NAMELESS.fullmatch(bare(name)) is not None
