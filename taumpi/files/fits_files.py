"""The extensions of a FITS file. Their headers are walked here, within limits, and astropy parses them."""

import math
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from taumpi.errors import UserError, is_system_fault
from taumpi.files import keywords, limits
from taumpi.files.headers import Cards, Header, bare, cards_of
from taumpi.files.in_memory import File, spelling
from taumpi.files.text import open_binary

BLOCK = 2880  # bytes
CARD = 80
MOST_FIELDS = 999  # of a table, by the standard
LARGEST_DATA = 1 << 38  # forty columns of float64 at the largest Nside
OF_THE_WHOLE_FILE = {*keywords.ORDERING.names, *keywords.FRAME.names, *keywords.CONVENTION.names}


@contextmanager
def _astropy(path: File) -> Iterator[Any]:
    from astropy.io import fits

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # astropy only warns of truncation, and the readers raise
        try:
            yield fits
        except UserError:
            raise
        except (
            OSError,
            ValueError,
            TypeError,
            EOFError,
            LookupError,
            AttributeError,
            AssertionError,
            fits.VerifyError,
        ) as error:
            if is_system_fault(error):
                raise UserError(f"{path} cannot be read: {error.strerror}.") from None
            raise UserError(f"{path} is truncated or is not valid FITS ({error}). Download it again.") from None


@dataclass(frozen=True)
class Extension:
    """A header-data unit that holds data."""

    path: File
    index: int
    raw_header: bytes
    offset: int  # of the data
    size: int
    header: Header  # with the keywords of the rest of the file
    name: str = ""  # its EXTNAME, if no other extension of the file has the same

    @property
    def key(self) -> str:
        """The value of the config's `extension` that picks it."""
        return f'"{self.name}"' if self.name else str(self.index)

    @property
    def kind(self) -> str:
        """Whether it is an "IMAGE", a "BINTABLE" or an ASCII "TABLE"."""
        kind = self.header.get("XTENSION") if self.index else "IMAGE"
        if kind not in ("IMAGE", "BINTABLE", "TABLE"):
            raise UserError(f"{self.path} is not valid FITS, or has an extension of the unknown type {kind!r}.")
        return kind

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of an image. For a table, the number of its rows and their length."""
        return tuple(int(self.header.get(f"NAXIS{n}")) for n in range(int(self.header.get("NAXIS")), 0, -1))

    def columns(self) -> Any:
        """Return astropy's description of a binary table's columns. Their names are in `column_name`, not here."""
        with _astropy(self.path) as fits:
            return _columns(fits, self.raw_header)

    def column_name(self, place: int) -> str:
        """Return the name of one column of a table, which may be empty."""
        return self.header.get(f"TTYPE{place + 1}")

    def column_header(self, place: int) -> Header:
        """Return the header with one column's unit in front."""
        first_number = 0 if self.header.get("TUNIT0") else 1  # TOAST counts these cards from 0
        return self.header.with_first(("TUNIT", self.header.get(f"TUNIT{place + first_number}")))

    def data(self, limit: int, what: str) -> Any:
        """Return an image, or the list of a table's columns."""
        limits.check_size(self.path, self.size, limit, what)
        if self.kind == "IMAGE":
            with _astropy(self.path) as fits, fits.open(self.path, memmap=False) as hdus:
                return hdus[self.index].data
        with open_binary(self.path) as file:
            file.seek(self.offset)
            rows = file.read(self.size)
        if len(rows) < self.size:
            raise UserError(f"{self.path} is truncated: it ends inside a table. Download it again.")
        with _astropy(self.path) as fits:
            table_class = fits.TableHDU if self.kind == "TABLE" else fits.BinTableHDU
            padding = bytes(-self.size % BLOCK)
            data = table_class.fromstring(_with_numbered_columns(fits, self.raw_header) + rows + padding).data
            return [data.field(place) for place in range(len(data.names))]  # a column is converted on first use


def _raw_header(file: Any, path: File) -> bytes:
    """Return the next header, or nothing at the end of the file."""
    blocks = [file.read(BLOCK)]
    if not blocks[0].startswith((b"SIMPLE", b"XTENSION")):
        return b""
    while not any(blocks[-1][start : start + 8].rstrip(b" \0") == b"END" for start in range(0, BLOCK, CARD)):
        if len(blocks[-1]) < BLOCK:
            raise UserError(f"{path} is truncated: it ends inside a header. Download it again.")
        limits.check_size(path, BLOCK * len(blocks), limits.FITS_HEADER_BYTES, "a FITS header")
        blocks.append(file.read(BLOCK))
    return b"".join(blocks)


def _with_numbered_columns(fits: Any, raw: bytes) -> bytes:
    """Return a table's header with a name of its own for each column. FITS does not ask for that, and astropy does."""
    header = fits.Header.fromstring(raw)
    for number in range(1, min(header["TFIELDS"], MOST_FIELDS) + 1):
        header.remove(f"TTYPE{number}", ignore_missing=True, remove_all=True)
        header.append((f"TTYPE{number}", f"COL{number}"))
    return header.tostring().encode("ascii", "replace")


