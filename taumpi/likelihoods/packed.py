"""A large moment tensor in a form that fits in the processor's cache, since reading it is all of its cost.

Each symmetric pair of axes keeps one triangle, and the numbers are float32.
"""

from dataclasses import dataclass

import numpy as np

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.likelihoods.moments import MomentTensor


@dataclass(frozen=True)
class _Block:
    matrix: Matrix  # (entry of the covariance, term)
    entries: Vector  # their places in its flattened upper triangle
    terms: Vector  # their places in the flattened outer product of Δ with itself


class PackedTensor:
    def __init__(self, tensor: MomentTensor) -> None:
        self._names, self._size = tensor.names, len(tensor.constant)
        changes, count = tensor.linear.shape[-1], self._size // len(tensor.spectra)
        upper, self._mirror = np.triu_indices(self._size), np.zeros((self._size, self._size), int)
        self._mirror[upper] = self._mirror.T[upper] = np.arange(len(upper[0]))
        entries = self._mirror.reshape(len(tensor.spectra), count, len(tensor.spectra), count)
        terms, own = np.arange(changes**2).reshape(changes, changes), np.split(np.arange(changes), len(self._names))
        self._blocks = []
        for i, j, first, second, block in tensor.blocks():
            columns = terms[np.ix_(own[self._names.index(first)], own[self._names.index(second)])]
            rows, kept = _half(count, i == j), _half(len(columns), first == second)
            if first == second:
                square = block.reshape(-1, *columns.shape)
                block = (square + np.tril(square, -1).swapaxes(1, 2)).reshape(len(block), -1)
            matrix = block[np.ix_(rows, kept)].astype(np.float32)
            self._blocks.append(_Block(matrix, entries[i, :, j].ravel()[rows], columns.ravel()[kept]))
        self._linear = tensor.linear[upper].astype(np.float32)

    def along(self, change: Spectra) -> tuple[Matrix, Matrix]:
        """Return what MomentTensor.along does, to about 10⁻⁷ of each part."""
        stacked = np.concatenate([change[name] for name in self._names], dtype=np.float32)
        products, curvature = np.outer(stacked, stacked).ravel(), np.zeros(len(self._linear))
        for block in self._blocks:
            curvature[block.entries] += block.matrix @ products.take(block.terms)
        return (self._linear @ stacked).astype(float).take(self._mirror), curvature.take(self._mirror)


def _half(count: int, is_symmetric: bool) -> Vector:
    """Return the places that are kept of a flattened square."""
    return np.flatnonzero(np.triu(np.ones((count, count)))) if is_symmetric else np.arange(count**2)
