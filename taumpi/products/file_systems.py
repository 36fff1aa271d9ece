"""What differs on a file system that several nodes share: finding another node's files, and locks.

An NFS client remembers a failed lookup for up to a minute. So a rank that has asked for a file too early may not see it
after another rank has made it, however well the two are synchronised. Two things avoid that. Whether a product exists
is read from its folders' listings, which makes no lookup that fails. And where a lookup has failed all the same, the
folders are opened again, which makes the client compare them with the server's.
"""

import errno
import os
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import psutil

T = TypeVar("T")

LOCAL_FILE_SYSTEMS = ("apfs", "btrfs", "ext3", "ext4", "overlay", "tmpfs", "xfs", "zfs")
LOCKS_OF_ONE_NODE = {"localflock", "nolock", "local_lock=all", "local_lock=posix"}  # options of Lustre and NFS
OF_AN_OUTDATED_CACHE = (errno.ENOENT, errno.ESTALE, errno.EEXIST)


def _mount_of(folder: Path) -> Any:
    resolved = folder.resolve()
    mounts = [mount for mount in psutil.disk_partitions(all=True) if resolved.is_relative_to(mount.mountpoint)]
    mounts.sort(key=lambda mount: len(mount.mountpoint))
    return mounts[-1] if mounts else None


@cache
def is_on_local_disk(folder: Path) -> bool:
    """Say whether a folder is known to be on this machine's own disk, which one kernel caches for every rank."""
    mount = _mount_of(folder)
    return mount is not None and mount.fstype in LOCAL_FILE_SYSTEMS


def has_locks_of_one_node(folder: Path) -> bool:
    """Say whether a folder is mounted so that a lock succeeds, and other nodes do not see it."""
    mount = _mount_of(folder)
    return mount is not None and bool(LOCKS_OF_ONE_NODE & set(mount.opts.split(",")))


def seen_afresh(path: Path, action: Callable[[], T]) -> T:
    """Return `action()`, which opens or makes `path`. If this node's cache may have misled it, try once more."""
    try:
        return action()
    except OSError as error:
        if error.errno not in OF_AN_OUTDATED_CACHE:
            raise
    for folder in reversed(path.absolute().parents):
        with suppress(OSError):
            os.listdir(folder)
    return action()


def exists(path: Path, within: Path | None = None) -> bool:
    """Say whether a file exists now, on whichever node it was made. Any other fault than its absence is raised.

    Below the folder `within`, no name is looked up before its folder lists it.
    """
    try:
        if within is not None:
            folder = within
            for name in path.relative_to(within).parts:
                listed = seen_afresh(folder, partial(os.listdir, folder))
                if name not in listed and _folded(name) not in map(_folded, listed):
                    return False
                folder = folder / name
        seen_afresh(path, partial(os.stat, path))
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def _folded(name: str) -> str:
    """Return a name as a file system that ignores case and the encoding of accents compares it."""
    return unicodedata.normalize("NFC", name).casefold()


def make_folder(folder: Path) -> None:
    """Make a folder and those above it, which another node may be making too."""
    seen_afresh(folder, partial(folder.mkdir, parents=True, exist_ok=True))
