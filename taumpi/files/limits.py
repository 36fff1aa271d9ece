"""The largest inputs that are read. Each limit is applied before the memory is taken; docs/files.md lists them."""

from taumpi.errors import UserError

CONFIG_BYTES = 1 << 20
CONFIG_DEPTH = 32
TABLE_BYTES = 1 << 25
TABLE_LINES = 200_000
TEXT_MAP_BYTES = 1 << 29
NSIDE = 8192
OBSERVATION_MATRIX_BYTES = 1 << 32
OBSERVATION_MATRIX_NSIDE = 128
FITS_HEADER_BYTES = 1 << 22
PARTS = 1000  # the extensions of a FITS file, or the datasets of an HDF5 one


def check_size(path: object, size: int, limit: int, what: str) -> None:
    """Refuse a file whose `size` in bytes is over the `limit` for `what` it should hold."""
    if size > limit:
        raise UserError(
            f"{path} is too large: unpacked, it is over the limit of {limit / 2**20:,.0f} MiB for {what}. "
            "Is it the right file?"
        )
