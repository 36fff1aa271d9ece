"""tau-mock."""

import json
import sys
from functools import lru_cache
from importlib import resources
from pathlib import Path
from string import Template

import numpy as np
from astropy.io import fits

from taumpi.arrays import Array, Mask, Matrix, generator
from taumpi.errors import UserError, blame
from taumpi.files.products import replacing, write_text
from taumpi.noise import models
from taumpi.noise.mock import Detectors, Scan
from taumpi.parallel import World
from taumpi.sky.degrade import Degrader
from taumpi.sky.masks import to_nested
from taumpi.sky.mock import MockSky, plane_distance
from taumpi.sky.windows import cosine_window, pixel_window
from taumpi.spectra.theory import SPECTRA, Cosmology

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
MAP_COLUMNS = ("I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV")
SIMULATION_COLUMNS = ("TEMPERATURE", "Q_POLARISATION", "U_POLARISATION")
UNSEEN, MONOPOLE = -1.6375e30, 70.0
# Each map of the config: its files, and the half mission of its templates. The maps of a pair never share one.
MAPS = {
    "100": ("100", 1),
    "143": ("143", 2),
    "100ds1": ("100ds1", 1),
    "100ds2": ("100ds2", 1),
    "143ds1": ("143ds1", 2),
    "143ds2": ("143ds2", 2),
    "100ds2_hm2": ("100ds2", 2),
    "143ds1_hm1": ("143ds1", 1),
}


def _write_fits(path: Path, names: tuple[str, ...], units: list[str], maps: Array, *, nested: bool) -> None:
    width = min(1024, maps.shape[1] // 3)
    rows = (to_nested(maps) if nested else maps).astype(">f4").reshape(len(maps), -1, width)
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column(name, f"{width}E", unit, array=values)
            for name, unit, values in zip(names, units, rows, strict=True)
        ]
    )
    table.header.update(
        PIXTYPE="HEALPIX",
        ORDERING="NESTED" if nested else "RING",
        NSIDE=round((maps.shape[1] / 12) ** 0.5),
        COORDSYS="GALACTIC",
        POLCCONV="COSMO",
        INDXSCHM="IMPLICIT",
        BAD_DATA=UNSEEN,
    )
    primary = fits.PrimaryHDU()
    primary.header["TAUMOCK"] = table.header["TAUMOCK"] = True, "MOCK data from tau-mock, not Planck's"
    with replacing(path) as temporary:
        fits.HDUList([primary, table]).writeto(temporary, output_verify="ignore")


def _write_raw(path: Path, array: Array) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(array.astype("<f4").tobytes())


class Mock:
    """The files of one mock, at twice the Nside of its analysis."""

    def __init__(self, folder: Path, nside: int, seed: int) -> None:
        self.folder, self.nside, self.seed = folder, nside, seed
        self.scan = Scan.build(2 * nside)
        self.detectors = {
            band + half: Detectors(
                self.scan, *LEVELS[band], generator(seed, "bias", band, half).normal(size=len(self.scan.leakage))
            )
            for band, halves in SETS.items()
            for half in halves
        }
        self.variance = {name: detectors.variance for name, detectors in self.detectors.items()}
        self.variance |= {
            band: (self.variance[band + "ds1"] + self.variance[band + "ds2"]) / 4 for band in COEFFICIENTS
        }

    def mask(self, fsky: float) -> Mask:
        distance = plane_distance(self.nside)
        return distance >= np.quantile(distance, 1 - fsky)

    def noise(self, label: object) -> dict[str, Array]:
        noise = {
            name: detectors.draw(self.variance[name], generator(self.seed, "noise", name, label))
            for name, detectors in self.detectors.items()
        }
        return noise | {band: (noise[band + "ds1"] + noise[band + "ds2"]) / 2 for band in COEFFICIENTS}

    def write_simulation(self, number: int) -> None:
        for name, maps in self.noise(number).items():
            _write_fits(
                self.folder / f"sims/mock_{name}_{number:04d}.fits",
                SIMULATION_COLUMNS,
                ["K_CMB"] * 3,
                maps * 1e-6,
                nested=False,
            )

    def write_maps(self, tau: float) -> None:
        theory = dict(zip(SPECTRA, Cosmology(1.870, {}).spectra(tau, lensed=True), strict=True))
        sky = MockSky.draw(theory, 2 * self.nside, generator(self.seed, "sky"))
        signals = {band: sky.channel(*coefficients) for band, coefficients in COEFFICIENTS.items()}
        signals |= {"353": sky.cmb + sky.dust, "30": sky.cmb + sky.synchrotron}
        for name, noise in self.noise("data").items():
            stokes = (signals[name.partition("ds")[0].partition("hm")[0]] + noise + [[MONOPOLE], [0], [0]]) * 1e-6
            if "hm" in name:  # a half mission misses some pixels; here they are those of fewest hits in the plane
                stokes[:, np.argsort(self.scan.hits + 1e3 * (plane_distance(2 * self.nside) > 0.1))[:5]] = UNSEEN
            qq, qu, uu = self.variance[name] * 1e-12
            columns = np.vstack([stokes, np.rint(1000 * self.scan.hits), qq / 2, 0 * qq, 0 * qq, qq, qu, uu])
            _write_fits(
                self.folder / f"mock_{name}.fits",
                MAP_COLUMNS,
                [*["K_CMB"] * 3, "", *["(K_CMB)^2"] * 6],
                columns,
                nested=True,
            )

    def write_masks(self) -> None:
        distance = plane_distance(2 * self.nside)
        taper = (1 + np.sin(np.pi * np.clip((distance - np.quantile(distance, 0.15)) / 0.1, -0.5, 0.5))) / 2
        for name, weights in (("processing", taper), ("070", self.mask(0.70))):
            _write_fits(self.folder / f"mock_mask_{name}.fits", ("MASK",), [""], weights[None], nested=True)
        _write_raw(self.folder / "mock_mask_polarisation.dat", self.mask(0.54))

    def base_covariance(self, band: str) -> Matrix:
        """Return N₀ as a map-maker predicts it: too low, with even drifts, independent offsets and no systematics."""
        lmax, mask = 3 * self.nside - 1, self.mask(0.54)
        window = cosine_window(self.nside, lmax) * pixel_window(self.nside, lmax)
        degrade = Degrader(self.nside, window)
        stripes = np.array(
            [degrade(column.reshape(2, -1))[:, mask].ravel() for column in self.scan.stripes.T.toarray()]
        )
        white = models.from_variance(models.noise_density(self.variance[band], 2 * self.nside), mask, window[1])
        one_set = self.detectors[band + "ds1"]
        drifts = models.from_spectrum(one_set.drift_spectrum(lmax, slope=-1.7), mask, window[1])
        return 0.6 * (white + (drifts + one_set.striping**2 * stripes.T @ stripes) / 2)


