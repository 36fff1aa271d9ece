"""The modes' covariance over a grid of theories, as a short sum of fixed matrices.

A spectrum adds Σ_ℓ C_ℓ G_ℓ to the covariance, where G_ℓ = Σ_m R_ℓm R_ℓmᵀ. Along τ, C_ℓ is close to Σ_k a_k(τ) s_kℓ for
a few shapes s_k. So the terms T_k = Σ_ℓ s_kℓ G_ℓ are formed once, and Σ_k a_k T_k stands for most of a matrix product
at each τ. The caller adds what the shapes leave of C_ℓ, so their choice affects only the time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, slices
from taumpi.sky.harmonics import modes_of

ROWS = 64  # of a matrix, that are worked on at a time, in cache
COLUMNS = 256
MOST_TERMS = 12
# Times, in sky modes added to the covariance: to read a term, to store one, and to form a sky mode's part of them all.
READING = 20
STORING = 400
FORMING = 2


@dataclass(frozen=True)
class Shapes:
    """The shapes in ℓ that a spectrum is expanded in."""

    values: Matrix  # s (term, ℓ from 2)
    projector: Matrix  # (term, ℓ), which gives a from C_ℓ

    def rest(self, cl: Vector) -> Vector:
        """Return what the shapes leave of C_ℓ."""
        return cl - self.projector @ cl @ self.values


def quickest_shapes(grid: Matrix, unit: Vector) -> Shapes | None:
    """Return the singular vectors of `grid` (τ, ℓ from 2) that save most time, if any do.

    A multipole need not be added where `unit` times its C_ℓ is below 1. The lowest have few modes and many shapes,
    so they are left out.
    """
    points, count = grid.shape
    ell = np.arange(count) + 2

    def modes_left(rest: Matrix) -> float:
        """Count the sky modes that must still be added one by one, over the whole grid."""
        return float(np.sum((np.abs(rest) * unit > 1) @ (2 * ell + 1)))

    best = None
    least_cost = modes_left(grid)
    for lowest in range(4, min(count, 20), 4):
        kept = ell >= lowest
        u, s, v = np.linalg.svd(grid * unit * kept, full_matrices=False)
        most_terms = min(MOST_TERMS, int(np.sum(s > 1)))
        for terms in range(1, most_terms + 1):
            shapes = Shapes(values=u[:, :terms].T @ grid * kept, projector=v[:terms] * unit * kept / s[:terms, None])
            cost = modes_left(grid - u[:, :terms] @ shapes.values)
            cost += terms * (points * READING + STORING)
            cost += FORMING * np.sum(2 * ell + 1)
            if cost < least_cost:
                best = shapes
                least_cost = cost
    return best


@dataclass(frozen=True)
class Block:
    """A block of the covariance, leftᵀ C right. Of a symmetric one, only the upper triangle matters."""

    left: Matrix  # Rᵀ (sky mode, weighted mode)
    right: Matrix
    is_symmetric: bool

    @cached_property
    def strips(self) -> list[tuple[slice, slice]]:
        """The rows and columns of each strip. In a symmetric block a strip starts at the diagonal."""
        strips = []
        for rows in slices(self.left.shape[1], ROWS):
            first_column = rows.start if self.is_symmetric else 0
            strips.append((rows, slice(first_column, self.right.shape[1])))
        return strips

    def sizes(self, shapes: Shapes) -> list[int]:
        """Return how many numbers the terms have in each strip."""
        areas = [(rows.stop - rows.start) * (columns.stop - columns.start) for rows, columns in self.strips]
        return [len(shapes.values) * area for area in areas]

    def terms(self, shapes: Shapes, strip: int) -> Array:
        """Return T (term, row, column) in one strip."""
        rows, columns = self.strips[strip]
        left = self.left[:, rows]
        right = self.right[:, columns]
        used = np.flatnonzero(shapes.values.any(axis=0))  # ℓ − 2
        values = shapes.values[:, used].astype(np.float32)
        terms = np.empty((len(values), left.shape[1], right.shape[1]), np.float32)
        for panel in slices(right.shape[1], COLUMNS):
            g = np.empty((len(used), left.shape[1], panel.stop - panel.start), np.float32)
            for g_ell, ell in zip(g, (used + 2).tolist(), strict=True):
                modes = modes_of(ell)
                np.matmul(left[modes].T, right[modes, panel], out=g_ell)
            terms[:, :, panel] = np.tensordot(values, g, 1)
        return terms


@dataclass(frozen=True)
class Expansion:
    """The terms T_k of one block."""

    block: Block
    shapes: Shapes
    terms: Sequence[Array]  # by strip

    def add(self, matrix: Matrix, cl: Vector) -> None:
        """Add Σ_k a_k T_k to the block."""
        amplitudes = (self.shapes.projector @ cl).astype(np.float32)
        for strip, terms in zip(self.block.strips, self.terms, strict=True):
            target = matrix[strip]
            target += (amplitudes @ terms.reshape(len(amplitudes), -1)).reshape(target.shape)
