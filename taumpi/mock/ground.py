"""The files of a mock survey from the ground, which is filtered and sees part of the sky, and of a Planck-like map.

The survey scans a band of declination. Its filter removes the slowest variations along each circle of declination, as
the removal of ground pick-up does.
"""

from pathlib import Path

import numpy as np
import scipy

from taumpi.arrays import Array, Mask, Matrix, extended, generator
from taumpi.mock.files import SIMULATION_UNITS, write_fits
from taumpi.products.camb_cache import CachedCosmology
from taumpi.products.writing import replacing
from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import rotated, rotation_to_galactic
from taumpi.sky.masks import regrade
from taumpi.sky.mock import MockSky, draw_modes, plane_distance
from taumpi.sky.response import ObservationMatrix
from taumpi.sky.windows import gaussian_window, pixel_window
from taumpi.spectra.theory import AMPLITUDE, SPECTRA

DECLINATIONS = -70, 28  # of the band, in degrees
HIGHEST_M = 2  # the filter removes the Fourier modes of each circle up to this
BEAM_ARCMIN = 90  # of the survey
DUST = 0.04  # the cleaning coefficient of the survey and of the Planck-like map
WHITE = {"ground": 20, "planck": 55, "353": 300}  # the noise of each file, in µK·arcmin
GROUND_FSKY = 0.8  # of the Galactic cuts
PLANCK_FSKY = 0.6


def is_scanned(sin_declination: Array) -> Mask:
    """Say which directions lie in the survey's band."""
    low, high = np.sin(np.radians(DECLINATIONS))
    return (low < sin_declination) & (sin_declination < high)


def _filter_of_circle(pixels: int) -> Matrix:
    """Return the projection that removes m ≤ HIGHEST_M from a circle of so many pixels."""
    steps = 2 * np.pi / pixels * (np.arange(pixels)[:, None] - np.arange(pixels))
    removed = sum(np.cos(m * steps) for m in range(-HIGHEST_M, HIGHEST_M + 1)) / pixels
    return np.eye(pixels) - removed


def scan_filter(nside: int) -> ObservationMatrix:
    """Return the survey's matrix as TOAST lays one out: sparse, for I, Q and U, and NESTED. It is equatorial."""
    heights, sizes = np.unique(-sky.directions(nside)[:, 2].round(12), return_counts=True)  # from the north
    circles = []
    for height, size in zip(-heights, sizes, strict=True):
        circles.append(scipy.sparse.csr_array(_filter_of_circle(size) * is_scanned(height)))
    in_ring_order = scipy.sparse.block_diag(circles, format="csr")
    ring_pixels = sky.grid(nside).nest2ring(np.arange(12 * nside**2))
    of_one_stokes = in_ring_order[ring_pixels][:, ring_pixels]
    return ObservationMatrix(scipy.sparse.block_diag([of_one_stokes] * 3, format="csr"), nside, nested=True)


class GroundMock:
    """The files of one such mock, at `file_nside`, for an analysis at `nside`."""

    def __init__(self, folder: Path, nside: int, file_nside: int, seed: int) -> None:
        self.folder = folder
        self.nside = nside
        self.file_nside = file_nside
        self.seed = seed
        self.lmax = 3 * file_nside - 1

    def _harmonics(self, tau: float) -> tuple[Array, Array]:
        """Return the Galactic a_ℓm (3, lm) of the CMB and of the dust."""
        spectra = extended(CachedCosmology(AMPLITUDE, {}).spectra(tau, lensed=True), self.lmax)
        theory = dict(zip(SPECTRA, spectra, strict=True))
        rng = generator(self.seed, "ground sky")
        cmb = sky.complex_alm(draw_modes(theory, self.lmax, rng))
        dust = MockSky.draw(theory, self.file_nside, rng).dust
        return cmb, np.vstack([sky.analyse(dust[:1], self.lmax), sky.analyse(dust[1:], self.lmax)])

    def _with_noise(self, alm: Array, name: str, uk_arcmin: float) -> Array:
        """Return I, Q, U in µK: a sky averaged over the file's pixels, and white noise."""
        alm = alm * pixel_window(self.file_nside, self.lmax)[[0, 1, 1]][:, sky.alm_ells(self.lmax)]
        maps = np.vstack([sky.synthesise(alm[:1], self.file_nside), sky.synthesise(alm[1:], self.file_nside)])
        pixel_arcmin = 60 * np.degrees(np.sqrt(4 * np.pi / maps.shape[1]))
        return maps + uk_arcmin / pixel_arcmin * generator(self.seed, "noise", name).standard_normal(maps.shape)

    def _write_map(self, name: str, maps: Array, coordinates: str = "galactic") -> None:
        write_fits(self.folder / f"mock_{name}.fits", SIMULATION_UNITS, maps * 1e-6, nested=True, frame=coordinates)

    def write_maps(self, tau: float) -> None:
        """Write the survey's matrix and its two halves, the Planck-like map, and two halves of a dust template."""
        cmb, dust = self._harmonics(tau)
        channel = cmb + DUST / (1 + DUST) * dust
        self._write_map("planck", self._with_noise(channel, "planck", WHITE["planck"]))

        matrix = scan_filter(self.file_nside)
        with replacing(self.folder / "mock_ground_obs_matrix.npz") as temporary, open(temporary, "wb") as file:
            scipy.sparse.save_npz(file, matrix.values, compressed=False)
        beam = gaussian_window(BEAM_ARCMIN, self.lmax)[[0, 1, 1]][:, sky.alm_ells(self.lmax)]
        from_the_ground = rotated(channel * beam, "equatorial", back=True)
        for half in (1, 2):
            unfiltered = self._with_noise(from_the_ground, f"ground{half}", WHITE["ground"])
            self._write_map(f"ground{half}", matrix(unfiltered[None])[0], "equatorial")
            self._write_map(f"353hm{half}", self._with_noise(cmb + dust, f"353hm{half}", WHITE["353"]))

    def write_masks(self) -> None:
        """Write each map's mask, in Galactic coordinates. The survey's keeps the pixels that it has wholly scanned."""
        north_pole = rotation_to_galactic("equatorial")[:, 2]
        scanned = regrade(is_scanned(sky.directions(4 * self.nside) @ north_pole), self.nside) == 1
        distance = plane_distance(self.nside)
        masks = {
            "ground": scanned & (distance >= np.quantile(distance, 1 - GROUND_FSKY)),
            "planck": distance >= np.quantile(distance, 1 - PLANCK_FSKY),
        }
        for name, mask in masks.items():
            write_fits(self.folder / f"mock_mask_{name}.fits", {"MASK": ""}, mask[None], nested=True)
