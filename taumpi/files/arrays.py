"""Arrays in users' files: .npy, HDF5, text and FITS images. Their shapes are known before they are read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from taumpi.arrays import Array
from taumpi.errors import UserError, is_system_fault
from taumpi.files import limits
from taumpi.files.fits_files import Extension
from taumpi.files.headers import Cards, Header, as_text, bare, cards_of
from taumpi.files.in_memory import File
from taumpi.files.text import open_binary
from taumpi.files.text_tables import read_text_table

NAME_LISTS = ("COLUMNS", "COLNAMES", "NAMES", "FIELDS", "COMPONENTS", "STOKES")  # HDF5 attributes
REMARK_NAMES = ("COMMENT", "COMMENTS", "DESCRIPTION")
MOST_WORDS = 64  # that are taken from an attribute which is a list


@dataclass(frozen=True)
class Stored:
    """An array in a file. Named fields are its last axis."""

    shape: tuple[int, ...]
    load: Callable[[], Array]
    header: Header = field(default_factory=Header)
    names: list[str] | None = None  # of its fields or columns
    title: str = ""  # of an HDF5 dataset
    extension_key: str = ""  # what picks it from a FITS file, as the config writes that

    @property
    def size(self) -> int:
        """The number of values."""
        return math.prod(self.shape)

    @property
    def short_title(self) -> str:
        """An HDF5 dataset's name, without its groups."""
        return self.title.rpartition("/")[2]


def _real(array: Array, path: File) -> Array:
    names = array.dtype.names
    array = np.stack([array[name] for name in names], axis=-1) if names else array
    if array.dtype.kind not in "fiub":
        raise UserError(f"{path} is not an array of real numbers: its type is {array.dtype}.")
    return array if array.dtype == float else array.astype(float)


def _stored(shape: tuple[int, ...], dtype: np.dtype, load: Callable[[], Array], **rest: Any) -> Stored:
    if dtype.names:
        shape = (*shape, len(dtype.names))
        rest["names"] = list(dtype.names)
    return Stored(shape, load, **rest)


@contextmanager
def _npy(path: File) -> Iterator[Any]:
    with open_binary(path) as file:
        try:
            yield file
        except UserError:
            raise
        except (ValueError, TypeError) as error:
            raise UserError(f"{path} is truncated, or is not an array of real numbers ({error}).") from None


def open_npy(path: File) -> Stored:
    """Open a .npy file of real numbers."""

    def load() -> Array:
        with _npy(path) as file:
            return _real(np.lib.format.read_array(file, allow_pickle=False), path)

    with _npy(path) as file:
        is_first_version = np.lib.format.read_magic(file) == (1, 0)
        read = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
        shape, _, dtype = read(file)
        if dtype.itemsize > 16 * len(dtype.names or "1"):
            raise ValueError(f"its type is {dtype}")
    return _stored(shape, dtype, load)


def open_text(path: File, limit: int, what: str) -> Stored:
    """Open a text file of numbers, of at most `limit` bytes."""
    table = read_text_table(path, limit, what)
    return Stored(table.values.shape, lambda: table.values, table.header, table.names)


def open_image(extension: Extension) -> Stored:
    """Open a FITS image."""
    load = partial(extension.data, extension.size, "an image")
    return Stored(extension.shape, lambda: _real(load(), extension.path), extension.header, extension_key=extension.key)


@contextmanager
def _hdf5(path: File) -> Iterator[Any]:
    import h5py

    with open_binary(path) as file:
        try:
            with h5py.File(file, "r") as root:
                yield root
        except (OSError, KeyError, RuntimeError, TypeError) as error:
            if is_system_fault(error):
                raise
            raise UserError(f"{path} is truncated or is not valid HDF5 ({error}). Download it again.") from None


def _attributes(node: Any) -> Cards:
    """Return those of a dataset and of the groups above it. A list becomes words."""
    attributes = [
        (key, " ".join(as_text(item) for item in np.ravel(value)[:MOST_WORDS])) for key, value in node.attrs.items()
    ]
    of_groups_above = _attributes(node.parent) if node.name != "/" else ()
    return cards_of(attributes) + of_groups_above


def _column_names(cards: Cards) -> list[str]:
    """Return the names that a dataset's attributes list, such as "T, Q, U" or "IQU"."""
    listed = next((text for key, text in cards if bare(key) in NAME_LISTS), "")
    words = listed.replace(",", " ").split()
    return list(words[0]) if len(words) == 1 and set(words[0]) <= set("TIQU") else words


def open_hdf5(path: File, dataset: str | None = None) -> list[Stored]:
    """Return every dataset that is an array, or the one that is named."""
    arrays: list[Stored] = []

    def load(name: str) -> Array:
        with _hdf5(path) as root:
            return _real(root[name][()], path)

    def visit(name: str, node: Any) -> None:
        if name.count("/") > limits.CONFIG_DEPTH or len(arrays) > limits.PARTS:
            raise UserError(f"{path} is over the limit of {limits.PARTS} datasets, {limits.CONFIG_DEPTH} groups deep.")
        if getattr(node, "shape", None) and (node.dtype.names or node.dtype.kind in "fiub"):
            cards = _attributes(node)
            remarks = "\n".join(text for key, text in cards if bare(key) in REMARK_NAMES)
            names = _column_names(cards)
            described = {"header": Header(cards, remarks), "names": names if len(names) in node.shape else None}
            arrays.append(_stored(node.shape, node.dtype, partial(load, name), title=name, **described))

    with _hdf5(path) as root:
        root.visititems(visit)
    chosen = [stored for stored in arrays if dataset is None or stored.title == dataset.strip("/")]
    if not chosen:
        has = ", ".join(stored.title for stored in arrays) or "none"
        raise UserError(f"{path} is HDF5, and has no array {dataset or 'of numbers'}. It has: {has}.")
    return chosen


def only_dataset(path: File, candidates: list[Stored]) -> Stored:
    """Return the one candidate. If there are several, the user must pick one."""
    if len(candidates) > 1:
        titles = [stored.title for stored in candidates]
        raise UserError(f'{path} has the HDF5 datasets {", ".join(titles)}. Pick one, as in dataset = "{titles[0]}".')
    return candidates[0]
