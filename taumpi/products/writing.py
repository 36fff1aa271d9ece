"""Writing any file whole or not at all."""

import glob
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from taumpi.errors import UserError
from taumpi.products.file_systems import make_folder


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failure to write, such as a full disk, as the user's to mend."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        raise UserError(f"{path} cannot be written: {cause}. Mend that and run again; finished work is kept.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary name, which becomes `path` only once it is whole and on the disk."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.tmp")
    with writing(path):
        try:
            make_folder(path.parent)
            yield temporary
            with open(temporary, "rb") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_whole(path: Path, content: str | bytes) -> None:
    """Write text as UTF-8, or bytes, whole or not at all."""
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)


def clear_temporaries(path: Path) -> None:
    """Remove what killed writers of `path`, or of a hidden file named after it, have left."""
    for leftover in path.parent.glob(f".*{glob.escape(path.name)}.*.tmp"):
        leftover.unlink(missing_ok=True)
