"""HEALPix maps that are held as plain arrays: .npy, text, HDF5, FITS images and raw floats."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from taumpi.arrays import Array
from taumpi.config.files import MapFormat, PixelLayout
from taumpi.errors import UserError
from taumpi.files import keywords, limits
from taumpi.files.arrays import Stored
from taumpi.files.fits_maps import INDEX_NAMES, checked_nside, checked_pixels, nside_for
from taumpi.files.headers import Header, bare
from taumpi.files.in_memory import File
from taumpi.files.labels import BRACKETED
from taumpi.files.text import read_bytes, unpacked_size
from taumpi.files.units import has_unknown_scale, units_of_label
from taumpi.sky.harmonics import grid

MOST_COLUMNS = 16  # of an array that names them
MOST_UNNAMED_COLUMNS = 3


class MapArray:
    """The columns of an array, which may hold them on either axis. One of them may list the pixels' numbers."""

    def __init__(self, path: File, stored: Stored) -> None:
        self.path = path
        self.header = stored.header
        self.title = stored.title
        self.extension_key = stored.extension_key
        self._stored = stored
        shape = (1, *stored.shape) if len(stored.shape) == 1 else stored.shape
        if len(shape) != 2 or not 0 < min(shape) <= (MOST_COLUMNS if stored.names else MOST_UNNAMED_COLUMNS):
            raise UserError(f"{path} has shape {stored.shape}. Expected T, or Q and U, or T, Q and U, by pixel.")
        column_count = min(shape)
        all_names = stored.names or ([stored.short_title] if column_count == 1 else [""] * column_count)
        self._index_place = next((place for place, name in enumerate(all_names) if bare(name) in INDEX_NAMES), None)
        self._places = [place for place in range(len(all_names)) if place != self._index_place]
        self.names = [all_names[place] for place in self._places]
        is_partial_sky = self._index_place is not None and self.header.said(keywords.NSIDE)
        self.nside = checked_nside(path, self.header, None if is_partial_sky else max(shape))
        limits.check_size(path, stored.size, 12 * self.nside**2 * MOST_COLUMNS, "its Nside")

    def header_of(self, place: int) -> Header:
        """Return the header of one column, with any unit that its name has in brackets."""
        brackets = "".join(BRACKETED.findall(self.names[place]))
        if has_unknown_scale(self.names[place]):  # which makes the whole label a unit that is not understood
            return self.header.with_first(("TUNIT", self.names[place]))
        return self.header.with_first(*(("TUNIT", unit) for unit in units_of_label(brackets)))

    def read(self, places: Sequence[int], *, nested: bool) -> Array:
        """Return columns as RING maps (column, pixel). Pixels that a partial-sky file omits are NaN."""
        columns = np.atleast_2d(self._stored.load())
        if len(columns) > columns.shape[1]:
            columns = columns.T
        pixel_count = 12 * self.nside**2
        pixels: slice | Array = slice(None)
        if self._index_place is not None:
            pixels = checked_pixels(self.path, columns[self._index_place], pixel_count)
        maps = np.full((len(places), pixel_count), np.nan)
        for values, place in zip(maps, places, strict=True):
            values[pixels] = columns[self._places[place]]
            if nested:
                values[:] = values[grid(self.nside).ring2nest(np.arange(pixel_count))]
        return maps


def open_raw_map(path: File, layout: PixelLayout) -> Stored:
    """Open a file of headerless floats, whose size must show their type and the number of maps."""
    limit = MOST_UNNAMED_COLUMNS * 8 * 12 * limits.NSIDE**2
    size = unpacked_size(path, limit, "a map")
    dtypes = [np.dtype(name) for name in ([layout.dtype] if layout.dtype else ["<f4", "<f8"])]
    map_counts = (1, 2, 3) if isinstance(layout, MapFormat) else (1,)
    possibilities = []
    for dtype, map_count in product(dtypes, map_counts):
        pixel_count, remainder = divmod(size, dtype.itemsize * map_count)
        if not remainder and nside_for(pixel_count):
            possibilities.append((dtype, (map_count, pixel_count)))
    if not possibilities:
        raise UserError(f"{path} is not FITS or .npy, and its {size} bytes are no whole HEALPix map. Is it truncated?")
    if len(possibilities) > 1:
        raise UserError(f'{path} could hold float32 or float64. Say which, as in dtype = "float32".')
    dtype, shape = possibilities[0]
    return Stored(shape, lambda: np.frombuffer(read_bytes(path, limit, "a map"), dtype).reshape(shape))
