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


def _kept_places(count: int, is_symmetric: bool) -> Vector:
    """Return the places that are kept of a flattened square: its upper triangle if it is symmetric."""
    return np.flatnonzero(np.triu(np.ones((count, count)))) if is_symmetric else np.arange(count**2)


class PackedTensor:
    """The linear and quadratic parts of a MomentTensor, packed."""

    def __init__(self, tensor: MomentTensor) -> None:
        self._names = tensor.names
        size = len(tensor.constant)
        spectra = len(tensor.spectra)
        multipoles = size // spectra
        upper = np.triu_indices(size)
        self._linear = tensor.linear[upper].astype(np.float32)
        # For each entry of the covariance, its place in the flattened upper triangle.
        self._packed_places = np.zeros((size, size), int)
        self._packed_places[upper] = np.arange(len(upper[0]))
        self._packed_places.T[upper] = np.arange(len(upper[0]))
        entries = self._packed_places.reshape(spectra, multipoles, spectra, multipoles)

        changes = tensor.linear.shape[-1]
        terms = np.arange(changes**2).reshape(changes, changes)
        changes_of = dict(zip(self._names, np.split(np.arange(changes), len(self._names)), strict=True))
        self._blocks = []
        for row, column, first, second, block in tensor.blocks():
            terms_of_block = terms[np.ix_(changes_of[first], changes_of[second])]
            kept_entries = _kept_places(multipoles, row == column)
            kept_terms = _kept_places(len(terms_of_block), first == second)
            if first == second:  # Δ_a Δ_b is Δ_b Δ_a, so the lower triangle is folded onto the upper
                square = block.reshape(-1, *terms_of_block.shape)
                block = (square + np.tril(square, -1).swapaxes(1, 2)).reshape(len(block), -1)
            matrix = block[np.ix_(kept_entries, kept_terms)].astype(np.float32)
            entries_of_block = entries[row, :, column].ravel()
            self._blocks.append(_Block(matrix, entries_of_block[kept_entries], terms_of_block.ravel()[kept_terms]))

    def along(self, change: Spectra) -> tuple[Matrix, Matrix]:
        """Return what MomentTensor.along does, to about 10⁻⁷ of each part."""
        stacked = np.concatenate([change[name] for name in self._names], dtype=np.float32)
        products = np.outer(stacked, stacked).ravel()
        curvature = np.zeros(len(self._linear))
        for block in self._blocks:
            curvature[block.entries] += block.matrix @ products.take(block.terms)
        slope = (self._linear @ stacked).astype(float)
        return slope.take(self._packed_places), curvature.take(self._packed_places)
