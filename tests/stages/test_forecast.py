"""tau-forecast."""

import json
import shutil

import numpy as np
import pytest
from support import GRID, ROOT, copy_of, refused, run, settings

import taumpi
from taumpi.products.hdf5 import read_product

CONFIG = f"""
output = "run"
sky = {{ nside = 8, polarisation_mask.galactic_fsky = 1.0, temperature_mask.galactic_fsky = 1.0 }}
theory.{GRID}
maps.a.noise = {{ white_uk_arcmin = 30 }}
maps.b.noise = {{ white_uk_arcmin = 30, scale = 2.0 }}
pairs.axb.maps = ["a", "b"]
[likelihoods]
cross = {{ method = "momento", spectra = ["EE", "BB"] }}
maps = {{ method = "pixel", spectra = ["TT", "TE", "EE", "BB"] }}
unable = {{ method = "simlow" }}
"""


@pytest.fixture
def folder(tmp_path, theory_file, tensors_file):
    (tmp_path / "run").mkdir()
    for file in (theory_file, tensors_file):
        shutil.copy(file, tmp_path / "run")
    (tmp_path / "taumpi.toml").write_text(CONFIG)
    return tmp_path


def closed_forms(plane):
    """Return the Fisher matrices of the cross-spectra to ℓ = 15, and of the maps to ℓ = 23."""
    cl, slopes = plane.theory.fiducial, [plane.theory.interpolate(0.06, derivative=1), plane.tensors.fiducial]
    noise, cross, maps = np.radians(0.5) ** 2, np.zeros((2, 2)), np.zeros((2, 2))

    def teb(spectra, ell):
        tt, te, ee, bb = (spectra[name][ell] for name in ("TT", "TE", "EE", "BB"))
        return np.array([[tt, te, 0], [te, ee, 0], [0, 0, bb]])

    for ell in range(2, 24):
        for name in ("EE", "BB") * (ell <= 15):
            c, change = cl[name][ell], [slope[name][ell] for slope in slopes]
            cross += (2 * ell + 1) * np.outer(change, change) / (c**2 + (c + noise) * (c + 2 * noise))
        ratios = [np.linalg.solve(teb(cl, ell) + np.diag([0, 2, 2]) * noise / 3, teb(slope, ell)) for slope in slopes]
        maps += (ell + 0.5) * np.einsum("aij,bji->ab", ratios, ratios)
    return cross, maps


def test_the_full_sky_gives_the_closed_form(folder, plane):
    result = run(folder, "tau-forecast", "--json", *settings("theory.r={}"))
    rows = json.loads(result.stdout)
    assert [(row["pair"], row["likelihood"], row["tau"]) for row in rows] == [
        ("axb", n, 0.06) for n in ("cross", "maps")
    ]
    for row, fisher in zip(rows, closed_forms(plane), strict=True):
        np.testing.assert_allclose(
            [row["sigma_tau"], row["sigma_r"]], np.linalg.inv(fisher).diagonal() ** 0.5, rtol=0.02
        )


def test_a_config_without_data_runs_as_a_forecast_and_as_nothing_else(folder, undrawn):
    words = settings(
        "sky.nside=4", "variants.cut.sky.polarisation_mask.galactic_fsky=0.5", "sky.regularisation_uk.polarisation=0.1"
    )
    result = run(folder, "tau-run", *words)
    assert "σ(τ)" in result.stdout and "σ(r)" not in result.stdout and "regularisation_uk is not small" in result.stderr
    assert "cut,axb,maps" in (folder / "run/report/forecast.csv").read_text()
    whole, _, cut, _ = taumpi.Analysis(folder / "taumpi.toml", overrides=words[1::2]).forecasts()
    assert cut["variant"] == "cut" and 1.1 < cut["sigma_tau"] / whole["sigma_tau"] < 1.6
    assert len(json.loads(run(folder, "tau-forecast", "--json", *words).stdout)) == 2
    for command in ("tau-spectra", "tau-momento", "tau-scan", "tau-validate"):
        assert "maps.a.file is required" in refused(folder, command, *words)
    assert "momento or pixel" in refused(folder, "tau-forecast", "--likelihood", "unable")


def test_the_forecast_is_the_scatter_that_validation_finds(small, tmp_path):
    folder = copy_of(small, tmp_path)
    words = settings("likelihoods={low.method='momento', maps.method='pixel'}", "validation={tau=[0.06], skies=3000}")
    words += settings("maps.a.noise.white_uk_arcmin=15", "maps.b.noise.white_uk_arcmin=20")
    run(folder, "tau-run", "--until", "pixel", *words)
    forecasts, found = (
        json.loads(run(folder, name, "--json", *words).stdout) for name in ("tau-forecast", "tau-validate")
    )
    np.testing.assert_allclose([row["sigma_tau"] for row in forecasts], [row["scatter_ml"] for row in found], rtol=0.1)


def test_litebirds_config_at_a_lower_nside(data, theory_file, theory, tmp_path, monkeypatch):
    monkeypatch.setenv("TAUMPI_TEST_DATA", str(data))
    shutil.copy(theory_file, tmp_path)
    smaller = {
        "sky.nside": 8,
        "spectra.lmax": 15,
        "likelihoods.momento_ee.lmax": 15,
        "theory": {"tau": {"step": 0.005}},
    }
    smaller["sky.polarisation_mask.galactic_fsky"] = 1.0
    analysis = taumpi.Analysis(ROOT / "configs/litebird.toml", output=tmp_path, overrides=smaller)
    ell, noise, _ = np.loadtxt(data / "spectra/litebird_lowE_fgres_and_noise.dat")[:22].T
    slope, cl = theory.interpolate(0.06, derivative=1)["EE"][2:24], theory.fiducial["EE"][2:24]
    expected = np.sum((ell + 0.5) * (slope / (cl + noise)) ** 2) ** -0.5
    assert analysis.run_stage("forecast").forecasts()[1]["sigma_tau"] == pytest.approx(expected, rel=0.003)


def test_a_fiducial_r_is_in_the_theory_and_widens_r(folder, plane):
    words = settings("sky.nside=4", "theory.r={}", "theory.tau={min=0.055, max=0.065, step=0.005}")
    words += [*settings("theory.camb={lmax=300, lens_potential_accuracy=0}"), "--likelihood", "cross", "--json"]
    (row,) = json.loads(run(folder, "tau-forecast", *words, *settings("theory.fiducial_r=0.3")).stdout)
    stored, expected = read_product(folder / "run/theory.h5"), plane.at_r(0.3).interpolate(0.06)["BB"][2:8]
    for found in (stored["fiducial"]["BB"], stored["spectra"]["BB"][1]):
        np.testing.assert_allclose(found[2:8], expected, rtol=0.01)
    assert row["r"] == 0.3 and row["sigma_r"] > 0.3 * np.sqrt(2 / 60)  # the cosmic variance of 60 modes
