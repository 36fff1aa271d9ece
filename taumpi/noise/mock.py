"""Mock instrument noise from a Planck-like scan. It is not of the form that fit.py assumes.

White noise follows the hits, and drifts add power at low ℓ. Ring offsets, correlated in time, make stripes.
Slow gain errors leak the CMB dipole into polarisation, with amplitudes that are not Gaussian and have a
non-zero mean.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.signal import lfilter

from taumpi.arrays import Array, Matrix, Vector
from taumpi.noise.models import white_spectrum
from taumpi.sky.degrade import rotation_to_galactic
from taumpi.sky.harmonics import complex_alm, directions, grid, mode_ells, nside_of, synthesise

RINGS, GAIN_MODES = 360, 2
OPENING, PRECESSION = np.radians(85), np.radians(7.5)
DIPOLE = np.array([-0.069, -0.662, 0.746])  # its Galactic direction
MEMORY = 0.6  # the correlation of one ring's offset with the next one's


@dataclass(frozen=True)
class Scan:
    hits: Vector  # with a mean of 1
    stripes: sparse.csr_array  # from two offsets a ring to Q then U
    leakage: Matrix  # (pattern, Q then U), each of unit rms

    @classmethod
    def build(cls, nside: int) -> "Scan":
        time = 2 * np.pi * np.arange(RINGS) / RINGS
        longitude, latitude = time + PRECESSION * np.cos(2 * time), PRECESSION * np.sin(2 * time)
        axis = np.column_stack(
            [np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)]
        )
        east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * time])
        phase = 2 * np.pi * (np.arange(40 * nside) / (40 * nside) + time[:, None])[..., None]
        radial = np.cos(phase) * east[:, None] + np.sin(phase) * np.cross(axis, east)[:, None]
        rotation = rotation_to_galactic("ecliptic").T
        pointing = ((np.cos(OPENING) * axis[:, None] + np.sin(OPENING) * radial) @ rotation).reshape(-1, 3)
        motion = (np.cross(axis[:, None], radial) @ rotation).reshape(-1, 3)
        angle = 2 * np.arctan2(np.cross(pointing, motion)[:, 2], -motion[:, 2])  # twice the scan's bearing
        pixel, ring, npix = grid(nside).vec2pix(pointing), np.repeat(np.arange(RINGS), 40 * nside), 12 * nside**2
        hits = np.bincount(pixel, minlength=npix) + 1.0
        cos, sin = (
            sparse.coo_array((f(angle) / hits[pixel], (pixel, ring)), shape=(npix, RINGS)) for f in (np.cos, np.sin)
        )
        stripes = sparse.block_array([[cos, -sin], [sin, cos]], format="csr")
        gains = np.array([f(k * time) for k in range(GAIN_MODES) for f in (np.cos, np.sin)[: 1 + (k > 0)]])
        leakage = (stripes @ np.kron(np.eye(2), gains).T).T * np.tile(directions(nside) @ DIPOLE, 2)
        return cls(hits / hits.mean(), stripes, leakage / leakage.std(axis=1, keepdims=True))


@dataclass(frozen=True)
class Detectors:
    """One map's noise. `white` is in µK·arcmin; `striping` and `systematics` are rms amplitudes in µK."""

    scan: Scan
    white: float
    knee: float  # the ℓ at which the drifts equal the white noise
    striping: float
    systematics: float
    bias: Vector  # the mean amplitude of each leakage pattern, in units of its scatter

    @property
    def variance(self) -> Array:
        """QQ, QU and UU of the white noise in each pixel, in µK²."""
        npix = len(self.scan.hits)
        level = np.radians(self.white / 60) ** 2 * npix / (4 * np.pi) / self.scan.hits / np.mean(1 / self.scan.hits)
        cos, sin = np.split(0.1 * (self.scan.stripes[:, :RINGS] @ np.ones(RINGS)), 2)
        return level * np.array([1 + cos**2, cos * sin, 1 + sin**2])

    def drift_spectrum(self, lmax: int, slope: float = -1.8) -> Vector:
        return white_spectrum(self.white, lmax) * (np.maximum(np.arange(lmax + 1), 1) / self.knee) ** slope

    def draw(self, variance: Array, rng: np.random.Generator) -> Array:
        """Return one realisation of I, Q, U. `variance` is this object's, which callers compute once."""
        qq, qu, uu = variance
        t, first, second = rng.standard_normal((3, len(qq)))
        white = np.array([np.sqrt(qq) * first, qu / np.sqrt(qq) * first + np.sqrt(uu - qu**2 / qq) * second])
        offsets = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], rng.standard_normal((2, RINGS)))
        amplitudes = self.bias + rng.uniform(-np.sqrt(3), np.sqrt(3), len(self.bias))
        correlated = (
            self.striping * (self.scan.stripes @ offsets.ravel()) + self.systematics * amplitudes @ self.scan.leakage
        )
        nside = nside_of(len(qq))
        sigma = np.sqrt(self.drift_spectrum(2 * nside)[mode_ells(2 * nside)])
        drifts = synthesise(complex_alm(sigma * rng.standard_normal((2, len(sigma)))), nside) * (qq / qq.mean()) ** 0.1
        return np.vstack([np.sqrt(qq / 2) * t, white + drifts + correlated.reshape(2, -1)])
