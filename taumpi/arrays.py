"""Names for the arrays that the numerical packages exchange, and small helpers on them."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

K = TypeVar("K")
Array: TypeAlias = NDArray[Any]
Vector: TypeAlias = Array
Matrix: TypeAlias = Array
Mask: TypeAlias = NDArray[np.bool_]
# Arrays by "TT", "TE", "EE", "BB", with ℓ on the last axis.
Spectra: TypeAlias = Mapping[str, Array]

MIRRORED_ROWS = 128  # at a time, which stay in cache
PANEL = 2400  # columns of a product at a time


def generator(seed: int, *labels: object) -> np.random.Generator:
    """Return the random stream that belongs to `labels`, whichever rank asks for it."""
    digest = hashlib.sha256(repr((seed, *map(str, labels))).encode()).digest()
    return np.random.Generator(np.random.SFC64(int.from_bytes(digest)))


def slices(length: int, size: int) -> list[slice]:
    """Cut range(length) into slices of `size`. The last may be shorter."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def block_matrix(rows: Sequence[K], columns: Sequence[K], block: Callable[[K, K], Matrix]) -> Matrix:
    """Return the matrix that is made of `block(row, column)` for each of the rows and columns."""
    return np.block([[block(row, column) for column in columns] for row in rows])


def add_to_diagonal(matrix: Matrix, value: float | Vector) -> Matrix:
    """Add `value` to the diagonal of `matrix` in place, and return it."""
    matrix[np.diag_indices_from(matrix)] += value
    return matrix


def mirrored(lower: Matrix) -> Matrix:
    """Copy the lower triangle of a Fortran matrix over its upper one, and return the matrix in C order."""
    for rows in slices(len(lower), MIRRORED_ROWS):
        lower[: rows.start, rows] = lower[rows, : rows.start].T
        lower[rows, rows] = np.tril(lower[rows, rows]) + np.tril(lower[rows, rows], -1).T
    return lower.T


def sandwich(left: Matrix, power: Vector, right: Matrix) -> Matrix:
    """Return left diag(power) rightᵀ over the columns that `power` has, with no large copy."""
    is_square = left is right and (power >= 0).all()  # which is half the work
    total = np.zeros((len(left), len(right)))
    for panel in slices(len(power), PANEL):
        if is_square:
            root = left[:, panel] * np.sqrt(power[panel])
            total += root @ root.T
        else:
            total += (left[:, panel] * power[panel]) @ right[:, panel].T
    return total


def extended(spectra: Array, lmax: int) -> Array:
    """Return spectra (..., ℓ from 0) up to `lmax`. Those that end before it keep their last value."""
    return spectra[..., np.minimum(np.arange(lmax + 1), spectra.shape[-1] - 1)]


def dl_factor(ell: Array) -> Array:
    """Return ℓ(ℓ+1)/2π, which turns C_ℓ into D_ℓ."""
    return ell * (ell + 1) / (2 * np.pi)
