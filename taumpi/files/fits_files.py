"""The extensions of a FITS file. Their headers are walked here, within limits, and astropy parses them."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from taumpi.errors import UserError
from taumpi.files import keywords, limits
from taumpi.files.headers import Cards, Header, bare, cards_of
from taumpi.files.in_memory import File
from taumpi.files.text import open_binary

BLOCK = 2880  # bytes
CARD = 80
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
        """Return astropy's description of a table's columns."""
        with _astropy(self.path) as fits:
            return _columns(fits, self.raw_header)

    def column_header(self, place: int) -> Header:
        """Return the header with one column's unit in front."""
        first_number = 0 if self.header.get("TUNIT0") else 1  # TOAST counts these cards from 0
        return self.header.with_first(("TUNIT", self.header.get(f"TUNIT{place + first_number}")))

    def data(self, limit: int, what: str) -> Any:
        """Return an image, or the list of a table's columns."""
        limits.check_size(self.path, self.size, limit, what)
        with _astropy(self.path) as fits, fits.open(self.path, memmap=False) as hdus:
            data = hdus[self.index].data
            if self.kind != "IMAGE":  # a column is converted on first use
                return [data.field(place) for place in range(len(data.names))]
            return data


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


@lru_cache(16)  # a map's hundreds of simulations often have one header
def _columns(fits: Any, raw: bytes) -> Any:
    columns = fits.BinTableHDU.fromstring(raw).columns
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


def extensions(path: File) -> list[Extension]:
    """Return the parts that hold data. Each inherits from the headers that have none, as the primary often does."""
    assert isinstance(path, Path)
    parts = _walk(path, (path.resolve(), path.stat().st_ctime_ns, path.stat().st_size))
    general = [part.header for part in parts if not part.size]
    inherited: Cards = tuple(card for header in general for card in header.cards if card[0] != "XTENSION")
    elsewhere = tuple(card for part in parts for card in part.header.cards if bare(card[0]) in OF_THE_WHOLE_FILE)
    with_data = []
    for part in parts:
        if part.size:
            remarks = "\n".join(header.remarks for header in [part.header, *general])
            with_data.append(replace(part, header=Header(part.header.cards + inherited, remarks, elsewhere)))
    if not with_data:
        raise UserError(f"{path} is truncated, or holds no table or image.")
    if "True" in (with_data[0].header.get("ZIMAGE"), with_data[0].header.get("ZTABLE")):
        raise UserError(f"{path} is tile-compressed FITS. Unpack it with funpack.")
    return with_data
