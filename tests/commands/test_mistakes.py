"""A mistake gets one message, and damages nothing."""

import re

import h5py
import numpy as np
import pytest
from support import copy_of, refused, run, settings, times_of


@pytest.fixture(scope="module")
def spoilt(small, tmp_path_factory):
    folder = copy_of(small, tmp_path_factory.mktemp("spoilt"))
    maps = np.load(folder / "a.npy")
    arrays = {
        "small": np.eye(10),
        "negative": np.diag(np.where(np.arange(384) == 0, -1, 0.1)),
        "empty": np.zeros(192),
        "fine": np.ones((3, 768)),
        "holed": np.where(np.arange(192) == 0, np.nan, maps),
        "kelvin": maps / 1e6,
        "qu": maps[1:],
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    (folder / "short.npy").write_bytes((folder / "a.npy").read_bytes()[:999])
    (folder / "table.txt").write_text("ell Dl_EE\n2 0.03\n3 0.04\n")
    return folder


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("sky.nsid=4", "sky.nsid is not a known key. Did you mean nside"),
        ('simulations.realisations="many"', "simulations.realisations = 'many'"),
        ("likelihoods.momento.lmax=9", "above spectra.lmax"),
        ('pairs.axb.maps=["a", "c"]', "names 'c'"),
        ("maps.a.file=absent.npy", "maps.a.file: .*absent.npy cannot be read"),
        ("maps.a.file=short.npy", "short.npy is truncated"),
        ("maps.a.file=fine.npy", "fine.npy has Nside 8"),
        ("maps.a.file=holed.npy", "holed.npy has unset or NaN data in 1 of"),
        ("maps.a.file=kelvin.npy", "kelvin.npy.* believable"),
        ('maps.a.noise={covariance="small.npy"}', "small.npy .* wrong size"),
        ('maps.a.noise={covariance="negative.npy"}', "negative.npy is not positive definite"),
        ('maps.a.noise={simulations="sims/*.fits"}', r"sims/\*.fits matches no file"),
        ('maps.a.noise={simulations="?.npy"}', "too few simulations"),
        ("sky.polarisation_mask=empty.npy", "empty.npy is an empty mask"),
        ("maps.a.marginalise=true", "needs templates in clean_with"),
        ("maps.a.noise.from_maps=true", "give exactly one of"),
        ("maps.a.noise={from_maps=true, raw=true}", "raw describes a given"),
        ("theory.tau.max=0.9", "gives τ = "),
        ("theory.camb.H00=67", "H00"),
        ("sky.nside=32", r"needs about \d+\.\d GB"),
    ],
)
def test_a_mistake_gets_one_message_and_damages_nothing(spoilt, monkeypatch, override, message):
    monkeypatch.setenv("TAUMPI_MEMORY_GB", "4")
    before = times_of(spoilt / "run")
    assert re.search(message, refused(spoilt, "tau-run", *settings(override)))
    assert times_of(spoilt / "run") == before


def test_mistakes_that_show_in_a_later_stage(spoilt, tmp_path):
    folder = copy_of(spoilt, tmp_path)
    assert "tau-theory" in refused(folder, "tau-spectra", "--output", "elsewhere")
    assert "qu.npy has no temperature" in refused(folder, "tau-spectra", *settings("maps.a.file=qu.npy"))
    assert "needs EE at ℓ = 4" in refused(
        folder, "tau-run", "--likelihood", "momento", *settings("pairs.axb.measured=table.txt")
    )


def test_a_grid_of_one_point_can_be_simulated_but_not_scanned(small, tmp_path):
    folder, grid = copy_of(small, tmp_path), "theory.tau={min=0.06, max=0.06}"
    assert "at least three points" in refused(folder, "tau-run", *settings(grid))
    run(folder, "tau-run", "--until", "simulate", *settings(grid, "likelihoods={}"))
    with h5py.File(folder / "run/theory.h5") as file:
        np.testing.assert_allclose(file["spectra/EE"][0], file["fiducial/EE"], rtol=1e-6)
