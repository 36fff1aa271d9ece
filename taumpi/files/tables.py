"""Tables of numbers, from text, .npy or FITS."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from taumpi.errors import UserError
from taumpi.files import limits
from taumpi.files.arrays import Stored, open_image, open_npy
from taumpi.files.fits_files import Extension, extensions, refuse_extension_unless_fits
from taumpi.files.in_memory import File
from taumpi.files.keywords import MISSING
from taumpi.files.text import file_kind
from taumpi.files.text_tables import Table, read_text_table

Part = TypeVar("Part")
Read = TypeVar("Read")


class NotATable(UserError):
    """A sound array or extension that holds something else than columns of numbers."""


def _from_array(path: File, stored: Stored) -> Table:
    limits.check_size(path, 8 * stored.size, limits.TABLE_BYTES, "a table")
    if len(stored.shape) not in (1, 2) or not stored.size:
        raise NotATable(f"{path} has shape {stored.shape}. Expected a table, or one row that starts at ℓ = 0.")
    return Table(
        stored.load().reshape(stored.shape[0], -1), stored.names, stored.header, extension=stored.extension_key
    )


def _from_fits(extension: Extension) -> Table:
    if extension.kind == "IMAGE":
        return _from_array(extension.path, open_image(extension))
    data = extension.data(limits.TABLE_BYTES, "a table")
    header = extension.header
    places = [place for place, column in enumerate(data) if column.dtype.kind in "fiu"]
    columns = [np.array(data[place], float).ravel() for place in places]
    if len({len(column) for column in columns}) != 1:
        raise NotATable(f"{extension.path} is not a table of numbers with columns of one length.")
    for place, column in zip(places, columns, strict=True):
        null = MISSING.parse(header.get(f"TNULL{place + 1}"))
        if null is not None:
            column[column == null] = np.nan
    names = [extension.column_name(place) for place in places]
    units = [header.get(f"TUNIT{place + 1}") for place in places]
    return Table(np.column_stack(columns), names, header, units, extension.key)


def read_those_that_fit(read: Callable[[Part], Read], parts: Sequence[Part], misfit: type[UserError]) -> list[Read]:
    """Read a file's parts, passing over any that is a `misfit`. If all are, the first one's fault is the error."""
    tables = []
    faults = []
    for part in parts:
        try:
            tables.append(read(part))
        except misfit as fault:
            faults.append(fault)
    if not tables:
        raise faults[0]
    return tables


def read_tables(path: File, wanted: Sequence[str | int] | None = None) -> list[Table]:
    """Return a file's table. A FITS file has one for each extension, or for each that is `wanted`."""
    kind = file_kind(path)
    refuse_extension_unless_fits(path, kind, wanted)
    if kind == "fits":
        parts = extensions(path, wanted)
        if parts[0].header.get("ORDERING") and parts[0].header.get("PIXTYPE").upper() == "HEALPIX":
            raise UserError(f"{path} is a HEALPix map, where a table is expected.")
        limits.check_size(path, sum(part.size for part in parts), limits.TABLE_BYTES, "a table")
        return read_those_that_fit(_from_fits, parts, NotATable)
    if kind == "hdf5":
        raise UserError(f"{path} is HDF5. A table must be text, .npy or FITS.")
    if kind == "npy":
        return [_from_array(path, open_npy(path))]
    return [read_text_table(path, limits.TABLE_BYTES, "a table", lines=limits.TABLE_LINES)]


def read_table(path: File) -> Table:
    """Return a file's only table."""
    first, *others = read_tables(path)
    if others:
        raise UserError(f"{path} has {1 + len(others)} extensions with tables. Save the one that is wanted by itself.")
    return first
