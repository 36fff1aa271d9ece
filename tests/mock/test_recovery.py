"""From the mock's FITS files to τ."""

import json

import h5py
import healpy as hp
import numpy as np
from support import PAIR, assert_same_product, copy_of, refused, run, settings

from taumpi.arrays import generator
from taumpi.inference.scan import posteriors
from taumpi.likelihoods.pixel import build_pixel
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.sky.degrade import Degrader
from taumpi.sky.mock import MockSky
from taumpi.sky.windows import pixel_window


def tau_of_the_mocks_cmb(folder, theory):
    """Return the pixel likelihood's posterior for the mock's CMB alone, with no noise or foreground."""
    geometry = layouts.GEOMETRY.unpack(
        read_product(folder / "run/pairs/100x143/estimator.h5", ["geometry"])["geometry"]
    )
    cmb = MockSky.draw(theory.fiducial, 16, generator(2021, "sky")).cmb
    pixels = Degrader(8, geometry.window / pixel_window(16, 23))(cmb[1:])[:, geometry.polarisation_mask].ravel()
    both, silent = np.tile(pixels, 2), [np.zeros((len(pixels),) * 2)] * 2
    likelihood = build_pixel(geometry, silent, theory, both, ell=np.arange(2, 24))
    return posteriors(theory.tau, likelihood.scan({"pixels": both[None]}))


def test_recovers_what_was_put_in(mock, theory, tmp_path):
    folder = copy_of(mock, tmp_path)
    truth = json.loads((folder / "truth.json").read_text())
    result = run(folder, "tau-run", *PAIR, "--likelihood", "momento_joint", "--likelihood", "pixel", ranks=2)
    assert "[MOCK data] The optical" in result.stdout and "MOCK" in (folder / "run/report/index.html").read_text()
    own = tau_of_the_mocks_cmb(folder, theory)
    for row in json.loads(run(folder, "tau-scan", "--json").stdout):
        # Cosmic variance is common to both, so they differ by the noise's part of the width alone.
        assert abs(row["mean"] - own.mean[0]) < 2 * np.sqrt(row["std"] ** 2 - own.std[0] ** 2) and row["std"] < 0.0065
        assert row["mock"] and row["trust"] == "passed"
    for name, coefficients in truth["coefficients"].items():
        with h5py.File(folder / f"run/maps/{name}.h5") as maps, h5py.File(folder / f"run/noise/{name}.h5") as noise:
            found, chi2 = maps["polarisation"], noise["held_out_chi2"][:]
            assert (np.abs(found["coefficients"][:] - list(coefficients.values())[1:]) < 3 * found["errors"][:]).all()
            assert abs(chi2.mean() - 1) < 3 * chi2.std() / np.sqrt(len(chi2)) < 0.04 and noise.attrs["mock"]


def test_the_noise_fit_is_the_same_on_three_ranks_and_ignores_held_out_simulations(mock, tmp_path):
    folder = copy_of(mock, tmp_path)
    (folder / "run/noise/100.h5").unlink()
    run(folder, "tau-noise", *PAIR, ranks=3)
    assert_same_product(mock / "run/noise/100.h5", folder / "run/noise/100.h5")
    (folder / "sims/mock_100_0199.fits").write_bytes((folder / "sims/mock_100ds1_0199.fits").read_bytes())
    run(folder, "tau-run", *PAIR, "--until", "noise")
    with h5py.File(mock / "run/noise/100.h5") as before, h5py.File(folder / "run/noise/100.h5") as after:
        np.testing.assert_array_equal(before["covariance"], after["covariance"])
        assert after["held_out_chi2"][-1] > 1.4 * before["held_out_chi2"][-1]


def test_simulations_are_cleaned_as_the_data_are(mock):
    def read(path, name):
        with h5py.File(mock / "run" / path) as file:
            return file[name][()]

    dust, synchrotron = read("maps/100.h5", "polarisation/coefficients")
    own, *templates = (
        read(f"maps/simulations/{name}.h5", "QU")[-1]
        for name in ("maps/100", "templates/dust_hm1", "templates/synchrotron_hm1")
    )
    cleaned = (1 + dust + synchrotron) * own - dust * templates[0] - synchrotron * templates[1]
    mask = np.fromfile(mock / "mock_mask_polarisation.dat", "f4") > 0
    np.testing.assert_allclose(
        read("noise/100.h5", "held_out")[-1] + read("noise/100.h5", "mean_template"),
        cleaned[:, mask].ravel(),
        atol=1e-6,
    )


def test_sharing_a_template_and_mismatched_simulations(mock, tmp_path):
    folder = copy_of(mock, tmp_path)
    assert (
        "correlates their noise"
        in run(folder, "tau-prepare", *PAIR, *settings('pairs.100x143.maps=["100", "143ds1_hm1"]')).stderr
    )
    path = folder / "sims/mock_100_0050.fits"
    hp.write_map(path, hp.ud_grade(hp.read_map(path, None), 32), column_units="K", overwrite=True)
    assert "mock_100_0050.fits has Nside 32" in refused(folder, "tau-prepare", *PAIR, ranks=2)
