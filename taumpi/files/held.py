"""Arrays that stand for files. Each is held as the bytes of its .npy file, and read and fingerprinted as that is."""

import hashlib
import io
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

import numpy as np

from taumpi.arrays import Array


class HeldArray:
    def __init__(self, array: Array) -> None:
        file = io.BytesIO()
        values, unset = np.asarray(array), np.ma.getmask(array)
        np.save(file, np.where(unset, np.nan, values) if np.ma.is_masked(array) else values)
        self.npy, self.name = file.getvalue(), "the array"
        self._digest = hashlib.sha256(self.npy).hexdigest()

    def for_fingerprint(self) -> str:
        return self._digest

    def __repr__(self) -> str:
        return self.name


class HeldArrays(list[HeldArray]):
    """What stands for the files of a glob."""

    def __init__(self, arrays: Iterable[HeldArray]) -> None:
        super().__init__(arrays)
        for number, array in enumerate(self):
            array.name = f"array {number}"

    def __repr__(self) -> str:
        return "the list of arrays"


File: TypeAlias = Path | HeldArray


def size_of(file: File) -> int:
    return len(file.npy) if isinstance(file, HeldArray) else file.stat().st_size


def spelling(file: File) -> str:
    """Return the file as a config would give it, for advice."""
    return "..." if isinstance(file, HeldArray) else f'"{file.name}"'
