"""The windowed harmonics Y on a mask's pixels, as an operator. At Nside 32 the matrix itself would take 2 GB.

Pixels lie on rings, so an isotropic field's covariance Y C Yᵀ is a Fourier series in longitude:
S(p, q) = Σ_m Re G_m(ring of p, ring of q) exp(im(φ_p − φ_q)). That is 50 times less work than the product.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from ducc0 import sht

from taumpi.arrays import Array, Mask, Matrix, Vector
from taumpi.sky import harmonics as sky

BATCH = 64  # maps transformed at a time


@dataclass(frozen=True)
class CutSky:
    """If it is `polarised`, pixels are Q then U and modes E then B. Spectra are (field, ℓ from 0)."""

    mask: Mask
    window: Vector
    polarised: bool = True

    @property
    def fields(self) -> int:
        return 1 + self.polarised

    @property
    def pixels(self) -> int:
        return self.fields * int(self.mask.sum())

    @property
    def lmax(self) -> int:
        return len(self.window) - 1

    def modes(self, maps: Matrix) -> Matrix:
        """Return Yᵀx (map, mode) for maps (map, pixel)."""
        gain = self.window[sky.mode_ells(self.lmax)] * len(self.mask) / (4 * np.pi)
        found, whole = np.empty((len(maps), self.fields, len(gain))), np.zeros((BATCH, self.fields, len(self.mask)))
        kept = np.flatnonzero(self.mask)
        for start in range(0, len(maps), BATCH):
            own = maps[start : start + BATCH]
            whole[: len(own), :, kept] = own.reshape(len(own), self.fields, -1)
            found[start : start + BATCH] = sky.real_modes(sky.analyse(whole[: len(own)], self.lmax)) * gain
        return found.reshape(len(maps), -1)

    def filtered(self, maps: Matrix, spectra: Matrix) -> Matrix:
        """Return Y C Yᵀ x (map, pixel)."""
        gain, found = (spectra[:, : self.lmax + 1] * self.window)[:, sky.mode_ells(self.lmax)], np.empty(maps.shape)
        for rows in (slice(start, start + BATCH) for start in range(0, len(maps), BATCH)):
            alm = sky.complex_alm(self.modes(maps[rows]).reshape(-1, *gain.shape) * gain)
            found[rows] = sky.synthesise(alm, sky.nside_of(len(self.mask)))[..., self.mask].reshape(len(alm), -1)
        return found

    @cached_property
    def _angles(self) -> tuple[Vector, Vector]:
        return tuple(sky.grid(sky.nside_of(len(self.mask))).pix2ang(np.flatnonzero(self.mask)).T)

    @cached_property
    def _counts(self) -> Vector:
        """The pixels on each ring that has any, for each Stokes parameter in turn."""
        return np.tile(np.unique(self._angles[0], return_counts=True)[1], self.fields)

    def _rings(self) -> Iterator[tuple[int, slice]]:
        stops = np.cumsum(self._counts)
        return enumerate(map(slice, stops - self._counts, stops))

    @cached_property
    def _phases(self) -> Matrix:
        """exp(imφ), (pixel, m), with √2 for each m that stands for ±m."""
        m = np.arange(self.lmax + 1)
        return np.exp(1j * np.outer(np.tile(self._angles[1], self.fields), m)) * np.where(m, np.sqrt(2), 1)

    @cached_property
    def _legendre(self) -> Array:
        """The harmonics' dependence on latitude, (m, ring, field × ℓ)."""
        theta, ells = np.unique(self._angles[0]), sky.alm_ells(self.lmax)
        found = np.zeros((self.lmax + 1, len(self._counts), self.fields, self.lmax + 1), complex)
        for field, ell in np.ndindex(self.fields, self.lmax + 1):
            if ell >= 2:
                alm = np.outer(np.arange(self.fields) == field, ells == ell) * complex(self.window[ell])
                own = sht.alm2leg(alm=alm, lmax=self.lmax, theta=theta, spin=2 * self.polarised)
                found[..., field, ell] = own.reshape(len(self._counts), -1).T
        return found.reshape(*found.shape[:2], -1)

    def covariance(self, spectra: Matrix) -> Matrix:
        """Return Y C Yᵀ."""
        legendre, phases, found = self._legendre, self._phases, np.empty((self.pixels, self.pixels))
        g = (legendre.conj() * spectra[:, : self.lmax + 1].ravel()) @ legendre.swapaxes(1, 2)
        for ring, own in self._rings():
            others = np.repeat(g[:, ring, : ring + 1].T, self._counts[: ring + 1], axis=0)
            others *= phases[: own.stop]
            block = phases[own].view(float) @ others.view(float).T
            block[:, own] = (block[:, own] + block[:, own].T) / 2
            found[own, : own.stop], found[: own.stop, own] = block, block.T
        return found

    def traces(self, kernel: Matrix) -> Matrix:
        """Return tr(K ∂S/∂C_ℓ), (field, ℓ from 0), for a symmetric K."""
        legendre, phases, starts = self._legendre, self._phases, np.cumsum(self._counts) - self._counts
        h = np.empty((len(starts), len(starts), self.lmax + 1), complex)
        for ring, own in self._rings():
            h[ring] = np.add.reduceat((kernel[own].T @ phases[own].view(float)).view(complex) * phases.conj(), starts)
        summed = np.ascontiguousarray(h.transpose(2, 0, 1)) @ legendre.conj()
        return (legendre * summed).real.sum(axis=(0, 1)).reshape(self.fields, -1)