@lru_cache(16)  # a map's hundreds of simulations often have one header
def _columns(fits: Any, raw: bytes) -> Any:
    columns = fits.BinTableHDU.fromstring(_with_numbered_columns(fits, raw)).columns
    columns.dtype  # noqa: B018  (it is parsed on first use)
    return columns


@lru_cache(16)
def _parsed(fits: Any, raw: bytes) -> Header:
    cards = []
    remarks = []
    for card in fits.Header.fromstring(raw.decode("ascii", "replace").replace("\ufffd", "?")).cards:
        card.verify("silentfix+ignore")
        try:
            value = "" if card.value is None or isinstance(card.value, fits.card.Undefined) else card.value
        except fits.VerifyError:
            value = card.image[10:].partition("/")[0]
        if card.keyword in ("COMMENT", ""):
            remarks.append(str(value))
        elif card.keyword != "HISTORY":  # which tells of what the data once were
            unit = next((word for word in ("GHz", "MHz", "THz") if word.lower() in card.comment.lower()), "")
            is_frequency = bare(card.keyword) in keywords.FREQUENCY.names and not isinstance(value, str)
            cards.append((card.keyword, f"{value} {unit}" if is_frequency else value))
    return Header(cards_of(cards), "\n".join(remarks))


def _data_size(header: Header) -> int:
    lengths = [int(header.get(f"NAXIS{axis + 1}")) for axis in range(int(header.get("NAXIS")))]
    if min(lengths, default=0) < 0:
        raise ValueError("an axis has a negative length")
    value_count = math.prod(lengths) if lengths else 0
    bytes_per_value = abs(int(header.get("BITPIX"))) // 8
    return bytes_per_value * (value_count + int(header.get("PCOUNT") or 0))


@lru_cache(16)
def _walk(path: Path, version: object) -> list[Extension]:
    """Return every header-data unit of a file. The `version` is only for the cache."""
    units: list[Extension] = []
    with open_binary(path) as file, _astropy(path) as fits:
        while True:
            raw_header = _raw_header(file, path)
            if not raw_header:
                return units
            header = _parsed(fits, raw_header)
            unit = Extension(path, len(units), raw_header, file.tell(), _data_size(header), header)
            units.append(unit)
            if len(units) > limits.PARTS:
                raise UserError(f"{path} has more than the limit of {limits.PARTS} extensions.")
            limits.check_size(path, unit.size, LARGEST_DATA, "an extension")
            file.seek(unit.offset + BLOCK * math.ceil(unit.size / BLOCK))


def ask_for_extension(path: File, what: str, keys: Sequence[str]) -> UserError:
    """Return the error that asks which of several extensions holds `what` is wanted."""
    return UserError(
        f"{path} has several extensions that could hold {what}: {', '.join(keys)}.\n"
        f"Pick one, as in {{ path = {spelling(path)}, extension = {keys[0]} }}"
    )


def refuse_extension_unless_fits(path: File, kind: str, wanted: Sequence[str | int] | None) -> None:
    """Refuse the key `extension` for a file of another `kind`, in which it could pick nothing."""
    if wanted and kind != "fits":
        instead = " For HDF5 the key is `dataset`." if kind == "hdf5" else ""
        raise UserError(f"{path} is not FITS, so it has no extension {wanted[0]}.{instead}")


def _picked(parts: list[Extension], wanted: Sequence[str | int]) -> list[Extension]:
    """Return the parts that have these names, in any case, or these numbers. The primary's is 0."""
    picked = {}
    for key in wanted:
        matches = [part for part in parts if part.header.get("EXTNAME").upper() == str(key).upper()]
        if isinstance(key, int) or (not matches and re.fullmatch("[0-9]+", key)):
            matches = [part for part in parts if part.index == int(key)]
        if not matches:
            keys = ", ".join(part.key for part in parts)
            raise UserError(f"{parts[0].path} has no extension {key} with data. It has {keys}.")
        picked.update({part.index: part for part in matches})
    return list(picked.values())


def extensions(path: File, wanted: Sequence[str | int] | None = None) -> list[Extension]:
    """Return the parts that hold data, or the `wanted` ones.

    Each inherits from the headers that have no data, as the primary often does.
    """
    assert isinstance(path, Path)
    parts = _walk(path, (path.resolve(), path.stat().st_ctime_ns, path.stat().st_size))
    general = [part.header for part in parts if not part.size]
    inherited: Cards = tuple(card for header in general for card in header.cards if card[0] != "XTENSION")
    elsewhere = tuple(card for part in parts for card in part.header.cards if bare(card[0]) in OF_THE_WHOLE_FILE)
    names = [part.header.get("EXTNAME").upper() for part in parts]
    with_data = []
    for part, name in zip(parts, names, strict=True):
        if part.size:
            remarks = "\n".join(header.remarks for header in [part.header, *general])
            header = Header(part.header.cards + inherited, remarks, elsewhere)
            with_data.append(replace(part, header=header, name=name if names.count(name) == 1 else ""))
    if not with_data:
        raise UserError(f"{path} is truncated, or holds no table or image.")
    if wanted:
        with_data = _picked(with_data, wanted)
    if "True" in (with_data[0].header.get("ZIMAGE"), with_data[0].header.get("ZTABLE")):
        raise UserError(f"{path} is tile-compressed FITS. Unpack it with funpack.")
    return with_data
