"""The windowed harmonics Y on a mask's pixels, as an operator. At Nside 32 the matrix itself would take 2 GB.

Pixels lie on rings, so an isotropic field's covariance Y C Yᵀ is a Fourier series in longitude:
S(p, q) = Σ_m Re G_m(ring of p, ring of q) exp(im(φ_p − φ_q)). That is 50 times less work than the product.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from ducc0 import sht

from taumpi.arrays import Array, Mask, Matrix, Vector, slices
from taumpi.sky import harmonics as sky

BATCH = 64  # maps transformed at a time


@dataclass(frozen=True)
class CutSky:
    """The operator Y for one mask and one window, which runs from ℓ = 0.

    If it is `polarised`, pixels are Q then U and modes E then B. Spectra are (field, ℓ from 0).
    """

    mask: Mask
    window: Vector
    polarised: bool = True

    @property
    def fields(self) -> int:
        """The number of fields, which is also that of Stokes parameters."""
        return 2 if self.polarised else 1

    @property
    def pixels(self) -> int:
        """The length of a map on the mask."""
        return self.fields * int(self.mask.sum())

    @property
    def lmax(self) -> int:
        """The band limit."""
        return len(self.window) - 1

    def modes(self, maps: Matrix) -> Matrix:
        """Return Yᵀx (map, mode) for maps (map, pixel)."""
        gain = self.window[sky.mode_ells(self.lmax)] * len(self.mask) / (4 * np.pi)
        kept = np.flatnonzero(self.mask)
        modes = np.empty((len(maps), self.fields, len(gain)))
        whole_skies = np.zeros((BATCH, self.fields, len(self.mask)))
        for rows in slices(len(maps), BATCH):
            count = rows.stop - rows.start
            whole_skies[:count, :, kept] = maps[rows].reshape(count, self.fields, -1)
            modes[rows] = sky.real_modes(sky.analyse(whole_skies[:count], self.lmax)) * gain
        return modes.reshape(len(maps), -1)

    def filtered(self, maps: Matrix, spectra: Matrix) -> Matrix:
        """Return Y C Yᵀ x (map, pixel)."""
        gain = (spectra[:, : self.lmax + 1] * self.window)[:, sky.mode_ells(self.lmax)]
        filtered = np.empty(maps.shape)
        for rows in slices(len(maps), BATCH):
            alm = sky.complex_alm(self.modes(maps[rows]).reshape(-1, *gain.shape) * gain)
            filtered[rows] = sky.synthesise(alm, sky.nside_of(len(self.mask)))[..., self.mask].reshape(len(alm), -1)
        return filtered

    @cached_property
    def _angles(self) -> tuple[Vector, Vector]:
        """θ and φ of the mask's pixels."""
        return tuple(sky.grid(sky.nside_of(len(self.mask))).pix2ang(np.flatnonzero(self.mask)).T)

    @cached_property
    def _ring_sizes(self) -> Vector:
        """The pixels on each ring that has any, for each Stokes parameter in turn."""
        theta, _ = self._angles
        return np.tile(np.unique(theta, return_counts=True)[1], self.fields)

    def _rings(self) -> list[slice]:
        """Return where each ring lies in a map."""
        stops = np.cumsum(self._ring_sizes)
        return [slice(stop - size, stop) for size, stop in zip(self._ring_sizes, stops, strict=True)]

    @cached_property
    def _phases(self) -> Matrix:
        """exp(imφ), (pixel, m), with √2 for each m that stands for ±m."""
        _, phi = self._angles
        m = np.arange(self.lmax + 1)
        return np.exp(1j * np.outer(np.tile(phi, self.fields), m)) * np.where(m, np.sqrt(2), 1)

    @cached_property
    def _legendre(self) -> Array:
        """The harmonics' dependence on latitude, (m, ring, field × ℓ)."""
        theta = np.unique(self._angles[0])
        ring_count = len(self._ring_sizes)
        alm_ells = sky.alm_ells(self.lmax)
        legendre = np.zeros((self.lmax + 1, ring_count, self.fields, self.lmax + 1), complex)
        for field, ell in product(range(self.fields), range(2, self.lmax + 1)):
            alm = np.outer(np.arange(self.fields) == field, alm_ells == ell) * complex(self.window[ell])
            on_rings = sht.alm2leg(alm=alm, lmax=self.lmax, theta=theta, spin=2 if self.polarised else 0)
            legendre[..., field, ell] = on_rings.reshape(ring_count, -1).T
        return legendre.reshape(self.lmax + 1, ring_count, -1)

    def covariance(self, spectra: Matrix) -> Matrix:
        """Return Y C Yᵀ (pixel, pixel)."""
        legendre = self._legendre
        phases = self._phases
        g = (legendre.conj() * spectra[:, : self.lmax + 1].ravel()) @ legendre.swapaxes(1, 2)  # (m, ring, ring)
        covariance = np.empty((self.pixels, self.pixels))
        for number, ring in enumerate(self._rings()):
            # The block between this ring and all the pixels up to its end. Viewed as floats, a dot product is Re z w̄.
            terms = np.repeat(g[:, number, : number + 1].T, self._ring_sizes[: number + 1], axis=0)
            terms *= phases[: ring.stop]
            block = phases[ring].view(float) @ terms.view(float).T
            block[:, ring] = (block[:, ring] + block[:, ring].T) / 2
            covariance[ring, : ring.stop] = block
            covariance[: ring.stop, ring] = block.T
        return covariance

    def traces(self, kernel: Matrix) -> Matrix:
        """Return tr(K ∂S/∂C_ℓ), (field, ℓ from 0), for a symmetric K (pixel, pixel)."""
        legendre = self._legendre
        phases = self._phases
        rings = self._rings()
        ring_starts = [ring.start for ring in rings]
        # The kernel's Fourier transform in longitude, (ring, ring, m).
        transformed = np.empty((len(rings), len(rings), self.lmax + 1), complex)
        for number, ring in enumerate(rings):
            over_this_ring = (kernel[ring].T @ phases[ring].view(float)).view(complex)
            transformed[number] = np.add.reduceat(over_this_ring * phases.conj(), ring_starts)
        summed = np.ascontiguousarray(transformed.transpose(2, 0, 1)) @ legendre.conj()
        return (legendre * summed).real.sum(axis=(0, 1)).reshape(self.fields, -1)
