"""The statistic y as a sum of products of slots, and its moments.

A *slot* is the weighted modes of one field of one map: EA, EB, BA, BB. Temperature noise is neglected,
so the two maps' T weights are equal and one slot, T, serves both. A combination of pairs has further maps, C, D
and so on, and its y is a weighted sum of theirs: see combination.py.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.sky import harmonics as sky

# The products of slots that make each y; the first slot is map A's and the second map B's.
TERMS = {
    "TT": (("T", "T"),),
    "TE": (("T", "EB"), ("EA", "T")),
    "EE": (("EA", "EB"),),
    "BB": (("BA", "BB"),),
}
SLOTS = ("T", "EA", "EB", "BA", "BB")


Term = tuple[str, str, Vector]  # two slots, and the weight of their product at each ℓ from 2
Terms = Mapping[str, Sequence[Term]]


def pair_terms(lmax: int, letters: str = "AB") -> Terms:
    """Return TERMS for the two maps of these letters, with unit weights."""
    slot = {"T": "T"} | {field + own: field + new for field in "EB" for own, new in zip("AB", letters, strict=True)}
    return {name: [(slot[p], slot[q], np.ones(lmax - 1)) for p, q in terms] for name, terms in TERMS.items()}


def in_order(slots: Iterable[str]) -> list[str]:
    """Return each slot once: T, then every map's E, then every map's B."""
    return sorted(set(slots), key=lambda slot: ("TEB".index(slot[0]), slot))


def slots_of(spectra: Sequence[str], terms: Terms | None = None) -> list[str]:
    """Return the slots that `spectra` are made of."""
    return in_order(slot for name in spectra for term in (terms or pair_terms(2))[name] for slot in term[:2])


def sky_spectrum(first: str, second: str) -> str:
    """Name the spectrum that correlates two slots: TT, TE or EE. (Where it is EE, BB joins it.)"""
    return "".join(sorted(("T" if slot == "T" else "E" for slot in (first, second)), reverse=True))


def block_sums(matrix: Matrix) -> Matrix:
    return sky.sum_over_m(sky.sum_over_m(matrix), axis=0)


def _of_a_pair(blocks: Mapping[tuple[str, str], Matrix]) -> Terms:
    return pair_terms(round(np.sqrt(len(next(iter(blocks.values()))) + 4)) - 1)


def mean_of_y(blocks: Mapping[tuple[str, str], Matrix], spectra: Sequence[str], terms: Terms | None = None) -> Vector:
    """Return ⟨y⟩ from the covariance of the modes. Without `terms`, y is a pair's."""
    terms = terms or _of_a_pair(blocks)
    return np.concatenate(
        [sum(w * sky.sum_over_m(np.diag(blocks[p, q])) for p, q, w in terms[name]) / 2 for name in spectra]
    )


Pairing = tuple[tuple[str, str], tuple[str, str]]


def wick_pairs(row: str, column: str) -> list[Pairing]:
    """List the pairs of slot covariances whose elementwise products sum to 4 Cov(y_row, y_column) of a pair."""
    terms = pair_terms(2)
    return [pairing for pairing, _ in weighted_wick_pairs(terms[row], terms[column])]


def weighted_wick_pairs(row: Sequence[Term], column: Sequence[Term]) -> list[tuple[Pairing, Matrix]]:
    """The same for any terms, each with its weights (ℓ, ℓ′)."""
    return [
        (pairing, np.outer(left, right))
        for p, q, left in row
        for r, s, right in column
        for pairing in (((p, r), (q, s)), ((p, s), (q, r)))
    ]


def covariance_of_y(
    blocks: Mapping[tuple[str, str], Matrix], spectra: Sequence[str], terms: Terms | None = None
) -> Matrix:
    """Return Cov(y) from the covariance of the modes, by Wick's theorem."""
    terms, found = terms or _of_a_pair(blocks), {}
    for row, column in combinations_with_replacement(spectra, 2):
        pairings = weighted_wick_pairs(terms[row], terms[column])
        found[row, column] = np.sum([w * block_sums(blocks[x] * blocks[z]) for (x, z), w in pairings], axis=0) / 4
        found[column, row] = found[row, column].T
    return np.block([[found[row, column] for column in spectra] for row in spectra])
