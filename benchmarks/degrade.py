"""tau-prepare on a mock file of Planck's size and layout, against the plain healpy recipe."""

from common import WORK, child, fresh, row  # isort: skip

import shutil
import sys

import healpy as hp
import numpy as np
from astropy.io import fits

from taumpi.products.hdf5 import read_product
from taumpi.sky.windows import cosine_window, pixel_window

FOLDER, NSIDE = WORK / "degrade", 2048
NAMES = ("I_STOKES", "Q_STOKES", "U_STOKES", "HITS", "II_COV", "IQ_COV", "IU_COV", "QQ_COV", "QU_COV", "UU_COV")


def write_map():
    """Write 2 GB: ten float32 columns, NESTED, with 30,000 unset pixels."""
    row, npix, rng = np.dtype([(name, ">f4") for name in NAMES]), 12 * NSIDE**2, np.random.default_rng(0)
    header = fits.BinTableHDU.from_columns([fits.Column(name, "E", "K_CMB") for name in NAMES]).header
    header.update(NAXIS2=npix, PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=NSIDE, COORDSYS="GALACTIC")
    with open(FOLDER / "mock.fits", "wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for _ in range(48):
            chunk = np.zeros(npix // 48, row)
            unset = rng.integers(len(chunk), size=30000 // 48)
            for name in NAMES[:3]:
                chunk[name] = 6e-5 * rng.standard_normal(len(chunk), np.float32)
                chunk[name][unset] = hp.UNSEEN
            file.write(chunk.tobytes())
        file.write(bytes(-file.tell() % 2880))


def plain_healpy():
    """The recipe at its quickest: no iterations, and only the multipoles needed."""
    alm = hp.map2alm(hp.read_map(FOLDER / "mock.fits", field=(0, 1, 2)), lmax=47, iter=0)
    window = cosine_window(16, 47) * pixel_window(16, 47) * (np.arange(48) > 1)
    np.save(
        FOLDER / "healpy.npy",
        1e6 * hp.alm2map([hp.almxfl(a, w) for a, w in zip(alm, window[[0, 1, 1]], strict=True)], 16),
    )


def main():
    fresh(FOLDER)
    write_map()
    (FOLDER / "taumpi.toml").write_text('mock = true\nmaps.mock.file = "mock.fits"')
    baseline, ours = child("python", __file__, "healpy"), child("tau-prepare", FOLDER / "taumpi.toml")
    expected, found = np.load(FOLDER / "healpy.npy"), read_product(FOLDER / "runs/maps/mock.h5")
    difference = np.std(found["Q"] - expected[1]) / expected[1].std()  # healpy reads unset pixels as zero
    costs = (f"{own.wall:.1f} s, {own.gigabytes:.1f} GB" for own in (ours, baseline))
    work = f"Degrading a mock 2 GB file of Nside 2048, to within {difference:.0%} of healpy"
    row(work, next(costs), f"healpy without iterations, {next(costs)}", f"{baseline.wall / ours.wall:.1f}×")
    shutil.rmtree(FOLDER)


if __name__ == "__main__":
    plain_healpy() if sys.argv[1:] == ["healpy"] else main()
