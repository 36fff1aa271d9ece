"""The covariance of the coupled statistics y, to every order in the theory. moments.py turns it into that of Ĉ.

By Wick's theorem Cov(y) is a sum of products of two covariances of the modes, and each of those is linear in C_ℓ. So
each is held as *layers*: its value at the fiducial, and then its derivative in each band L of the theory. The product
of two has two layer axes, and holds the constant, linear and quadratic parts of Cov(y) together.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby, product

import numpy as np

from taumpi.arrays import Array, Matrix, Spectra
from taumpi.sky.harmonics import mode_count, modes_of
from taumpi.spectra.estimator import Modes, MultipoleUnmixing
from taumpi.spectra.terms import Pairing, sky_spectrum, slots_of, weighted_wick_pairs

Bands = Sequence[range]  # of ℓ. The covariance takes Δ to be constant within each
RUN_OF_MODES = 300  # that are worked on at a time, which bounds the memory


@dataclass(frozen=True)
class Layers:
    """The layout of a layer axis: the fiducial, one layer for each band, and `with_bb` those of BB after EE's."""

    bands: Bands
    with_bb: bool

    def derivatives(self, spectrum: str) -> list[tuple[str, slice]]:
        """Return the theory spectra that vary along the axis of a sky spectrum, each with its layers."""
        count = len(self.bands)
        places = [(spectrum, slice(1, 1 + count))]
        if spectrum == "EE" and self.with_bb:
            places.append(("BB", slice(1 + count, 1 + 2 * count)))
        return places

    def sky_modes(self, spectrum: str, band_limit: int) -> list[slice]:
        """Return, for each layer after the fiducial, the columns of the response that it is the derivative in."""
        columns = [_modes_in(band) for band in self.bands]
        if spectrum == "EE" and self.with_bb:
            first_b_mode = mode_count(band_limit)
            columns += [slice(first_b_mode + e_modes.start, first_b_mode + e_modes.stop) for e_modes in columns]
        return columns


def _modes_in(band: range) -> slice:
    return slice(modes_of(band[0]).start, modes_of(band[-1]).stop)


def _lower_triangle(lmax: int) -> Iterator[tuple[int, range]]:
    """Yield each ℓ with the ℓ′ ≤ ℓ, in runs of about RUN_OF_MODES."""
    for ell in range(2, lmax + 1):
        for _, run in groupby(range(2, ell + 1), lambda other: other**2 // RUN_OF_MODES):
            others = list(run)
            yield ell, range(others[0], others[-1] + 1)


def _in_order_of_spectra(pairing: Pairing) -> list[tuple[str, str]]:
    """Order the two factors of a product, so that equal products add up in one block."""
    return sorted(pairing, key=lambda slots: sky_spectrum(*slots))


def tensor_of_y(
    modes: Modes, unmixing: MultipoleUnmixing, fiducial: Spectra, spectra: Sequence[str], layers: Layers
) -> dict[tuple[str, str, str, str], Array]:
    """Return Cov(y) as blocks (ℓ, ℓ′, layer, layer′).

    A block's key names the two y, and then the sky spectra of its two layer axes.
    """
    terms = unmixing.terms
    slots = slots_of(spectra, terms)
    at_fiducial = modes.covariance(fiducial, slots)
    sky_modes = {spectrum: layers.sky_modes(spectrum, modes.band_limit) for spectrum in ("TT", "TE", "EE")}
    blocks: dict[tuple[str, str, str, str], Array] = {}

    def block(row: str, column: str, first: str, second: str) -> Array:
        key = row, column, first, second
        if key not in blocks:
            count = unmixing.lmax - 1
            blocks[key] = np.zeros((count, count, 1 + len(sky_modes[first]), 1 + len(sky_modes[second])))
        return blocks[key]

    def layered(p: str, r: str, ell: int, others: range) -> Array:
        """Return the covariance of slot p at `ell` with slot r at the `others`, as (layer, mode of the others, m)."""
        rows = modes_of(ell)
        columns = _modes_in(others)
        varied = sky_modes[sky_spectrum(p, r)]
        covariance = np.empty((1 + len(varied), columns.stop - columns.start, 2 * ell + 1))
        covariance[0] = at_fiducial[r, p][columns, rows]
        for layer, band in zip(covariance[1:], varied, strict=True):
            np.matmul(modes.response[r][columns, band], modes.response[p][rows, band].T, out=layer)
        return covariance

    for ell, others in _lower_triangle(unmixing.lmax):
        covariances = {(p, r): layered(p, r, ell, others) for p, r in product(slots, repeat=2)}
        for row, column in product(spectra, repeat=2):
            for pairing, weights in weighted_wick_pairs(terms[row], terms[column]):
                first, second = _in_order_of_spectra(pairing)
                axes = sky_spectrum(*first), sky_spectrum(*second)
                for other in others:
                    in_run = slice(other**2 - others[0] ** 2, (other + 1) ** 2 - others[0] ** 2)
                    summed = _summed_over_modes(covariances[first][:, in_run], covariances[second][:, in_run])
                    term = summed * (weights[ell - 2, other - 2] / 4)
                    block(row, column, *axes)[ell - 2, other - 2] += term
                    if other < ell:
                        block(column, row, *axes)[other - 2, ell - 2] += term
    return blocks


def _summed_over_modes(first: Array, second: Array) -> Matrix:
    """Return the sum over m′ and m of the product of two arrays (layer, m′, m), as (layer, layer′)."""
    return first.reshape(len(first), -1) @ second.reshape(len(second), -1).T
