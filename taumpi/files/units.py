"""Temperature units, and the check that a stated unit gives a believable map."""

import re

from taumpi.errors import UserError

SCALES = {"": 1e6, "m": 1e3, "milli": 1e3, "u": 1.0, "mu": 1.0, "micro": 1.0}
UNIT = re.compile(r"(|m|milli|u|mu|micro)k(?:elvin)?2?(?:cmb|thermodynamic|thermo)?2?")

# The rms, in µK at the analysis resolution, that CMB channels and foreground templates can have.
# Each range excludes a typical map that is out by a factor of 1000.
BELIEVABLE = {
    ("maps", "T"): (0.1, 5e3),
    ("maps", "P"): (2e-3, 100.0),
    ("templates", "T"): (3.0, 1e5),
    ("templates", "P"): (0.05, 3e3),
}


def to_microkelvin(unit: str) -> float | None:
    """Return the factor from `unit` to µK_CMB, or None. A squared unit gives the factor of its root."""
    match = UNIT.fullmatch(re.sub(r"[^a-z2]", "", re.sub("[µμ]", "u", unit).lower()))
    return SCALES[match[1]] if match else None


def challenge(what: str, rms: float, limits: tuple[float, float], remedy: str = "") -> None:
    """Refuse an rms in µK outside `limits`. Exactly zero passes, since it is zero in any unit."""
    if rms and not limits[0] <= rms <= limits[1]:
        raise UserError(
            f"in the unit taken, {what} is {rms:.2g} µK, where {limits[0]:g} to {limits[1]:g} is believable.\n"
            f'Give the right one, as in unit = "K_CMB"{remedy}, or set check_unit = false.'
        )
