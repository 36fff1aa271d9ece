"""Spherical harmonic transforms on the HEALPix grid, and the real harmonics as matrices.

Real modes are ordered by ℓ from 2, so those of one ℓ are the slice ℓ² − 4 to (ℓ+1)² − 4. Each has
variance C_ℓ. Maps are RING; spin-2 fields are (Q, U) in the COSMO convention and their modes (E, B).
"""

import os
from functools import cache
from typing import Any

import numpy as np
from ducc0 import healpix, sht

from taumpi.arrays import Array, Mask, Matrix, Vector


def mode_count(lmax: int) -> int:
    """Return the number of real modes with 2 ≤ ℓ ≤ lmax."""
    return (lmax + 1) ** 2 - 4


def lmax_of_modes(count: int) -> int:
    """Return the lmax that has so many real modes."""
    return round(np.sqrt(count + 4)) - 1


def modes_of(ell: int) -> slice:
    """Return where the 2ℓ+1 real modes of one multipole lie."""
    return slice(mode_count(ell - 1), mode_count(ell))


def mode_ells(lmax: int) -> Vector:
    """Return the ℓ of each real mode."""
    ell = np.arange(2, lmax + 1)
    return np.repeat(ell, 2 * ell + 1)


def sum_over_m(values: Array, *, axis: int = -1) -> Array:
    """Sum an axis of real modes within each ℓ."""
    lmax = lmax_of_modes(values.shape[axis])
    return np.add.reduceat(values, np.arange(2, lmax + 1) ** 2 - 4, axis=axis)


def nside_of(npix: int) -> int:
    """Return the Nside of a whole-sky map with so many pixels."""
    return round(np.sqrt(npix / 12))


def grid(nside: int, ordering: str = "RING") -> Any:
    """Return the HEALPix geometry; `ordering` is RING or NEST."""
    return healpix.Healpix_Base(nside, ordering)


def directions(nside: int) -> Matrix:
    """Return the unit vector (pixel, 3) of each pixel."""
    return grid(nside).pix2vec(np.arange(12 * nside**2))


@cache
def _rings(nside: int) -> dict[str, Array]:
    return grid(nside).sht_info()


def _options(nside: int, lmax: int, spin: int) -> dict[str, Any]:
    threads = os.environ.get("OMP_NUM_THREADS", "1")
    return {"lmax": lmax, "spin": spin, "nthreads": int(threads) if threads.isdigit() else 1, **_rings(nside)}


def alm_ells(lmax: int) -> Vector:
    """Return the ℓ of each complex a_ℓm, in healpy's order."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def _lmax_of(alm: Array) -> int:
    return (round(np.sqrt(8 * alm.shape[-1] + 1)) - 3) // 2


def synthesise(alm: Array, nside: int) -> Array:
    """Return the maps of `alm`, shaped (..., 1, lm) for T or (..., 2, lm) for E and B."""
    return sht.synthesis(alm=alm, **_options(nside, _lmax_of(alm), 2 * (alm.shape[-2] - 1)))


def analyse(maps: Array, lmax: int, *, iterations: int = 0) -> Array:
    """Return the a_ℓm of `maps`, shaped (..., 1, pixel) for T or (..., 2, pixel) for Q and U."""
    nside = nside_of(maps.shape[-1])
    alm = sht.adjoint_synthesis(map=maps, **_options(nside, lmax, 2 * (maps.shape[-2] - 1)))
    alm = alm.astype(complex) * (4 * np.pi / maps.shape[-1])
    for _ in range(iterations):
        alm += analyse(maps - synthesise(alm, nside), lmax)
    return alm


@cache
def _places(lmax: int) -> tuple[Vector, Vector]:
    """Return where each real mode lies among the real and imaginary parts of healpy's a_ℓm, and its share of that."""
    ell = mode_ells(lmax)
    place = np.arange(len(ell)) + 4 - ell**2  # within one ℓ: m = 0, then Re and Im of m = 1, 2, ...
    m = (place + 1) // 2
    imaginary = (place > 0) & (place % 2 == 0)
    return 2 * (m * (2 * lmax + 1 - m) // 2 + ell) + imaginary, np.where(m > 0, 0.5**0.5, 1)


def complex_alm(modes: Array) -> Array:
    """Turn real modes (..., mode) into healpy's complex a_ℓm."""
    lmax = lmax_of_modes(modes.shape[-1])
    places, shares = _places(lmax)
    parts = np.zeros((*modes.shape[:-1], (lmax + 1) * (lmax + 2)))
    parts[..., places] = modes * shares
    return parts.view(complex)


def real_modes(alm: Array) -> Array:
    """Turn healpy's complex a_ℓm into real modes (..., mode), from ℓ = 2."""
    places, shares = _places(_lmax_of(alm))
    return alm.view(float).take(places, axis=-1) / shares


def harmonics(field: str, mask: Mask, window: Vector) -> Matrix:
    """Return Y (pixel, mode): the real harmonics of T, E or B times `window`, on the mask's pixels.

    The window runs from ℓ = 0 and its length sets the band limit. For E and B the pixels are Q then U.
    """
    lmax = len(window) - 1
    components = 1 if field == "T" else 2
    columns = np.empty((mode_count(lmax), components * mask.sum()))
    for ell in range(2, lmax + 1):
        modes = np.zeros((2 * ell + 1, components, mode_count(ell)))
        modes[:, int(field == "B"), modes_of(ell)] = window[ell] * np.eye(2 * ell + 1)
        maps = synthesise(complex_alm(modes), nside_of(len(mask)))
        columns[modes_of(ell)] = maps[..., mask].reshape(2 * ell + 1, -1)
    return columns.T


def polarised_harmonics(mask: Mask, window: Vector) -> tuple[Matrix, Matrix]:
    """Return Y of E and of B. A B mode is its E mode turned by 45°: (Q, U) becomes (−U, Q)."""
    e_modes = harmonics("E", mask, window)
    q, u = np.split(e_modes, 2)
    return e_modes, np.concatenate([-u, q])


def monopole_and_dipole(mask: Mask) -> Matrix:
    """Return the four templates (pixel, 4) of ℓ < 2 on the mask's pixels."""
    return np.column_stack([np.ones(mask.sum()), directions(nside_of(len(mask)))[mask]])


def isotropic_covariance(modes: Matrix, spectrum: Vector) -> Matrix:
    """Return Y C Yᵀ for the harmonics `modes` and a C_ℓ from ℓ = 0."""
    power = spectrum[mode_ells(lmax_of_modes(modes.shape[1]))]
    if (power < 0).any():
        return (modes * power) @ modes.T
    scaled = modes * np.sqrt(power)
    return scaled @ scaled.T  # half the work
