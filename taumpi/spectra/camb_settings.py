"""The user's own settings of CAMB: which values can be meant, and which files they name.

CAMB's Fortran checks few of them. Given NaN or an absurd number it may end the whole process, or never return.
"""

import math
import os
from collections.abc import Iterator, Mapping
from numbers import Real
from pathlib import Path
from typing import Any

# Each range is far wider than any data allow. It is there to catch a slip of the exponent or of the unit.
RANGES = {
    "H0": (5, 500),
    "ombh2": (1e-3, 1),
    "omch2": (0, 10),
    "omk": (-1, 1),
    "mnu": (0, 100),
    "nnu": (0, 50),
    "num_massive_neutrinos": (0, 10),
    "TCMB": (0.1, 100),
    "YHe": (0, 0.9),
    "ns": (-2, 4),
    "nrun": (-1, 1),
    "nrunrun": (-1, 1),
    "nt": (-5, 5),
    "ntrun": (-1, 1),
    "r": (0, 1e3),
    "pivot_scalar": (1e-6, 100),
    "pivot_tensor": (1e-6, 100),
    "w": (-10, 1),
    "wa": (-10, 10),
    "Alens": (0, 100),
    "lmax": (2, 1e5),
    "lens_potential_accuracy": (0, 100),
    "AccuracyBoost": (0.5, 20),
    "lAccuracyBoost": (0.1, 20),
    "lSampleBoost": (0.1, 1e3),
}
ANY_OTHER = (-1e9, 1e9)


def _numbers_in(value: Any) -> Iterator[Any]:
    if isinstance(value, Mapping):
        value = list(value.values())
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        for item in value:
            yield from _numbers_in(item)
    elif isinstance(value, Real):
        yield value


def impossible_values(camb_settings: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each key whose value CAMB must not be given, with the words that follow the key in a message."""
    for key, value in camb_settings.items():
        low, high = RANGES.get(key, ANY_OTHER)
        for number in _numbers_in(value):
            if isinstance(number, float) and not math.isfinite(number):
                yield key, f"must be a finite number, and is {number}."
            elif not low <= number <= high:
                yield key, f"must lie between {low:g} and {high:g}, and is {number}."


def files_named_in(camb_settings: Mapping[str, Any]) -> dict[str, Path]:
    """Return the files that CAMB's settings name, such as a table of `bbn_predictor`, by key."""
    texts = {key: value for key, value in camb_settings.items() if isinstance(value, str | os.PathLike)}
    return {key: Path(value) for key, value in texts.items() if os.path.isfile(value)}
