"""Names for the arrays that the numerical packages exchange, and small helpers on them."""

import hashlib
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = Array
Matrix: TypeAlias = Array
Mask: TypeAlias = NDArray[np.bool_]
# Arrays by "TT", "TE", "EE", "BB", with ℓ on the last axis.
Spectra: TypeAlias = Mapping[str, Array]


def generator(seed: int, *labels: object) -> np.random.Generator:
    """Return the random stream that belongs to `labels`, whichever rank asks for it."""
    digest = hashlib.sha256(repr((seed, *map(str, labels))).encode()).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest)))


def add_to_diagonal(matrix: Matrix, value: float | Vector) -> Matrix:
    """Add `value` to the diagonal of `matrix` in place, and return it."""
    matrix[np.diag_indices_from(matrix)] += value
    return matrix


def mirrored(lower: Matrix) -> Matrix:
    """Copy the lower triangle of a Fortran matrix over its upper one, and return the matrix in C order."""
    for own in (slice(start, start + 128) for start in range(0, len(lower), 128)):
        lower[: own.start, own] = lower[own, : own.start].T
        lower[own, own] = np.tril(lower[own, own]) + np.tril(lower[own, own], -1).T
    return lower.T


def dl_factor(ell: Array) -> Array:
    """Return ℓ(ℓ+1)/2π, which turns C_ℓ into D_ℓ."""
    return ell * (ell + 1) / (2 * np.pi)
