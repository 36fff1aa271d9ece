"""Opening users' files: gzip, and text in the encodings that editors and spreadsheets write."""

import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager

from taumpi.errors import UserError
from taumpi.files.held import File, HeldArray

NPY = b"\x93NUMPY"
MARKS = [("\ufeff".encode(name + order), name) for name in ("utf-32", "utf-16") for order in ("-le", "-be")]


@contextmanager
def open_binary(path: File) -> Iterator[io.BufferedIOBase]:
    """Open a file, through gzip if it is compressed. A failure to read it is the user's to mend."""
    try:
        if isinstance(path, HeldArray):
            yield io.BytesIO(path.npy)
            return
        with open(path, "rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(3)[:3] == b"\x1f\x8b\x08" else file
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UserError(f"{path} is truncated or damaged: it does not decompress. Download it again.") from None
    except OSError as error:
        raise UserError(f"{path} cannot be read: {error.strerror or error}.") from None


def file_kind(path: File) -> str:
    """Tell "fits", "npy", "text" and "raw" apart by content."""
    with open_binary(path) as file:
        start = file.read(4096)
    if not start:
        raise UserError(f"{path} is empty.")
    if start.startswith((b"SIMPLE", NPY)):
        return "fits" if start.startswith(b"SIMPLE") else "npy"
    return "text" if set(start) <= {9, 10, 13, *range(32, 127)} else "raw"


def read_text(path: File, *, fallback: str = "cp1252") -> str:
    """Return a file's text, with \\n ending each line. `fallback` decodes a file that is not valid Unicode."""
    with open_binary(path) as file:
        data = file.read()
    encoding = next((name for mark, name in MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) / 3:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode(fallback, errors="replace")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
