"""HDF5 products: stamped, checksummed, and written under a temporary name and then renamed.

A product is a tree of dicts. Arrays become datasets, and numbers and text become attributes. Datasets are
contiguous, so the ranks of a node can map one copy of a large one.
"""

import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from importlib import metadata
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from zlib_ng.zlib_ng import crc32  # several times quicker than zlib's, and every command starts by checking its inputs

from taumpi.arrays import Array
from taumpi.errors import UserError, is_system_fault
from taumpi.products import migrations
from taumpi.products.file_systems import exists, seen_afresh
from taumpi.products.writing import replacing
from taumpi.version import __version__

PACKAGES = ("numpy", "scipy", "camb", "classy", "ducc0", "h5py", "emcee", "cobaya", "tensorflow", "tensorflow-cpu")
PIECE = 1 << 17  # bytes that are read at a time for a checksum
MAPPED_BYTES = 1 << 16  # a smaller array is read even where arrays are mapped
Tree = dict[str, Any]


class DamagedProduct(UserError):
    """A file that cannot be read, or whose contents do not match their checksums."""


@cache
def versions() -> dict[str, str]:
    """Return the version of taumpi, and of each installed package that can affect a result."""
    installed = {"taumpi": __version__}
    for package in PACKAGES:
        try:
            installed[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return installed


@contextmanager
def creating(path: Path, tree: Mapping[str, Any]) -> Iterator[h5py.File]:
    """Write `tree` and yield the file, still open."""
    # Through a Python file a full disk is an ordinary OSError, and HDF5 takes no lock.
    with replacing(path) as temporary, open(temporary, "w+b", buffering=0) as raw:
        guarded = _Guarded(raw)
        with h5py.File(guarded, "w", libver=("v110", "v110"), alignment_threshold=1, alignment_interval=64) as file:
            _store(file, {**tree, "format_version": migrations.current_format(), "versions": json.dumps(versions())})
            yield file
        if guarded.error:
            raise guarded.error


class _Guarded:
    """A file that holds back its first write error, because HDF5 can crash while cleaning up after one."""

    def __init__(self, raw: Any) -> None:
        self.raw = raw
        self.error: OSError | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self.raw, name)

    def write(self, data: Any) -> None:
        view = memoryview(data).cast("B")
        try:
            while len(view) and not self.error:
                view = view[self.raw.write(view) :]
        except OSError as error:
            self.error = error

    def truncate(self, size: int) -> None:
        try:
            self.raw.truncate(size)
        except OSError as error:
            self.error = self.error or error


def write_product(path: Path, tree: Mapping[str, Any]) -> None:
    """Store a tree, whole or not at all."""
    with creating(path, tree):
        pass


def checksum(array: Array, start: int = 0) -> int:
    """Return the CRC-32 of an array's bytes, continued from `start`."""
    return crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data, start)


def stored_checksum(path: Path, spans: Iterable[tuple[int, int]]) -> int:
    """Return the checksum of some (offset, bytes) of a file. Read piece by piece, they add nothing to the memory."""
    value = 0
    with reading(path), seen_afresh(path, partial(open, path, "rb", buffering=0)) as file:
        for offset, size in spans:
            for start in range(0, size, PIECE):
                value = crc32(os.pread(file.fileno(), min(PIECE, size - start), offset + start), value)
    return value


def _store(group: h5py.Group, tree: Mapping[str, Any]) -> None:
    for key, value in tree.items():
        if isinstance(value, Mapping):
            _store(group.create_group(key, track_order=True), value)
        elif isinstance(value, np.ndarray):
            value = np.ascontiguousarray(value)
            group.create_dataset(key, data=value).attrs["crc32"] = checksum(value)
        elif isinstance(value, list):
            group.attrs[key] = np.array(value, h5py.string_dtype())
        elif value is not None:
            group.attrs[key] = value


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Report a failure to read a product. Only wrong contents are damage, for which it would be made again."""
    try:
        yield
    except UserError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise UserError(f"{path} cannot be read: {os.strerror(error.errno or 0)}.") from None
    except (OSError, KeyError, RuntimeError, ValueError, TypeError, OverflowError) as error:
        if is_system_fault(error):
            raise UserError(
                f"{path} cannot be read: {os.strerror(error.errno or 0)}.\n"
                "That is a fault of the system and not of the file, which is kept. Mend it or wait, and run again."
            ) from None
        raise DamagedProduct(f"{path} is damaged: it is truncated, or is not a taumpi product.") from None


def is_stored(path: Path, within: Path | None = None) -> bool:
    """Say whether a product has been written, by any rank. `within` is a folder above it that is made beforehand."""
    with reading(path):
        return exists(path, within)


@contextmanager
def opened(path: Path) -> Iterator[h5py.File]:
    """Yield a product, open for reading. A failure to read it becomes a UserError or a DamagedProduct."""
    # Through a Python file HDF5 takes no lock, and does not mind how the same process has opened the file already.
    with reading(path), seen_afresh(path, partial(open, path, "rb")) as raw, h5py.File(raw, "r") as file:
        version = file.attrs["format_version"]
        if version > migrations.current_format():
            raise UserError(f"{path} has format {version}, from a newer taumpi than this one. Upgrade taumpi.")
        yield file


def read_stamp(path: Path) -> Tree:
    """Return the top-level attributes alone."""
    return read_product(path, ())


def restamp(path: Path, changes: Mapping[str, Any]) -> None:
    """Replace a product by itself with some top-level attributes changed."""
    stored = read_product(path, mapped=True)
    with creating(path, stored | dict(changes)) as file:
        file.attrs["versions"] = stored["versions"]


def read_product(path: Path, only: Collection[str] | None = None, *, mapped: bool = False, verify: bool = True) -> Tree:
    """Return the tree, or its attributes and the members in `only`. `mapped` arrays are views of the file."""

    def load_array(dataset: h5py.Dataset) -> Array:
        is_mapped = mapped and dataset.nbytes > MAPPED_BYTES
        offset = dataset.id.get_offset()
        array = np.asarray(np.memmap(path, dataset.dtype, "r", offset, dataset.shape)) if is_mapped else dataset[()]
        if verify and "crc32" in dataset.attrs:
            crc = stored_checksum(path, [(offset, dataset.nbytes)]) if is_mapped else checksum(array)
            if crc != dataset.attrs["crc32"]:
                raise DamagedProduct(f"{path} is damaged: {dataset.name[1:]} does not match its checksum.")
        return array

    def load_group(group: h5py.Group, only: Collection[str] | None = None) -> Tree:
        tree = {}
        for key, value in group.attrs.items():
            tree[key] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
        for key in group:
            if only is None or key in only:
                member = group[key]
                tree[key] = load_group(member) if isinstance(member, h5py.Group) else load_array(member)
        return tree

    with opened(path) as file:
        is_old = file.attrs["format_version"] < migrations.current_format()
        tree = load_group(file, None if is_old else only)  # a migration needs it all
    return migrations.migrated(tree)
