"""Opening users' files: gzip, their kind, and text in the encodings that editors and spreadsheets write."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from taumpi.errors import UserError
from taumpi.files.in_memory import File, InMemoryArray
from taumpi.files.limits import check_size
from taumpi.tracing import FileRead, note_read

KINDS = {b"SIMPLE": "fits", b"\x93NUMPY": "npy", b"\x89HDF": "hdf5"}
FOREIGN = {
    rb"PK\x03\x04": "a zip archive, such as .npz or .xlsx",
    rb"BZh\d1AY": "compressed with bzip2",
    rb"\xfd7zXZ": "compressed with xz",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd",
    rb"\x1f\x8b\x08": "gzipped twice",
    rb"(?s:.{257})ustar": "a tar archive",
    rb"\x80[\x04\x05]\x95...\0\0\0\0\0|\x80[\x02\x03]cnumpy": "a Python pickle",
    rb"MATLAB \d": "a MATLAB file",
    rb"SR\0[\x04\x06]\0\0\0\x0a": "an IDL save file",
    rb"CDF[\x01\x02\x05]": "a netCDF file",
    rb"PAR1": "a Parquet file",
    rb"#ASDF": "an ASDF file",
    rb"\xd0\xcf\x11\xe0": "an Excel workbook",
    rb"%PDF|\x89PNG": "a picture or a PDF",
    rb"(?i:\s*<(!doctype|html|\?xml))": "a web page or XML, as a failed download often is",
    rb"version https://git-lfs": "a Git LFS pointer, which `git lfs pull` replaces by the file",
}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@contextmanager
def open_binary(path: File) -> Iterator[io.BufferedIOBase]:
    """Open a file, through gzip if it is compressed. A failure to read it is the user's to mend."""
    try:
        if isinstance(path, InMemoryArray):
            yield io.BytesIO(path.npy)
            return
        note_read(FileRead(str(path)))
        with open(path, "rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(3)[:3] == b"\x1f\x8b\x08" else file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UserError(f"{path} is truncated or damaged: it does not decompress. Download it again.") from None
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror or error}.") from None


def unpacked_size(path: File, limit: int, what: str) -> int:
    """Return a file's length after gzip, without holding it in memory."""
    with open_binary(path) as file:
        size = file.seek(limit + 1) if isinstance(file, gzip.GzipFile) else file.seek(0, io.SEEK_END)
    check_size(path, size, limit, what)
    return size


def read_bytes(path: File, limit: int, what: str) -> bytes:
    """Return a file's contents after gzip, if they are within the `limit` for `what` it should hold."""
    size = unpacked_size(path, limit, what)
    with open_binary(path) as file:
        return file.read(size)


def _encoding(start: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    sample = start[:200]
    if sample.count(0) > len(sample) / 3:  # ASCII in UTF-16 has a zero in every other byte
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return "utf-8"


def file_kind(path: File) -> str:
    """Tell "fits", "npy", "hdf5", "text" and "raw" apart by content. Other known formats are refused by name."""
    with open_binary(path) as file:
        start = file.read(4096)
    if not start:
        raise UserError(f"{path} is empty: it holds no rows of numbers.")
    for mark, kind in KINDS.items():
        if start.startswith(mark):
            return kind
    for pattern, what in FOREIGN.items():
        if re.match(pattern, start, re.DOTALL):
            raise UserError(f"{path} is {what}. taumpi reads FITS, HDF5, .npy, text and raw floats, plain or gzipped.")
    text = start.decode(_encoding(start), errors="replace")
    has_control_codes = re.search(r"[\0-\x08\x0e-\x19]", text)
    is_mostly_ascii = sum(character.isascii() for character in text) > 0.7 * len(text)
    return "text" if is_mostly_ascii and not has_control_codes and re.search(r"[\d\s]", text) else "raw"


def read_text(path: File, limit: int, what: str, *, fallback: str = "cp1252") -> str:
    """Return a file's text, with \\n ending each line. `fallback` decodes a file that is not valid Unicode."""
    data = read_bytes(path, limit, what)
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError:
        text = data.decode(fallback, errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
