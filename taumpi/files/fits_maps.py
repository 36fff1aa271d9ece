"""HEALPix binary tables, streamed so that a wide Nside 2048 file never sits in memory whole."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from taumpi.arrays import Array
from taumpi.errors import UserError
from taumpi.files.arrays import first_data, open_fits
from taumpi.files.held import File
from taumpi.files.text import open_binary
from taumpi.sky.harmonics import grid, nside_of

CHUNK = 1 << 16  # pixels read at once: they stay in cache while they are reordered


def checked_nside(npix: int, path: File) -> int:
    nside = nside_of(npix)
    if 12 * nside**2 != npix or nside < 1 or nside & (nside - 1):
        raise UserError(f"{path} has {npix} pixels, which is not a HEALPix map of a power-of-two Nside.")
    return nside


@dataclass(frozen=True)
class MapTable:
    """The layout of a table, from its header."""

    path: File
    header: Any
    offset: int
    row: np.dtype

    @property
    def index_column(self) -> str | None:
        """The column of pixel numbers, in a partial-sky file."""
        first = (self.row.names or ("",))[0]
        explicit = str(self.header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
        return first if explicit or first.upper() == "PIXEL" else None

    @property
    def names(self) -> list[str]:
        return [name for name in self.row.names or () if name != self.index_column]

    def keyword(self, prefix: str, name: str, default: Any = None) -> Any:
        return self.header.get(f"{prefix}{(self.row.names or ()).index(name) + 1}", default)

    def read(self, names: Sequence[str], *, nested: bool) -> Array:
        """Return columns as RING maps (column, pixel). Pixels that a partial-sky file omits are NaN."""
        if any(self.row[name].base.kind not in "fiu" for name in names):
            raise UserError(f"{self.path}: the columns {', '.join(names)} do not all hold numbers.")
        rows, per_row = self.header["NAXIS2"], int(np.prod(self.row[names[0]].shape))
        if self.index_column and "NSIDE" not in self.header:
            raise UserError(f"{self.path} is a partial-sky map with no NSIDE in its header.")
        nside = checked_nside(12 * int(self.header["NSIDE"]) ** 2 if self.index_column else rows * per_row, self.path)
        maps = np.empty((len(names), 12 * nside**2), np.float32 if nside > 256 else float)
        if self.index_column:
            maps.fill(np.nan)
        step, geometry = max(1, CHUNK // per_row), grid(nside)
        with open_binary(self.path) as file:
            file.seek(self.offset)
            for start in range(0, rows, step):
                count = min(step, rows - start)
                data = file.read(count * self.row.itemsize)
                if len(data) < count * self.row.itemsize:
                    raise UserError(
                        f"{self.path} is truncated: it ends at row {start + len(data) // self.row.itemsize} "
                        f"of {rows}. Download it again."
                    )
                chunk = np.frombuffer(data, self.row)
                pixels = self._pixels(chunk, start * per_row, count * per_row, maps.shape[1])
                pixels = geometry.nest2ring(pixels) if nested else pixels
                for values, name in zip(maps, names, strict=True):
                    values[pixels] = chunk[name].astype(maps.dtype).ravel()
        for values, name in zip(maps, names, strict=True):
            scale, zero = self.keyword("TSCAL", name, 1), self.keyword("TZERO", name, 0)
            if (scale, zero) != (1, 0):
                values[:] = values * scale + zero
        return maps

    def _pixels(self, chunk: Array, first: int, count: int, npix: int) -> Array:
        if not self.index_column:
            return np.arange(first, first + count)
        pixels = chunk[self.index_column].astype(np.int64).ravel()
        if pixels.min() < 0 or pixels.max() >= npix:
            raise UserError(f"{self.path} lists pixels that its NSIDE does not have.")
        return pixels


def open_map_table(path: File) -> MapTable:
    with open_fits(path) as hdus:
        hdu = first_data(hdus, path)
        if hdu.header.get("XTENSION") != "BINTABLE":
            raise UserError(f"{path} is not a HEALPix map: its first data are not a binary table.")
        header = hdu.header.copy()
        for key in ("ORDERING", "COORDSYS", "POLCCONV", "BUNIT"):  # some writers put these in the primary header
            if key not in header and key in hdus[0].header:
                header[key] = hdus[0].header[key]
        return MapTable(path, header, hdu.fileinfo()["datLoc"], hdu.columns.dtype.newbyteorder(">"))
