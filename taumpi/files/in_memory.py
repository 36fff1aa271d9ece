"""Arrays that stand for files. Each is held as the bytes of its .npy file, and read and fingerprinted as that is."""

import hashlib
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np
import scipy

from taumpi.arrays import Array


class InMemoryArray:
    """An array that a config in Python gives in place of a file. Masked values become NaN. A sparse one is a .npz."""

    def __init__(self, array: Array) -> None:
        file = io.BytesIO()
        if hasattr(array, "tocsr"):
            scipy.sparse.save_npz(file, array.tocsr(), compressed=False)
        elif np.ma.is_masked(array):
            np.save(file, np.where(np.ma.getmask(array), np.nan, np.asarray(array)))
        else:
            np.save(file, np.asarray(array))
        self.npy = file.getvalue()
        self.name = "the array"
        self._digest = hashlib.sha256(self.npy).hexdigest()

    def for_fingerprint(self) -> str:
        """Return the digest that a file with these bytes would have."""
        return self._digest

    def __repr__(self) -> str:
        return self.name


class InMemoryArrays(list[InMemoryArray]):
    """The arrays that stand for the files of a glob."""

    def __init__(self, arrays: Iterable[InMemoryArray]) -> None:
        super().__init__(arrays)
        for number, array in enumerate(self):
            array.name = f"array {number}"

    def __repr__(self) -> str:
        return "the list of arrays"


File: TypeAlias = Path | InMemoryArray


def size_of(file: File) -> int:
    """Return a file's length in bytes."""
    return len(file.npy) if isinstance(file, InMemoryArray) else file.stat().st_size


def spelling(file: File) -> str:
    """Return the file as a config would give it, for advice."""
    return "..." if isinstance(file, InMemoryArray) else f'"{file.name}"'
