"""A config written in Python, brought to the types that TOML has, with its arrays held as files."""

import re
from collections.abc import Mapping
from os import PathLike, fspath
from typing import Any

import numpy as np

from taumpi.errors import UserError
from taumpi.files.in_memory import InMemoryArray, InMemoryArrays

NO_FILES = re.compile(r"(variants\..+?\.)?(theory|validation|mcmc)\b")  # here an array is a list of numbers


def as_toml(value: Any, key: str = "") -> Any:
    """Return a copy, so that later changes to the caller's objects change nothing. None stands for an absent key."""
    if isinstance(value, Mapping):
        kept = {str(name): item for name, item in value.items() if item is not None or NO_FILES.match(key)}
        return {name: as_toml(item, f"{key}.{name}".lstrip(".")) for name, item in kept.items()}
    if isinstance(value, PathLike):
        return fspath(value)
    if hasattr(value, "tocsr"):  # a sparse matrix
        return InMemoryArray(value)
    is_list = isinstance(value, list | tuple | range)
    members = value if is_list and value else [value]
    if any(hasattr(member, "unit") for member in members):
        raise UserError(f"{key} carries a unit of its own. Give its .value, and the unit as the config's `unit`.")
    if not NO_FILES.match(key) and all(_holds_numbers(member) for member in members):
        return _as_files(value, key)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if not is_list:
        return value
    items = [as_toml(item, key) for item in value]
    return InMemoryArrays(items) if items and all(isinstance(item, InMemoryArray) for item in items) else items


def _as_files(arrays: Any, key: str) -> InMemoryArray | InMemoryArrays:
    """Return an array, or a list of them, as one file. With more than two dimensions it is a stack of files."""
    is_list = not isinstance(arrays, np.ndarray)
    dimensions = np.ndim(arrays[0]) + 1 if is_list else arrays.ndim
    if dimensions > 2:
        return InMemoryArrays(InMemoryArray(array) for array in arrays)
    if not is_list:
        return InMemoryArray(arrays)
    if len({array.shape for array in arrays}) > 1:
        raise UserError(f"{key} lists arrays of different shapes.")
    return InMemoryArray(np.ma.stack(arrays))


def _holds_numbers(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim > 0 and value.dtype.kind not in "OSU"
