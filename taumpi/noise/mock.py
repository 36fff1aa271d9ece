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

RINGS = 360  # in a year
GAIN_MODES = 2  # the gain drifts with this many harmonics of the year, counting the constant
OPENING = np.radians(85)  # between the spin axis and the line of sight
PRECESSION = np.radians(7.5)  # of the spin axis about the anti-solar direction
DIPOLE = np.array([-0.069, -0.662, 0.746])  # its Galactic direction
MEMORY = 0.6  # the correlation of one ring's offset with the next one's


def _pointing(time: Vector, samples: int) -> tuple[Matrix, Vector]:
    """Return the line of sight in Galactic coordinates, and twice the scan's bearing, at each sample of each ring."""
    longitude = time + PRECESSION * np.cos(2 * time)
    latitude = PRECESSION * np.sin(2 * time)
    axis = np.column_stack(
        [np.cos(longitude) * np.cos(latitude), np.sin(longitude) * np.cos(latitude), np.sin(latitude)]
    )
    east = np.column_stack([-np.sin(longitude), np.cos(longitude), 0 * time])
    phase = 2 * np.pi * (np.arange(samples) / samples + time[:, None])[..., None]
    radial = np.cos(phase) * east[:, None] + np.sin(phase) * np.cross(axis, east)[:, None]
    rotation = rotation_to_galactic("ecliptic").T
    pointing = ((np.cos(OPENING) * axis[:, None] + np.sin(OPENING) * radial) @ rotation).reshape(-1, 3)
    motion = (np.cross(axis[:, None], radial) @ rotation).reshape(-1, 3)
    return pointing, 2 * np.arctan2(np.cross(pointing, motion)[:, 2], -motion[:, 2])


@dataclass(frozen=True)
class Scan:
    """A year's scan of the sky in rings, and the patterns that it leaves in a map."""

    hits: Vector  # with a mean of 1
    stripes: sparse.csr_array  # from two offsets a ring to Q then U
    leakage: Matrix  # (pattern, Q then U), each of unit rms

    @classmethod
    def build(cls, nside: int) -> "Scan":
        """Return the scan on a grid of this Nside."""
        time = 2 * np.pi * np.arange(RINGS) / RINGS
        samples = 40 * nside  # on a ring
        pointing, angle = _pointing(time, samples)
        pixel = grid(nside).vec2pix(pointing)
        ring = np.repeat(np.arange(RINGS), samples)
        npix = 12 * nside**2
        hits = np.bincount(pixel, minlength=npix) + 1.0

        cos = sparse.coo_array((np.cos(angle) / hits[pixel], (pixel, ring)), shape=(npix, RINGS))
        sin = sparse.coo_array((np.sin(angle) / hits[pixel], (pixel, ring)), shape=(npix, RINGS))
        stripes = sparse.block_array([[cos, -sin], [sin, cos]], format="csr")

        gains = [np.ones(RINGS)]
        for harmonic in range(1, GAIN_MODES):
            gains += [np.cos(harmonic * time), np.sin(harmonic * time)]
        dipole = np.tile(directions(nside) @ DIPOLE, 2)
        leakage = (stripes @ np.kron(np.eye(2), gains).T).T * dipole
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
        """Return N_ℓ of the drifts, in µK², from ℓ = 0."""
        return white_spectrum(self.white, lmax) * (np.maximum(np.arange(lmax + 1), 1) / self.knee) ** slope

    def draw(self, variance: Array, rng: np.random.Generator) -> Array:
        """Return one realisation of I, Q, U. `variance` is this object's, which callers compute once."""
        qq, qu, uu = variance
        t, first, second = rng.standard_normal((3, len(qq)))
        white = np.array([np.sqrt(qq) * first, qu / np.sqrt(qq) * first + np.sqrt(uu - qu**2 / qq) * second])
        offsets = lfilter([np.sqrt(1 - MEMORY**2)], [1, -MEMORY], rng.standard_normal((2, RINGS)))
        amplitudes = self.bias + rng.uniform(-np.sqrt(3), np.sqrt(3), len(self.bias))
        stripes = self.striping * (self.scan.stripes @ offsets.ravel())
        leakage = self.systematics * amplitudes @ self.scan.leakage
        correlated = stripes + leakage
        nside = nside_of(len(qq))
        sigma = np.sqrt(self.drift_spectrum(2 * nside)[mode_ells(2 * nside)])
        modes = sigma * rng.standard_normal((2, len(sigma)))
        drifts = synthesise(complex_alm(modes), nside) * (qq / qq.mean()) ** 0.1
        return np.vstack([np.sqrt(qq / 2) * t, white + drifts + correlated.reshape(2, -1)])
