"""One writer for an output folder at a time.

The lock is POSIX's, from fcntl. GPFS honours that on every node, and `flock` only on the node that took it.
"""

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path

from taumpi.errors import UserError
from taumpi.products.file_systems import exists, has_locks_of_one_node, make_folder
from taumpi.products.writing import writing

HEARTBEAT = 5.0  # seconds
OWNER_BYTES = 100

# A POSIX lock belongs to the whole process, so it does not keep out another thread. It also ends as soon as the process
# closes any descriptor of the file, so a second thread must be refused before it opens one.
_held_here: dict[tuple[int, int], object] = {}  # by the folder's device and inode


def _owner() -> str:
    return f"process {os.getpid()} on {socket.gethostname()}"


def _busy(folder: Path, owner: str) -> UserError:
    who = owner.strip() or "starting"
    return UserError(f"another run ({who}) is writing to {folder}. Wait for it, or choose another --output.")


@contextmanager
def _alone_in_this_process(folder: Path) -> Iterator[None]:
    status = folder.stat()
    key = status.st_dev, status.st_ino
    claim = object()
    if _held_here.setdefault(key, claim) is not claim:
        raise _busy(folder, _owner())
    try:
        yield
    finally:
        del _held_here[key]


def _take_lock(folder: Path, descriptor: int) -> bool:
    """Lock the file, and write its owner in it. Return False if the file system has no locks."""
    try:
        fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise _busy(folder, os.pread(descriptor, OWNER_BYTES, 0).decode(errors="replace")) from None
        return False
    with writing(folder):
        os.pwrite(descriptor, _owner().ljust(OWNER_BYTES).encode(), 0)
        os.fsync(descriptor)  # so that another node can name the owner
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The system releases the lock when its holder dies, however that happens."""
    with writing(folder):
        make_folder(folder)
    with _alone_in_this_process(folder):
        with writing(folder):
            descriptor = os.open(folder / ".lock", os.O_RDWR | os.O_CREAT, 0o666)
        try:
            holds_on_every_node = _take_lock(folder, descriptor) and not has_locks_of_one_node(folder)
            with nullcontext() if holds_on_every_node else _heartbeat(folder):
                yield
        finally:
            os.close(descriptor)


def _last_beat(path: Path) -> int | None:
    """Return when the file was last touched. It is opened, since `stat` alone may answer from this node's cache."""
    if not exists(path, within=path.parent):
        return None
    try:
        with open(path, "rb") as file:
            return os.fstat(file.fileno()).st_mtime_ns
    except FileNotFoundError:  # its run has just ended
        return None


@contextmanager
def _heartbeat(folder: Path) -> Iterator[None]:
    """Where no lock holds on every node, a file stands for one as long as its holder keeps touching it."""
    path = folder / ".heartbeat"
    stop = threading.Event()
    seen = _last_beat(path)
    if seen is not None:
        time.sleep(3 * HEARTBEAT)
        if _last_beat(path) not in (None, seen):
            raise _busy(folder, path.read_text())
        path.unlink(missing_ok=True)
    try:
        with open(path, "x") as file:
            file.write(_owner())
    except FileExistsError:
        raise _busy(folder, path.read_text()) from None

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