def _config(*, quick: bool, tau: float, seed: int, simulations: int) -> str:
    def template(name: str) -> Template:
        return Template(resources.files("taumpi.commands").joinpath(name).read_text(encoding="utf-8"))

    maps = "".join(
        template("mock_map.toml").substitute(
            name=name, file=file, band=file[:3], half=half, dust=COEFFICIENTS[file[:3]][0], hold_out=simulations // 5
        )
        for name, (file, half) in MAPS.items()
    )
    return template("mock.toml").substitute(
        tau=tau,
        seed=seed,
        maps=maps.rstrip(),
        nside=8 if quick else 16,
        lmax=15 if quick else 31,
        step=0.005 if quick else 0.001,
        realisations=1000 if quick else 10000,
        delfi="samples = 20000\nnetworks = [{ mades = 2, units = 30 }]\n" if quick else "",
    )


def main(world: World, folder: Path, quick: bool, tau: float, seed: int, simulations: int | None) -> None:
    count, nside = simulations or (200 if quick else 500), 8 if quick else 16
    config = _config(quick=quick, tau=tau, seed=seed, simulations=count)

    def check() -> None:
        path = folder / "taumpi.toml"
        if path.exists() and path.read_bytes() != config.encode():
            raise UserError(f"{path} exists, and is not this mock's config. Choose another folder, or remove it.")
        with blame("--tau"):
            Cosmology(1.870, {}).z_re(tau)

    world.once(check)
    mock = lru_cache(1)(lambda: Mock(folder, nside, seed))
    tasks = [lambda: mock().write_maps(tau), lambda: mock().write_masks()]
    tasks += [
        lambda band=band: _write_raw(folder / f"mock_n0_{band}.dat", mock().base_covariance(band))
        for band in COEFFICIENTS
    ]  # type: ignore[misc]
    tasks += [lambda number=number: mock().write_simulation(number) for number in range(count)]  # type: ignore[misc]
    for task in world.share(tasks, "mock", costs=[40, 1, 60, 60, *[1] * count]):
        task()
    if world.is_root:
        names = ("dust_temperature", "dust_polarisation", "synchrotron_polarisation")
        truth = {
            "mock": True,
            "tau": tau,
            "coefficients": {band: dict(zip(names, c, strict=True)) for band, c in COEFFICIENTS.items()},
        }
        write_text(folder / "truth.json", json.dumps(truth, indent=1) + "\n")
        write_text(folder / "taumpi.toml", config)
        print(f"Wrote MOCK data with τ = {tau:g} to {folder}.")
        print(f"Analyse it with: tau-run {folder / 'taumpi.toml'} --pair 100x143", file=sys.stderr)
