"""Published likelihoods: tables in the form of Cobaya's low-ℓ EE."""

import numpy as np

from taumpi.errors import UserError
from taumpi.files.in_memory import File
from taumpi.files.tables import read_table
from taumpi.likelihoods.table import LMAX, ROWS, Table


def read_published_table(path: File, ell: range = range(2, LMAX + 1)) -> Table:
    """Return the likelihood of a table's multipoles `ell`."""
    values = read_table(path).values
    if values.shape != (ROWS, LMAX - 1):
        raise UserError(
            f"{path} has {values.shape[0]} rows of {values.shape[1]}. A low-ℓ EE table has {ROWS} rows "
            f"of {LMAX - 1}, for ℓ = 2 to {LMAX}."
        )
    if np.isnan(values).any():
        raise UserError(f"{path} has an empty cell in row {np.isnan(values).any(axis=1).argmax() + 1}.")
    return Table(spectra=["EE"], lmin=ell[0], lmax=ell[-1], values=values)
