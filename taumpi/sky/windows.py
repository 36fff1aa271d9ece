"""Harmonic windows. Each runs from ℓ = 0; a pair of them, shape (2, ℓ), is for T and for polarisation."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy

from taumpi.arrays import Array, Vector
from taumpi.sky.harmonics import grid

LEAST_RESTORED = 1e-3


def cosine_window(nside: int, lmax: int, taper: Sequence[int] | None = None) -> Array:
    """Return 1 up to ℓ = Nside, falling as half a cosine to 0 at 3 Nside; or between the two multipoles of `taper`."""
    start, end = taper or (nside, 3 * nside)
    phase = np.clip((np.arange(lmax + 1) - start) / (end - start), 0, 1)
    return np.tile((1 + np.cos(np.pi * phase)) / 2, (2, 1))


def gaussian_window(fwhm_arcmin: float, lmax: int) -> Array:
    """Return the windows of a Gaussian beam, for spin 0 and spin 2."""
    ell = np.arange(lmax + 1)
    variance = np.radians(fwhm_arcmin / 60) ** 2 / (8 * np.log(2))
    return np.exp(-variance / 2 * np.array([ell * (ell + 1), np.maximum(ell * (ell + 1) - 4, 0)]))


def reciprocal(window: Array) -> Array:
    """Return 1 over a window, and 0 where it has left too little to restore."""
    return np.divide(1, window, out=np.zeros(window.shape), where=window > LEAST_RESTORED)


def _separations(nside: int, split: int) -> tuple[Vector, Vector]:
    """Return the distribution (cos γ, probability) of the angle between two sub-pixels of one pixel."""
    side = min(nside, 16)  # at high Nside an even sample of a face stands for all of it
    step = np.arange(side) * (nside // side) + nside // side // 2
    x, y = (axis.ravel() for axis in np.meshgrid(step, step))
    dx, dy = (axis.ravel() for axis in np.meshgrid(np.arange(split), np.arange(split)))
    fine = grid(nside * split, "NEST")
    chords = []
    for face in (0, 4, 8):  # the other nine are rotations of these
        xyf = np.stack(np.broadcast_arrays(x[:, None] * split + dx, y[:, None] * split + dy, face), axis=-1)
        points = fine.pix2vec(fine.xyf2pix(xyf))
        chords.append(1 - points @ points.transpose(0, 2, 1))
    values = np.concatenate(chords).ravel()
    bins = (np.abs(values) * (200 / values.max())).astype(int)
    counts = np.bincount(bins)
    return 1 - np.bincount(bins, values) / np.maximum(counts, 1), counts / counts.sum()


@cache
def pixel_window(nside: int, lmax: int) -> Array:
    """Return HEALPix's pixel window, computed here because healpy would download it.

    w_ℓ² is the mean of d^ℓ_ss(γ) over pairs of points in one pixel. The error of a sum over sub-pixels
    falls as their area, so two resolutions extrapolate to the integral.
    """
    ell = np.arange(lmax + 1)[:, None]

    def squared(split: int) -> Array:
        cosine, weight = _separations(nside, split)
        spin_0 = scipy.special.eval_jacobi(ell, 0, 0, cosine)
        spin_2 = scipy.special.eval_jacobi(np.maximum(ell - 2, 0), 0, 4, cosine) * ((1 + cosine) / 2) ** 2
        return np.array([spin_0 @ weight, spin_2 @ weight])

    return np.sqrt((4 * squared(8) - squared(4)) / 3)
