"""The statistic y as a sum of products of slots, and its moments.

A *slot* is the weighted modes of one field of one map. Its name is the field, E or B, and then the map's letter, so the
slot of E in map B is stored as "EB": that is no EB spectrum. Temperature noise is neglected, so the two maps' T weights
are equal and one slot, T, serves both. A combination of pairs has further maps, C, D and so on, and its y is a weighted
sum of theirs: see combination.py.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement, product

import numpy as np

from taumpi.arrays import Matrix, Vector, block_matrix
from taumpi.sky import harmonics as sky


def slot_of(field: str, letter: str) -> str:
    """Return the slot of a field in the map of this letter. That of T has no letter."""
    return field + letter


def field_of(slot: str) -> str:
    """Return a slot's field: "T", "E" or "B"."""
    return slot[0]


def map_of(slot: str) -> str:
    """Return the letter of a slot's map, which is empty for T."""
    return slot[1:]


T_SLOT = "T"
E_OF_A = slot_of("E", "A")
E_OF_B = slot_of("E", "B")
B_OF_A = slot_of("B", "A")
B_OF_B = slot_of("B", "B")
SLOTS = (T_SLOT, E_OF_A, E_OF_B, B_OF_A, B_OF_B)

# The products of slots that make each y; the first slot is map A's and the second map B's.
TERMS = {
    "TT": ((T_SLOT, T_SLOT),),
    "TE": ((T_SLOT, E_OF_B), (E_OF_A, T_SLOT)),
    "EE": ((E_OF_A, E_OF_B),),
    "BB": ((B_OF_A, B_OF_B),),
}

Term = tuple[str, str, Vector]  # two slots, and the weight of their product at each ℓ from 2
Terms = Mapping[str, Sequence[Term]]  # by spectrum
Blocks = Mapping[tuple[str, str], Matrix]  # the covariance of the modes, for each ordered pair of slots
Pairing = tuple[tuple[str, str], tuple[str, str]]  # two blocks, whose elementwise product enters Cov(y)


def pair_terms(lmax: int, letters: str = "AB") -> Terms:
    """Return TERMS for the two maps of these letters, with unit weights."""
    new_letter = {"": "", "A": letters[0], "B": letters[1]}

    def renamed(slot: str) -> str:
        return slot_of(field_of(slot), new_letter[map_of(slot)])

    terms = {}
    for name, products in TERMS.items():
        terms[name] = [(renamed(first), renamed(second), np.ones(lmax - 1)) for first, second in products]
    return terms


def in_order(slots: Iterable[str]) -> list[str]:
    """Return each slot once: T, then every map's E, then every map's B."""
    return sorted(set(slots), key=lambda slot: ("TEB".index(field_of(slot)), slot))


def slots_of(spectra: Sequence[str], terms: Terms | None = None) -> list[str]:
    """Return the slots that `spectra` are made of. Without `terms`, they are a pair's."""
    terms = terms or pair_terms(2)
    slots = []
    for name in spectra:
        for first, second, _ in terms[name]:
            slots += [first, second]
    return in_order(slots)


def sky_spectrum(first: str, second: str) -> str:
    """Name the spectrum that correlates two slots: TT, TE or EE. (Where it is EE, BB joins it.)"""
    if first == second == T_SLOT:
        return "TT"
    return "TE" if T_SLOT in (first, second) else "EE"


def block_sums(matrix: Matrix) -> Matrix:
    """Sum a matrix (mode, mode) over m and m′, into (ℓ, ℓ′)."""
    return sky.sum_over_m(sky.sum_over_m(matrix), axis=0)


def _terms_of_a_pair(blocks: Blocks) -> Terms:
    any_block = next(iter(blocks.values()))
    return pair_terms(sky.lmax_of_modes(len(any_block)))


def mean_of_y(blocks: Blocks, spectra: Sequence[str], terms: Terms | None = None) -> Vector:
    """Return ⟨y⟩, over the spectra and then ℓ, from the covariance of the modes. Without `terms`, y is a pair's."""
    terms = terms or _terms_of_a_pair(blocks)
    means = []
    for name in spectra:
        products = (weights * sky.sum_over_m(np.diag(blocks[first, second])) for first, second, weights in terms[name])
        means.append(sum(products) / 2)
    return np.concatenate(means)


def wick_pairs(row: str, column: str) -> list[Pairing]:
    """List the pairs of slot covariances whose elementwise products sum to 4 Cov(y_row, y_column) of a pair."""
    terms = pair_terms(2)
    return [pairing for pairing, _ in weighted_wick_pairs(terms[row], terms[column])]


def weighted_wick_pairs(row: Sequence[Term], column: Sequence[Term]) -> list[tuple[Pairing, Matrix]]:
    """List the pairings of any terms, each with its weights (ℓ, ℓ′). By Wick, Cov(pq, rs) = ⟨pr⟩⟨qs⟩ + ⟨ps⟩⟨qr⟩."""
    pairings = []
    for (p, q, row_weights), (r, s, column_weights) in product(row, column):
        weights = np.outer(row_weights, column_weights)
        pairings.append((((p, r), (q, s)), weights))
        pairings.append((((p, s), (q, r)), weights))
    return pairings


def covariance_of_y(blocks: Blocks, spectra: Sequence[str], terms: Terms | None = None) -> Matrix:
    """Return Cov(y), over the spectra and then ℓ, from the covariance of the modes, by Wick's theorem."""
    terms = terms or _terms_of_a_pair(blocks)
    covariances = {}
    for row, column in combinations_with_replacement(spectra, 2):
        pairings = weighted_wick_pairs(terms[row], terms[column])
        products = [weights * block_sums(blocks[first] * blocks[second]) for (first, second), weights in pairings]
        covariances[row, column] = np.sum(products, axis=0) / 4
        covariances[column, row] = covariances[row, column].T
    return block_matrix(spectra, spectra, lambda row, column: covariances[row, column])
