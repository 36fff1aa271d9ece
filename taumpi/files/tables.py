"""Tables of numbers, from text, .npy or FITS."""

import numpy as np

from taumpi.errors import UserError
from taumpi.files import limits
from taumpi.files.arrays import Stored, open_image, open_npy
from taumpi.files.fits_files import Extension, extensions
from taumpi.files.in_memory import File
from taumpi.files.keywords import MISSING
from taumpi.files.text import file_kind
from taumpi.files.text_tables import Table, read_text_table


def _from_array(path: File, stored: Stored) -> Table:
    limits.check_size(path, 8 * stored.size, limits.TABLE_BYTES, "a table")
    if len(stored.shape) not in (1, 2) or not stored.size:
        raise UserError(f"{path} has shape {stored.shape}. Expected a table, or one row that starts at ℓ = 0.")
    return Table(stored.load().reshape(stored.shape[0], -1), stored.names, stored.header)


def _from_fits(extension: Extension) -> Table:
    if extension.kind == "IMAGE":
        return _from_array(extension.path, open_image(extension))
    data = extension.data(limits.TABLE_BYTES, "a table")
    header = extension.header
    places = [place for place, column in enumerate(data) if column.dtype.kind in "fiu"]
    columns = [np.array(data[place], float).ravel() for place in places]
    if len({len(column) for column in columns}) != 1:
        raise UserError(f"{extension.path} is not a table of numbers with columns of one length.")
    for place, column in zip(places, columns, strict=True):
        null = MISSING.parse(header.get(f"TNULL{place + 1}"))
        if null is not None:
            column[column == null] = np.nan
    names = [header.get(f"TTYPE{place + 1}") for place in places]
    units = [header.get(f"TUNIT{place + 1}") for place in places]
    return Table(np.column_stack(columns), names, header, units)


def read_tables(path: File) -> list[Table]:
    """Return a file's table, or one for each extension of a FITS file."""
    kind = file_kind(path)
    if kind == "fits":
        parts = extensions(path)
        if parts[0].header.get("ORDERING") and parts[0].header.get("PIXTYPE").upper() == "HEALPIX":
            raise UserError(f"{path} is a HEALPix map, where a table is expected.")
        limits.check_size(path, sum(part.size for part in parts), limits.TABLE_BYTES, "a table")
        return [_from_fits(part) for part in parts]
    if kind == "hdf5":
        raise UserError(f"{path} is HDF5. A table must be text, .npy or FITS.")
    if kind == "npy":
        return [_from_array(path, open_npy(path))]
    return [read_text_table(path, limits.TABLE_BYTES, "a table", lines=limits.TABLE_LINES)]


def read_table(path: File) -> Table:
    """Return a file's first table."""
    return read_tables(path)[0]
