"""Public data, through the commands."""

import json
import shutil

import h5py
import numpy as np
import pytest
from support import GRID, refused, run, settings


@pytest.fixture
def folder(tmp_path, theory_file):
    (tmp_path / "runs").mkdir()
    shutil.copy(theory_file, tmp_path / "runs")
    return tmp_path


def test_commander_gives_plancks_tt(data, folder):
    (folder / "taumpi.toml").write_text(f"""
        theory.{GRID}
        sky.temperature_mask = "{data}/masks/com_mask_cutoff_0.9_nside_16.fits"
        spectra.estimate = ["TT"]
        pairs.auto.maps = ["commander", "commander"]
        [maps.commander]
        file = {{ path = "{data}/maps/map_commander_nside_128.fits", unit = "uK" }}
        beam.fwhm_arcmin = 60
    """)
    run(folder, "tau-run", "--until", "spectra")
    ell, published = np.loadtxt(data / "spectra/planck2018_TT.dat")[:28, :2].T
    with h5py.File(folder / "runs/pairs/auto/spectra.h5") as file:
        found, fiducial = (file[name][:28] * ell * (ell + 1) / (2 * np.pi) for name in ("TT", "fiducial/TT"))
    pulls = (found - published) / (fiducial * np.sqrt(2 / (2 * ell + 1)))
    print(f"rms {np.sqrt(np.mean(pulls**2)):.2f}, largest {np.abs(pulls).max():.2f}, D2 {found[0]:.0f}")
    # The masks differ, so the two measurements are not of the same sky.
    assert np.sqrt(np.mean(pulls**2)) < 0.7 and np.abs(pulls).max() < 1.5 and 60 < found[0] < 115
    assert "believable" in refused(folder, "tau-prepare", *settings("maps.commander.file.unit=mK"))


def test_wmap_v_gives_the_dust_coefficient(data, folder):
    (folder / "taumpi.toml").write_text(f"""
        sky.cleaning_mask = "{data}/masks/mask_T100_QU_galactic_fsky070_ns0016.fits"
        [templates.dust.file]
        path = "{data}/maps/planck353_QU_nside32_nest_FRG_DATA.npy"
        unit = "K_CMB"
        ordering = "nested"
        [maps.V]
        file = {{ path = "{data}/maps/wmap_band_iqumap_r9_7yr_V_v4_udgraded32.fits", unit = "mK" }}
        clean_with = ["dust"]
    """)
    print(run(folder, "tau-prepare").stdout)
    with h5py.File(folder / "runs/maps/V.h5") as file:
        assert file["polarisation/coefficients"][0] == pytest.approx(0.016, abs=0.002)


def test_published_tables_give_their_tau(data, folder):
    (folder / "taumpi.toml").write_text(f"""
        theory.{GRID}
        likelihoods.sroll2.method = "table"
        likelihoods.sroll2.file = "{data}/cobaya/data/planck_sroll2_lowE_native/sroll2_prob_table.txt"
        likelihoods.planck = {{ method = "table", file = "{data}/cobaya/data/planck_2018_lowE_native/prob_table.txt" }}
    """)
    found = [[row["mean"], row["std"]] for row in json.loads(run(folder, "tau-scan", "--json").stdout)]
    np.testing.assert_allclose(found, [[0.0559, 0.0058], [0.0487, 0.0082]], atol=3e-4)
