"""One writer for an output folder at a time."""

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from taumpi.errors import UserError
from taumpi.products.writing import writing

HEARTBEAT = 5.0  # seconds


def _busy(folder: Path, owner: Path) -> UserError:
    who = owner.read_text().strip() or "starting"
    return UserError(f"another run ({who}) is writing to {folder}. Wait for it, or choose another --output.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system releases the lock when its holder dies, however that happens."""
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            supported = True
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _busy(folder, folder / ".lock") from None
            supported = False
        owner = f"process {os.getpid()} on {socket.gethostname()}".ljust(100)
        if supported:
            with writing(folder):
                os.pwrite(descriptor, owner.encode(), 0)
            yield
        else:
            with _heartbeat(folder, owner):
                yield
    finally:
        os.close(descriptor)


@contextmanager
def _heartbeat(folder: Path, owner: str) -> Iterator[None]:
    """Where the file system has no locks, a file stands for one as long as its holder keeps touching it."""
    path = folder / ".heartbeat"
    stop = threading.Event()
    if path.exists():
        seen = path.stat().st_mtime_ns
        time.sleep(3 * HEARTBEAT)
        if path.exists() and path.stat().st_mtime_ns != seen:
            raise _busy(folder, path)
        path.unlink(missing_ok=True)
    try:
        with open(path, "x") as file:
            file.write(owner)
    except FileExistsError:
        raise _busy(folder, path) from None

    def beat() -> None:
        while not stop.wait(HEARTBEAT):
            os.utime(path)

    beating = threading.Thread(target=beat, daemon=True)
    beating.start()
    try:
        yield
    finally:
        stop.set()
        beating.join()
        path.unlink(missing_ok=True)
