"""Noise covariances of Q then U on the mask's pixels, in µK²."""

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import scipy
from scipy.linalg.lapack import dpotrf, dpstrf

from taumpi.arrays import Array, Mask, Matrix, Vector, add_to_diagonal
from taumpi.sky import harmonics as sky
from taumpi.sky.cut_sky import CutSky
from taumpi.sky.masks import regrade

ROUNDING = 1e-12  # of a unit variance, in a sum of thousands of float64 products
UNKNOWN_UK = 30.0  # the rms that a marginalised template is given: far above any residual, and far below rounding


def white_spectrum(uk_arcmin: float, lmax: int) -> Vector:
    """Return N_ℓ of white noise, in µK², from ℓ = 0."""
    return np.full(lmax + 1, np.radians(uk_arcmin / 60) ** 2)


def from_spectrum(spectrum: Vector, mask: Mask, window: Vector) -> Matrix:
    """Return the covariance of isotropic noise with this N_ℓ in E and in B, seen through the window."""
    return CutSky(mask, window).covariance(np.array([spectrum, spectrum]))


@dataclass(frozen=True)
class IsotropicNoise:
    """`from_spectrum`'s matrix as an operator. np.asarray forms it."""

    spectrum: Vector
    mask: Mask
    window: Vector

    def __len__(self) -> int:
        return 2 * int(self.mask.sum())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Matrix:
        return np.asarray(from_spectrum(self.spectrum, self.mask, self.window), dtype)

    def __matmul__(self, maps: Matrix) -> Matrix:
        return CutSky(self.mask, self.window).filtered(maps.T, np.array([self.spectrum] * 2)).T

    def diagonal(self) -> Vector:
        """Return the variance in each pixel."""
        ell = np.arange(2, len(self.window))
        return np.full(len(self), (2 * ell + 1) @ (self.spectrum[ell] * self.window[ell] ** 2) / (4 * np.pi))


Covariance: TypeAlias = Matrix | IsotropicNoise


def turned(covariance: Matrix) -> Matrix:
    """Return the covariance of the maps turned by 45°, (Q, U) → (−U, Q), which exchanges E and B."""
    of_q, of_u = np.split(covariance, 2)
    qq, qu = np.split(of_q, 2, axis=1)
    uq, uu = np.split(of_u, 2, axis=1)
    return np.block([[uu, -uq], [-qu, qq]])


def marginalised(covariance: Covariance, templates: Matrix) -> Covariance:
    """Return N + λ Σ t tᵀ for the templates (template, pixel), so that no weight made from it responds to them."""
    if not len(templates):
        return covariance
    scaled = templates * (UNKNOWN_UK / np.sqrt(np.mean(templates**2, axis=1, keepdims=True)))
    added = scaled.T @ scaled
    added += np.asarray(covariance)
    return added


def noise_density(variance: Array, nside: int) -> Array:
    """Turn pixel variances (component, pixel) into variance × pixel area, averaged to at most `nside`."""
    target = min(nside, sky.nside_of(variance.shape[-1]))
    return np.array([regrade(component, target) for component in variance], float) * 4 * np.pi / variance.shape[-1]


def from_variance(density: Array, mask: Mask, window: Vector) -> Matrix:
    """Return the covariance of uneven white noise after smoothing with spin-2 harmonics.

    `density` is QQ, QU and UU variance × pixel area, on a grid at least twice as fine as the mask's.
    """
    nside = sky.nside_of(len(mask))
    fine_nside = sky.nside_of(density.shape[-1])
    lmax = len(window) - 1
    smoothing = window[sky.alm_ells(lmax)] * (sky.alm_ells(lmax) >= 2)
    pixels = np.flatnonzero(mask)
    qq, qu, uu = density

    def smoothed(maps: Array, to_nside: int) -> Array:
        return sky.synthesise(sky.analyse(maps, lmax) * smoothing, to_nside)

    def response(q: Matrix, u: Matrix) -> Matrix:
        weighted = np.stack([qq * q + qu * u, qu * q + uu * u], axis=1)
        return smoothed(weighted, nside)[..., mask].reshape(len(q), -1)

    # Each row is the response to one pixel: smooth it, weight it by the variance, and smooth it back.
    rows = np.empty((2, len(pixels), 2 * len(pixels)))
    for batch in np.array_split(np.arange(len(pixels)), math.ceil(len(pixels) / 32)):
        impulses = np.zeros((len(batch), 2, len(mask)))
        impulses[np.arange(len(batch)), 0, pixels[batch]] = len(mask) / (4 * np.pi)
        q, u = smoothed(impulses, fine_nside).transpose(1, 0, 2)
        rows[0, batch] = response(q, u)
        rows[1, batch] = response(-u, q)  # an impulse in U is one in Q, turned by 45°
    return rows.reshape(2 * len(pixels), -1)


def is_positive(covariance: Matrix, regularisation: float) -> bool:
    """Say whether the covariance is positive definite once the weights' white noise, in µK, is added."""
    slack = regularisation**2 + 1e-6 * np.abs(covariance.diagonal()).max()  # float32 files are common
    _, failure = dpotrf(add_to_diagonal(covariance.copy(), slack).T, lower=True, overwrite_a=True)
    return failure == 0


def positive_part(covariance: Matrix) -> Matrix:
    """Return the covariance with any negative eigenvalue set to zero."""
    if is_positive(covariance, 0):
        return covariance
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.maximum(values, 0)) @ vectors.T


def triangular_root(covariance: Matrix) -> Matrix:
    """Return a lower triangular L with L Lᵀ the covariance to float64's rounding. It may be singular.

    Its variances must be near 1 or below. Any negative eigenvalue is taken as zero.
    """
    factor, failure = dpotrf(add_to_diagonal(covariance.copy(), ROUNDING).T, lower=True, overwrite_a=True)
    if not failure:
        return factor
    del factor
    values, vectors = scipy.linalg.eigh(covariance, subset_by_value=(-np.inf, 0))
    mended = covariance - (vectors * values) @ vectors.T
    return scipy.linalg.cholesky(add_to_diagonal(mended, 10 * ROUNDING).T, lower=True, overwrite_a=True)


def square_root(covariance: Matrix) -> Matrix:
    """Return L (pixel, rank) with L Lᵀ the covariance, which may be singular."""
    factor, pivots, rank, _ = dpstrf(covariance, lower=True, tol=1e-5 * covariance.diagonal().max())
    root = np.empty((len(covariance), rank))
    root[pivots - 1] = np.tril(factor)[:, :rank]
    missed_variance = np.abs(np.einsum("ij,ij->i", root, root) - covariance.diagonal())
    if missed_variance.max() < 1e-4 * covariance.diagonal().max():
        return root
    # Slightly negative directions, as a fit with β < 0 can leave, defeat the factorisation.
    values, vectors = np.linalg.eigh(covariance)
    return vectors[:, values > 0] * np.sqrt(values[values > 0])
