"""The maps, masks, noise simulations and covariances of the mock, as a mission would publish them."""

import re
from pathlib import Path

import numpy as np
from astropy.io import fits

from taumpi.arrays import Array, Mask, generator
from taumpi.noise import models
from taumpi.noise.mock import Detectors, Scan
from taumpi.products.camb_cache import CachedCosmology
from taumpi.products.writing import replacing, write_whole
from taumpi.sky.degrade import Degrader
from taumpi.sky.harmonics import nside_of
from taumpi.sky.masks import to_nested
from taumpi.sky.mock import MockSky, plane_distance
from taumpi.sky.windows import cosine_window, pixel_window
from taumpi.spectra.theory import AMPLITUDE, SPECTRA

# The paper's SRoll2 cleaning coefficients: dust in T, dust in P, synchrotron in P.
COEFFICIENTS = {"100": (0.0237, 0.0193, 0.0191), "143": (0.0398, 0.0396, 0.0102)}
# The levels of Detectors, set so that the 100×143 EE errors are near the published ones.
# A full mission is the mean of its two detector sets.
LEVELS = {
    "100": (100, 13, 0.30, 0.07),
    "143": (85, 11, 0.25, 0.07),
    "353": (600, 8, 1.0, 0.1),
    "30": (250, 5, 0.5, 0.05),
}
SETS = {"100": ("ds1", "ds2"), "143": ("ds1", "ds2"), "353": ("hm1", "hm2"), "30": ("hm1", "hm2")}
MAP_UNITS = dict.fromkeys(("I_STOKES", "Q_STOKES", "U_STOKES"), "K_CMB") | {"HITS": ""}  # by column
MAP_UNITS |= dict.fromkeys(("II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV"), "(K_CMB)^2")
SIMULATION_UNITS = dict.fromkeys(("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"), "K_CMB")
# A second synchrotron template, like WMAP's K band: its brightness over 30 GHz's, from the paper's two coefficients at
# 100 GHz, and the white noise of each half in µK·arcmin.
K_SYNCHROTRON = 0.0191 / 0.0094
K_NOISE = 450
MASKS = {"": 0.54, "_045": 0.45}  # of polarisation, by the ending of their files. The second lies within the first
UNSEEN = -1.6375e30
MONOPOLE = 70.0  # µK
MISSED_PIXELS = 5  # of a half mission


