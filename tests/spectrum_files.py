"""Small tables of spectra, for the tests of the readers."""

import re
import tomllib

import numpy as np

from taumpi.config.files import TableFile
from taumpi.files.spectra import read_measured, read_noise_spectrum

ELL = np.arange(2, 13)
FACTOR = ELL * (ELL + 1) / (2 * np.pi)
CL = {"TT": 900 / FACTOR, "TE": 6 / ELL / FACTOR, "EE": 0.1 / ELL / FACTOR}


def saved(folder, header, *columns):
    np.savetxt(folder / "t.txt", np.column_stack(columns), header=header, encoding="utf-8")
    return folder / "t.txt"


def measured(path, spectra=("EE",), **keys):
    return read_measured(TableFile(path=str(path), **keys), spectra, 12)


def noise(path, **keys):
    return read_noise_spectrum(TableFile(path=str(path), **keys), 12)[2:]


def advised(error):
    """Return the keys of the example in an error, as a user would paste them into the config."""
    example = re.search(r"as in (?:\{ (.*) \}|(.*)\.)$", str(error), re.MULTILINE)
    keys = tomllib.loads(f"file = {{ {example[1] or example[2]} }}")["file"]
    keys.pop("path", None)
    return keys
