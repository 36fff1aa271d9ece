"""Arrays that stand for files. Each is held as the bytes of its .npy file, and read and fingerprinted as that is."""

import hashlib
import io
from pathlib import Path
from typing import TypeAlias

import numpy as np

from taumpi.arrays import Array


class HeldArray:
    def __init__(self, array: Array, name: str = "the array") -> None:
        file = io.BytesIO()
        np.save(file, np.where(array.mask, np.nan, array.data) if np.ma.is_masked(array) else np.asarray(array))  # type: ignore[attr-defined]
        self.npy, self.name = file.getvalue(), name
        self._digest = hashlib.sha256(self.npy).hexdigest()

    def for_fingerprint(self) -> str:
        return self._digest

    def __repr__(self) -> str:
        return self.name


class HeldArrays(list[HeldArray]):
    """What stands for the files of a glob."""

    def __init__(self, arrays: list[HeldArray], name: str) -> None:
        super().__init__(arrays)
        self.name = name

    def __repr__(self) -> str:
        return self.name


File: TypeAlias = Path | HeldArray


def size_of(file: File) -> int:
    return len(file.npy) if isinstance(file, HeldArray) else file.stat().st_size


def spelling(file: File) -> str:
    """Return the file as a config would give it, for advice."""
    return "..." if isinstance(file, HeldArray) else f'"{file.name}"'