def write_fits(path: Path, units: dict[str, str], maps: Array, *, nested: bool, frame: str = "galactic") -> None:
    """Write RING maps (column, pixel) as a HEALPix table that is marked as mock. `units` has each column's, by name."""
    width = min(1024, maps.shape[1] // 3)
    rows = (to_nested(maps) if nested else maps).astype(">f4").reshape(len(maps), -1, width)
    columns = [fits.Column(name, f"{width}E", units[name], array=x) for name, x in zip(units, rows, strict=True)]
    table = fits.BinTableHDU.from_columns(columns)
    ordering = "NESTED" if nested else "RING"
    nside = nside_of(maps.shape[1])
    table.header.update(PIXTYPE="HEALPIX", ORDERING=ordering, NSIDE=nside, COORDSYS=frame.upper(), POLCCONV="COSMO")
    table.header.update(INDXSCHM="IMPLICIT", BAD_DATA=UNSEEN)
    primary = fits.PrimaryHDU()
    primary.header["TAUMOCK"] = table.header["TAUMOCK"] = True, "MOCK data from tau-mock, not Planck's"
    with replacing(path) as temporary:
        fits.HDUList([primary, table]).writeto(temporary, output_verify="ignore")


class Mock:
    """The files of one mock, at twice the Nside of its analysis."""

    def __init__(self, folder: Path, nside: int, seed: int) -> None:
        self.folder = folder
        self.nside = nside  # of the analysis
        self.file_nside = 2 * nside
        self.seed = seed
        self.scan = Scan.build(self.file_nside)
        self.detectors = {}
        for band, halves in SETS.items():
            for half in halves:
                bias = generator(seed, "bias", band, half).normal(size=len(self.scan.leakage))
                self.detectors[band + half] = Detectors(self.scan, *LEVELS[band], bias)
        self.variance = {name: detectors.variance for name, detectors in self.detectors.items()}
        for band in COEFFICIENTS:
            self.variance[band] = (self.variance[band + "ds1"] + self.variance[band + "ds2"]) / 4

    def mask(self, fsky: float) -> Mask:
        """Return the share `fsky` of the analysis pixels that are farthest from the mock's Galactic plane."""
        distance = plane_distance(self.nside)
        return distance >= np.quantile(distance, 1 - fsky)

    def noise(self, label: object) -> dict[str, Array]:
        """Return the I, Q, U noise of every file in µK, for the data or for one simulation, as the `label` says."""
        noise = {}
        for name, detectors in self.detectors.items():
            noise[name] = detectors.draw(self.variance[name], generator(self.seed, "noise", name, label))
        for band in COEFFICIENTS:
            noise[band] = (noise[band + "ds1"] + noise[band + "ds2"]) / 2
        return noise

    def write_simulation(self, number: int) -> None:
        """Write one noise simulation of every file."""
        for name, noise in self.noise(number).items():
            path = self.folder / f"sims/mock_{name}_{number:04d}.fits"
            write_fits(path, SIMULATION_UNITS, noise * 1e-6, nested=False)

    def _write_map(self, name: str, signal: Array, noise: Array) -> None:
        stokes = (signal + noise + [[MONOPOLE], [0], [0]]) * 1e-6
        if "hm" in name:  # a half mission misses some pixels; here they are those of fewest hits in the plane
            is_off_the_plane = plane_distance(self.file_nside) > 0.1
            stokes[:, np.argsort(self.scan.hits + 1e3 * is_off_the_plane)[:MISSED_PIXELS]] = UNSEEN
        qq, qu, uu = self.variance[name] * 1e-12
        columns = np.vstack([stokes, np.rint(1000 * self.scan.hits), qq / 2, 0 * qq, 0 * qq, qq, qu, uu])
        write_fits(self.folder / f"mock_{name}.fits", MAP_UNITS, columns, nested=True)

    def write_maps(self, tau: float) -> None:
        """Write every map and template of one sky with this τ."""
        theory = dict(zip(SPECTRA, CachedCosmology(AMPLITUDE, {}).spectra(tau, lensed=True), strict=True))
        sky = MockSky.draw(theory, self.file_nside, generator(self.seed, "sky"))
        signals = {band: sky.channel(*coefficients) for band, coefficients in COEFFICIENTS.items()}
        signals |= {"353": sky.cmb + sky.dust, "30": sky.cmb + sky.synchrotron}
        for name, noise in self.noise("data").items():
            band = re.sub("(ds|hm).*", "", name)
            self._write_map(name, signals[band], noise)
        pixel_arcmin = 60 * np.degrees(np.sqrt(4 * np.pi / sky.cmb.shape[1]))
        for name in ("22hm1", "22hm2"):
            noise = K_NOISE / pixel_arcmin * generator(self.seed, "noise", name).standard_normal(sky.cmb.shape)
            stokes = (sky.cmb + K_SYNCHROTRON * sky.synchrotron + noise) * 1e-6
            write_fits(self.folder / f"mock_{name}.fits", SIMULATION_UNITS, stokes, nested=True)

    def write_masks(self) -> None:
        """Write the processing mask, the mask of temperature and cleaning, and those of polarisation."""
        distance = plane_distance(self.file_nside)
        taper = (1 + np.sin(np.pi * np.clip((distance - np.quantile(distance, 0.15)) / 0.1, -0.5, 0.5))) / 2
        for name, weights in (("processing", taper), ("070", self.mask(0.70))):
            write_fits(self.folder / f"mock_mask_{name}.fits", {"MASK": ""}, weights[None], nested=True)
        for ending, fsky in MASKS.items():
            write_whole(self.folder / f"mock_mask_polarisation{ending}.dat", self.mask(fsky).astype("<f4").tobytes())

    def write_base(self, band: str) -> None:
        """Write N₀ as a map-maker predicts it: too low, with even drifts, independent offsets and no systematics."""
        lmax = 3 * self.nside - 1
        mask = self.mask(MASKS[""])
        window = cosine_window(self.nside, lmax) * pixel_window(self.nside, lmax)
        degrade = Degrader(self.nside, window)
        stripes = np.array([degrade(x.reshape(2, -1))[:, mask].ravel() for x in self.scan.stripes.T.toarray()])
        white = models.from_variance(models.noise_density(self.variance[band], self.file_nside), mask, window[1])
        one_set = self.detectors[band + "ds1"]
        drifts = models.from_spectrum(one_set.drift_spectrum(lmax, slope=-1.7), mask, window[1])
        covariance = 0.6 * (white + (drifts + one_set.striping**2 * stripes.T @ stripes) / 2)
        for ending, fsky in MASKS.items():
            is_kept = np.tile(self.mask(fsky)[mask], 2)
            kept = np.ix_(is_kept, is_kept)
            write_whole(self.folder / f"mock_n0_{band}{ending}.dat", covariance[kept].astype("<f4").tobytes())
