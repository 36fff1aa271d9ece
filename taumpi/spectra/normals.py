"""Unit normals in float32, three times quicker than NumPy's, which would cost a simulation half as much again.

They come from Box and Muller's method. One 32-bit word gives a pair its radius, and its last bits pick the direction
from a table. Among K evenly spaced directions every moment below the Kth is that of a continuous angle.
"""

import math

import numpy as np

from taumpi.arrays import Matrix

DIRECTIONS = 1 << 10
CHUNK = 1 << 14  # pairs at a time, which stay in cache
_TABLE = (np.sqrt(2) * np.exp(2j * np.pi * (np.arange(DIRECTIONS) + 0.5) / DIRECTIONS)).astype(np.complex64)


def pairs_from(words: Matrix, pairs: Matrix) -> None:
    """Turn uniform uint32 `words` into `pairs`, whose real and imaginary parts are independent unit normals."""
    _TABLE.take(np.bitwise_and(words, DIRECTIONS - 1, dtype=np.intp), out=pairs, mode="wrap")
    uniform = words.astype(np.float32)
    uniform += 0.5  # centred in its step, it is never 0
    np.log(np.divide(2.0**32, uniform, out=uniform), out=uniform)
    pairs *= np.sqrt(uniform, out=uniform)


def unit_normals(rows: int, columns: int, rng: np.random.Generator) -> Matrix:
    """Return a matrix of independent unit normals in float32."""
    raw_numbers = math.ceil(rows * columns / 4)  # each has 64 bits, and so gives two pairs
    pairs = np.empty(2 * raw_numbers, np.complex64)
    bits = np.random.SFC64(rng.integers(0, 1 << 63, 4))  # the quickest of NumPy's generators
    for start in range(0, len(pairs), CHUNK):
        chunk = pairs[start : start + CHUNK]
        pairs_from(bits.random_raw(len(chunk) // 2).view(np.uint32), chunk)
    return pairs.view(np.float32)[: rows * columns].reshape(rows, columns)
