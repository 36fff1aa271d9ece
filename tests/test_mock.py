"""From the mock's FITS files to τ."""

import json
import re
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from support import assert_same_product, copy_of, refused, run, settings

from taumpi.arrays import generator
from taumpi.files.products import read_product
from taumpi.files.trees import from_tree
from taumpi.inference.scan import posteriors
from taumpi.likelihoods.pixel import build_pixel
from taumpi.sky.degrade import Degrader
from taumpi.sky.mock import MockSky
from taumpi.sky.windows import pixel_window
from taumpi.spectra.estimator import Geometry

ROOT, PAIR = Path(__file__).parents[1], ("--pair", "100x143")


def tau_of_the_mocks_cmb(folder, theory):
    """Return the pixel likelihood's posterior for the mock's CMB alone, with no noise or foreground."""
    geometry = from_tree(Geometry, read_product(folder / "run/pairs/100x143/estimator.h5", ["geometry"])["geometry"])
    cmb = MockSky.draw(theory.fiducial, 16, generator(2021, "sky")).cmb
    pixels = Degrader(8, geometry.window / pixel_window(16, 23))(cmb[1:])[:, geometry.polarisation_mask].ravel()
    both, silent = np.tile(pixels, 2), [np.zeros((len(pixels),) * 2)] * 2
    likelihood = build_pixel(geometry, silent, theory, both, ell=np.arange(2, 24))
    return posteriors(theory.tau, likelihood.scan({"pixels": both[None]}))


def test_recovers_what_was_put_in(mock, theory, tmp_path):
    folder = copy_of(mock, tmp_path)
    truth = json.loads((folder / "truth.json").read_text())
    result = run(folder, "tau-run", *PAIR, "--likelihood", "momento_joint", "--likelihood", "pixel", ranks=2)
    assert "[MOCK data] Posteriors" in result.stdout and "MOCK" in (folder / "run/report/index.html").read_text()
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


def stand_in(mock, location, data):
    """Give a file that a real config names the mock's file of the same kind, in the real one's form."""
    name, target = Path(location).name, data / location
    band = re.search("100|143|353|030|$", name)[0].lstrip("0")
    part = re.search(r"ds\d|$", name)[0] or "".join(re.findall(r"(?:halfmission|ringhalf)-(\d)", name)).replace(
        "1", "hm1"
    ).replace("2", "hm2")
    mask = np.fromfile(mock / "mock_mask_polarisation.dat", "f4") > 0
    sky = hp.read_map(mock / "mock_100.fits", (0, 1, 2))
    if "*" in name:
        for number in range(100):
            maps = hp.read_map(mock / f"sims/mock_{band}{part}_{number:04d}.fits", None) + sky * ("SRoll" in name)
            hp.write_map(str(target).replace("*", f"{number:05d}"), maps, dtype=np.float32)
    elif name.startswith("input_sky"):
        hp.write_map(target, sky)
    elif name.startswith("ffp8"):
        rows = np.concatenate([hp.ring2nest(8, np.flatnonzero(mask)) + start for start in (768, 1536)])
        matrix = np.zeros((2304, 2304))
        matrix[np.ix_(rows, rows)] = 1e-12 * np.fromfile(mock / f"mock_n0_{band}.dat", "f4").reshape(len(rows), -1)
        matrix.tofile(target)
    else:
        kinds = {"mask_": "mock_mask_polarisation.dat", "noise": f"mock_n0_{band}.dat"}
        target.symlink_to(mock / kinds.get(name[:5], f"mock_{band}{part}.fits"))


@pytest.fixture(scope="module")
def mock_tau(mock, tmp_path_factory):
    folder = copy_of(mock, tmp_path_factory.mktemp("own"))
    run(folder, "tau-momento", *PAIR, "--likelihood", "momento_ee")
    return json.loads(run(folder, "tau-scan", "--json", *PAIR, "--likelihood", "momento_ee").stdout)[0]["mean"]


@pytest.mark.parametrize("name", ["sroll2", "planck-2018", "sroll2-fitted-noise"])
def test_real_configs_run_on_stand_ins(mock, mock_tau, tmp_path, name):
    text = (ROOT / f"configs/{name}.toml").read_text().replace("hold_out = 100", "hold_out = 20")
    for folder in ("configs", "data/sims", f"runs/{name}"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "configs/c.toml").write_text(text)
    (tmp_path / f"runs/{name}/theory.h5").symlink_to(mock / "run/theory.h5")
    for location in set(re.findall(r'"\.\./data/(.*?)"', text)):
        if "ds" not in location:
            stand_in(mock, location, tmp_path / "data")
    output = run(
        tmp_path,
        "tau-run",
        "configs/c.toml",
        *PAIR,
        "--likelihood",
        "momento_ee",
        "--until",
        "scan",
        *settings("sky.nside=8", "theory.tau.step=0.005"),
    ).stdout
    mean, width = map(float, re.search(r"momento_ee +EE +(\S+) +(\S+)", output).groups())
    assert "[MOCK data]" in output
    if name == "sroll2-fitted-noise":  # its stand-in is N₀, which the mock makes too low
        assert re.search("momento_ee .* FAILED: difference", output)
    else:  # the mock's own sky and noise, with half its simulations
        assert abs(mean - mock_tau) < 0.5 * width and re.search("momento_ee .* passed", output)
