"""Cumulants up to the fourth of the products y of weighted modes, on a cut sky.

Each y_α is a quadratic form uᵀP_αu in Gaussian modes of covariance Σ, so its cumulants are traces of
products of P_αΣ. Only the rows of P_αΣ at one multipole are filled. Stacking those rows, and the matching
columns, gives one matrix K with tr(P_αΣ P_βΣ P_γΣ) = tr(K_αβ K_βγ K_γα), and likewise at any order.
"""

from collections.abc import Mapping, Sequence
from itertools import pairwise, product

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, block_matrix
from taumpi.sky.harmonics import modes_of
from taumpi.spectra.terms import Terms, pair_terms, slots_of


def trace_matrix(
    blocks: Mapping[tuple[str, str], Matrix], spectra: Sequence[str], ell: Vector, terms: Terms | None = None
) -> tuple[Matrix, Vector]:
    """Return K from the covariance of the modes by pair of slots, and the first row of each statistic."""
    terms = terms or pair_terms(int(max(ell)))
    slots = slots_of(spectra, terms)
    whole = block_matrix(slots, slots, lambda first, second: blocks[first, second])
    covariance = whole.reshape(len(slots), -1, len(whole))  # (slot, mode, every slot's modes)
    count = covariance.shape[1]
    rows: list[Matrix] = []
    columns: list[int] = []
    starts = []
    for name, multipole in product(spectra, ell):
        starts.append(len(columns))
        form = np.zeros((len(slots), len(slots)))  # P, which is the same for every m
        for p, q, weights in terms[name]:
            form[slots.index(p), slots.index(q)] += weights[multipole - 2] / 4
        form = form + form.T
        modes = modes_of(multipole)
        for slot in slots_of([name], terms):
            place = slots.index(slot)
            rows.append(np.tensordot(form[place], covariance[:, modes], 1))
            columns += range(place * count + modes.start, place * count + modes.stop)
    return np.vstack(rows)[:, columns], np.array(starts)


def first_cumulant(k: Matrix, starts: Vector) -> Vector:
    """Return the mean of each statistic."""
    return np.add.reduceat(k.diagonal(), starts)


def second_cumulant(k: Matrix, other: Matrix, starts: Vector) -> Matrix:
    """Return the covariance if `other` is `k`, and half its derivative if `other` is that of `k`."""
    traces = np.add.reduceat(np.add.reduceat(k * other.T, starts, axis=0), starts, axis=1)
    return traces + traces.T


def higher_cumulants(k: Matrix, starts: Vector) -> tuple[Array, Array]:
    """Return the third and fourth cumulants."""
    count = len(starts)
    blocks = [slice(start, stop) for start, stop in pairwise([*starts, len(k)])]
    paths = np.empty((count + 1, *k.shape))  # K_·β K_β· for each β, then K itself
    for path, block in zip(paths, blocks, strict=False):
        np.matmul(k[:, block], k[block], out=path)
    paths[-1] = k
    traces = np.empty((count, count + 1, count, count + 1))
    for i, first in enumerate(blocks):
        for j, second in enumerate(blocks[: i + 1]):
            there = paths[:, first, second].reshape(count + 1, -1)
            back = paths[:, second, first].transpose(0, 2, 1).reshape(count + 1, -1)
            traces[i, :, j] = there @ back.T
            traces[j, :, i] = traces[i, :, j].T
    of_three = traces[:, :-1, :, -1]
    of_four = traces[:, :-1, :, :-1]
    # Four statistics can stand round a loop in three different orders.
    return 8 * of_three, 16 * (of_four + of_four.transpose(0, 1, 3, 2) + of_four.transpose(0, 2, 1, 3))
