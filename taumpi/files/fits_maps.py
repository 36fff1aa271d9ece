"""HEALPix binary tables, streamed so that a wide Nside 2048 file never sits in memory whole."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from taumpi.arrays import Array, slices
from taumpi.errors import UserError
from taumpi.files import keywords, limits
from taumpi.files.fits_files import Extension
from taumpi.files.headers import Header, Reading, bare, mark_unset
from taumpi.files.in_memory import File
from taumpi.files.text import open_binary
from taumpi.sky.harmonics import grid

CHUNK = 1 << 16  # pixels read at once: they stay in cache while they are reordered
INDEX_NAMES = ("PIXEL", "PIX", "IPIX", "PIXELS", "HPXPIX", "PIXINDEX")


def nside_for(npix: int) -> int | None:
    """Return the Nside of so many pixels, or None unless it is a power of two."""
    nside = math.isqrt(npix // 12)
    return nside if 12 * nside**2 == npix and nside.bit_count() == 1 else None


def checked_nside(path: File, header: Header, npix: int | None) -> int:
    """Return the Nside of a map of `npix` pixels, or of one that lists its pixels if that is None."""
    card, stated = Reading(path).stated(keywords.NSIDE, header)
    if npix is None and stated is None:
        raise UserError(f"{path} is a partial-sky map with no NSIDE in its header.")
    if stated is not None and not (1 <= stated < 2**30 and stated % 1 == 0 and nside_for(12 * int(stated) ** 2)):
        raise UserError(f"{path} has {card}, which is not a power of two.")
    if stated is not None and npix not in (None, 12 * stated**2):
        is_explicit = header.get("INDXSCHM").upper() == "EXPLICIT"
        explicit = ", and no column of pixel numbers for its INDXSCHM" if is_explicit else ""
        raise UserError(
            f"{path} contradicts itself: its header has {card}, which is {12 * int(stated) ** 2} pixels, and its "
            f"rows hold {npix}{explicit}. Write the file again."
        )
    nside = int(stated) if stated else nside_for(npix or 0)
    if nside is None:
        raise UserError(f"{path} has {npix} pixels, which is not a HEALPix map of a power-of-two Nside.")
    if nside > limits.NSIDE:
        raise UserError(f"{path} is too large: it has Nside {nside}, and the limit is {limits.NSIDE}.")
    return nside


def empty_maps(count: int, nside: int) -> Array:
    """Return room for so many maps. Large ones are float32, to save memory."""
    return np.empty((count, 12 * nside**2), np.float32 if nside > 256 else float)


def checked_pixels(path: File, numbers: Array, npix: int) -> Array:
    """Return a partial-sky file's pixel numbers as integers, if they are all among `npix`."""
    if not 0 <= numbers.min() <= numbers.max() < npix or (numbers.dtype.kind == "f" and (numbers % 1).any()):
        raise UserError(f"{path} lists pixels that its NSIDE does not have.")
    return numbers.astype(np.int64).ravel()


class MapTable:
    """The columns of one extension."""

    def __init__(self, extension: Extension) -> None:
        self.extension = extension
        self.path = extension.path
        self.header = extension.header
        self.title = self.header.get("EXTNAME")
        self.extension_key = extension.key
        self._columns = extension.columns()
        self._row_type = self._columns.dtype.newbyteorder(">")
        self._row_count = extension.shape[0]
        self._all_names = [extension.column_name(place) for place in range(len(self._row_type))]
        bare_names = {bare(name) for name in self._all_names}
        if {"INDEX", "REAL", "IMAG"} <= bare_names:
            raise UserError(f"{self.path} holds harmonic coefficients a_ℓm. Give the map that they make.")
        if "UNIQ" in bare_names:
            raise UserError(f"{self.path} is a multi-order map (NUNIQ). Give it at one Nside.")
        self._pixels_per_row = math.prod(self._row_type[0].shape)
        self._index_field = self._field_of_pixel_numbers()
        self._is_partial_sky = self._index_field is not None
        self._fields = [field for field in range(len(self._all_names)) if field != self._index_field]
        self.names = [self._all_names[field] for field in self._fields]
        pixel_count = None if self._is_partial_sky else self._row_count * self._pixels_per_row
        self.nside = checked_nside(self.path, self.header, pixel_count)

    def _field_of_pixel_numbers(self) -> int | None:
        for field, name in enumerate(self._all_names):
            if bare(name) in INDEX_NAMES:
                return field
        is_explicit = self.header.get("INDXSCHM").upper() == "EXPLICIT"
        if is_explicit and len(self._all_names) > 1 and self._row_type[0].base.kind in "iu":
            return 0
        return None

    def header_of(self, place: int) -> Header:
        """Return the header of one column."""
        return self.extension.column_header(self._fields[place])

    def _chunks(self) -> Iterator[tuple[Array, Array]]:
        """Yield a few rows at a time, with the numbers of their pixels in the file's own ordering."""
        row_bytes = self._row_type.itemsize
        with open_binary(self.path) as file:
            file.seek(self.extension.offset)
            for rows in slices(self._row_count, max(1, CHUNK // self._pixels_per_row)):
                size = (rows.stop - rows.start) * row_bytes
                data = file.read(size)
                if len(data) < size:
                    raise UserError(
                        f"{self.path} is truncated: it ends at row {rows.start + len(data) // row_bytes} "
                        f"of {self._row_count}. Download it again."
                    )
                chunk = np.frombuffer(data, self._row_type)
                if self._is_partial_sky:
                    numbers = chunk[self._columns.names[self._index_field]]
                    yield chunk, checked_pixels(self.path, numbers, 12 * self.nside**2)
                else:
                    yield chunk, np.arange(rows.start * self._pixels_per_row, rows.stop * self._pixels_per_row)

    def read(self, places: Sequence[int], *, nested: bool) -> Array:
        """Return columns as RING maps (column, pixel). Pixels that a partial-sky file omits are NaN."""
        fields = [self._fields[place] for place in places]
        for field in fields:
            holds_numbers = self._columns[field].format.format in "LBIJKED"
            if not holds_numbers or math.prod(self._row_type[field].shape) != self._pixels_per_row:
                name = self._all_names[field]
                raise UserError(f"{self.path}: the column {name} does not hold one number for each pixel.")
        maps = empty_maps(len(fields), self.nside)
        if self._is_partial_sky:
            maps.fill(np.nan)
        healpix = grid(self.nside)
        for chunk, pixels in self._chunks():
            ring_pixels = healpix.nest2ring(pixels) if nested else pixels
            for values, field in zip(maps, fields, strict=True):
                values[ring_pixels] = chunk[self._columns.names[field]].astype(maps.dtype).ravel()
        for values, field in zip(maps, fields, strict=True):
            self._decode(values, field)
        return maps

    def _decode(self, values: Array, field: int) -> None:
        """Apply FITS's own encodings to a column in place: logical values, nulls and scaling."""
        number = field + 1
        null = keywords.MISSING.parse(self.header.get(f"TNULL{number}"))
        scale = keywords.MISSING.parse(self.header.get(f"TSCAL{number}"))
        zero = keywords.MISSING.parse(self.header.get(f"TZERO{number}"))
        if self._columns[field].format.format == "L":
            values[:] = values == ord("T")
        if null is not None:
            mark_unset(values, [null])
        if scale not in (None, 1) or zero:
            values[:] = values * (scale or 1) + (zero or 0)
