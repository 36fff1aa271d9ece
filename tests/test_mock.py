"""From the mock's FITS files to τ."""

import json
import re
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from support import assert_same_product, copy_of, refused, run, settings

ROOT, PAIR = Path(__file__).parents[1], ("--pair", "100x143")


def test_recovers_what_was_put_in(mock, tmp_path):
    folder = copy_of(mock, tmp_path)
    truth = json.loads((folder / "truth.json").read_text())
    result = run(folder, "tau-run", *PAIR, "--likelihood", "momento_joint", "--likelihood", "pixel", ranks=2)
    assert "[MOCK data] Posteriors" in result.stdout and "MOCK" in (folder / "run/report/index.html").read_text()
    for row in json.loads(run(folder, "tau-scan", "--json").stdout):
        assert abs(row["mean"] - truth["tau"]) < 3 * row["std"] < 0.03 and row["mock"]
    for name, coefficients in truth["coefficients"].items():
        with h5py.File(folder / f"run/maps/{name}.h5") as maps, h5py.File(folder / f"run/noise/{name}.h5") as noise:
            found = maps["polarisation"]
            assert (np.abs(found["coefficients"][:] - list(coefficients.values())[1:]) < 3 * found["errors"][:]).all()
            assert noise["held_out_chi2"][:].mean() == pytest.approx(1, abs=0.1) and noise.attrs["mock"]
    with h5py.File(folder / "run/pairs/100x143/spectra.h5") as file:
        assert abs(file.attrs["BB_chi2"] - file.attrs["BB_dof"]) < 3 * np.sqrt(2 * file.attrs["BB_dof"])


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


@pytest.mark.parametrize("name", ["sroll2", "planck-2018", "sroll2-fitted-noise"])
def test_real_configs_run_on_stand_ins(mock, tmp_path, name):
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
    assert abs(mean - 0.06) < 3 * width and "[MOCK data]" in output
