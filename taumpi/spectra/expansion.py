"""The modes' covariance over a grid of theories, as a short sum of fixed matrices.

A spectrum adds Σ_ℓ C_ℓ G_ℓ to the covariance, where G_ℓ = Σ_m R_ℓm R_ℓmᵀ. Along τ, C_ℓ is close to Σ_k a_k(τ) s_kℓ for
a few shapes s_k. So the terms T_k = Σ_ℓ s_kℓ G_ℓ are formed once, and Σ_k a_k T_k stands for most of a matrix product
at each τ. The caller adds what the shapes leave of C_ℓ, so their choice affects only the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Matrix, Vector
from taumpi.sky.harmonics import modes_of

ROWS = 64  # of a matrix, that are worked on at a time, in cache
COLUMNS = 256
MOST_TERMS = 12
# Times, in sky modes added to the covariance: to read a term, to store one, and to form a sky mode's part of them all.
READING, STORING, FORMING = 20, 400, 2


@dataclass(frozen=True)
class Shapes:
    values: Matrix  # s (term, ℓ from 2)
    projector: Matrix  # (term, ℓ), which gives a from C_ℓ

    def rest(self, cl: Vector) -> Vector:
        return cl - self.projector @ cl @ self.values


def quickest_shapes(grid: Matrix, unit: Vector) -> Shapes | None:
    """Return the singular vectors of `grid` (τ, ℓ from 2) that save most time, if any do.

    A multipole need not be added where `unit` times its C_ℓ is below 1. The lowest have few modes and many shapes,
    so they are left out.
    """
    (points, count), ell = grid.shape, np.arange(grid.shape[1]) + 2

    def modes_left(rest: Matrix) -> float:
        return float(np.sum((np.abs(rest) * unit > 1) @ (2 * ell + 1)))

    best, least = None, modes_left(grid)
    for lowest in range(4, min(count, 20), 4):
        kept = ell >= lowest
        u, s, v = np.linalg.svd(grid * unit * kept, full_matrices=False)
        for terms in range(1, 1 + min(MOST_TERMS, int(np.sum(s > 1)))):
            own = Shapes(u[:, :terms].T @ grid * kept, v[:terms] * unit * kept / s[:terms, None])
            cost = modes_left(grid - u[:, :terms] @ own.values) + terms * (points * READING + STORING)
            if (cost := cost + FORMING * np.sum(2 * ell + 1)) < least:
                best, least = own, cost
    return best


@dataclass(frozen=True)
class Block:
    """A block of the covariance, leftᵀ C right. Of a symmetric one, only the upper triangle matters."""

    left: Matrix  # Rᵀ (sky mode, weighted mode)
    right: Matrix
    is_symmetric: bool

    @cached_property
    def strips(self) -> list[tuple[slice, slice]]:
        rows, columns = self.left.shape[1], self.right.shape[1]
        return [np.s_[row : min(row + ROWS, rows), row * self.is_symmetric : columns] for row in range(0, rows, ROWS)]

    def sizes(self, shapes: Shapes) -> list[int]:
        """Return how many numbers the terms have in each strip."""
        return [len(shapes.values) * (r.stop - r.start) * (c.stop - c.start) for r, c in self.strips]

    def terms(self, shapes: Shapes, strip: int) -> Array:
        """Return T (term, row, column) in one strip."""
        left, right = self.left[:, self.strips[strip][0]], self.right[:, self.strips[strip][1]]
        used = np.flatnonzero(shapes.values.any(axis=0))
        values, rows = shapes.values[:, used].astype(np.float32), left.shape[1]
        terms = np.empty((len(values), rows, right.shape[1]), np.float32)
        for start in range(0, right.shape[1], COLUMNS):
            own = right[:, start : start + COLUMNS]
            grams = np.empty((len(used), rows, own.shape[1]), np.float32)
            for gram, modes in zip(grams, map(modes_of, (used + 2).tolist()), strict=True):
                np.matmul(left[modes].T, own[modes], out=gram)
            terms[:, :, start : start + COLUMNS] = np.tensordot(values, grams, 1)
        return terms


@dataclass(frozen=True)
class Expansion:
    block: Block
    shapes: Shapes
    terms: Sequence[Array]  # by strip

    def add(self, matrix: Matrix, cl: Vector) -> None:
        """Add Σ_k a_k T_k to the block."""
        amplitudes = (self.shapes.projector @ cl).astype(np.float32)
        for strip, terms in zip(self.block.strips, self.terms, strict=True):
            own = matrix[strip]
            own += (amplitudes @ terms.reshape(len(amplitudes), -1)).reshape(own.shape)
