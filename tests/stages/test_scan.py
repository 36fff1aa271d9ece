"""The scan, on real analyses."""

import json
import re
import shutil

import h5py
import numpy as np
import pytest
from lab import PIXEL, power, white
from scipy.integrate import simpson
from scipy.interpolate import BarycentricInterpolator, CubicSpline
from support import copy_of, run
from textbook import DenseEstimator

import taumpi
from taumpi.inference.scan import posteriors
from taumpi.noise.models import from_spectrum, white_spectrum
from taumpi.products.layouts import ESTIMATOR
from taumpi.spectra.simulation import build_simulator


def test_a_coarse_grid_gives_the_fine_grids_tau(lab):
    maps = lab.observe(power(2), 0.045)
    settings = (
        white(2)
        | PIXEL
        | {
            "theory.tau.min": 0.01,
            "theory.tau.max": 0.07,
            "theory.camb.lmax": 150,
            "theory.camb.lens_potential_accuracy": 0,
        }
    )
    coarse = lab.analyse(maps, settings | {"theory.tau.step": 0.03})
    lab.theory_file = coarse.analysis.output / "theory-fine.h5"
    fine = lab.analyse(maps, settings | {"theory.tau.step": 0.005})
    for name, curve in fine.posteriors.items():
        for key in ("mean", "std", "ml", "lower", "upper"):
            assert getattr(coarse.posteriors[name], key) == pytest.approx(getattr(curve, key), abs=1e-5)
    stored = coarse.product("pairs/AxB/low")
    assert (
        abs(posteriors(stored["tau"], stored["log_likelihood"][None]).mean[0] - fine.mean) > fine.std
    )  # three points alone


def dense_tau(folder, geometry, theory):
    """Return momento's mean τ for support.SMALL, from the textbook estimator and Simpson's rule along τ."""
    mask = geometry.polarisation_mask
    noise = [from_spectrum(white_spectrum(level, 11), mask, geometry.window[1]) for level in (70, 100)]
    dense = DenseEstimator(geometry, noise, theory.fiducial, ["EE", "BB"], 7)
    a, b = (np.load(folder / f"{name}.npy") for name in "ab")
    found = dense.estimate(*(np.append(m[0, geometry.temperature_mask], m[1:, mask]) for m in (a, b)))[:6]
    curve, path, points = [], np.linspace(0, 1, 33), [0, 2, 4, 7, 10, 14, 19, 27, 38]
    for cl in theory.spectra["EE"][points]:
        change = (cl - theory.fiducial["EE"]) * (np.arange(len(cl)) <= 7)
        ends = [
            dense.covariance(theory.fiducial | {"EE": theory.fiducial["EE"] + x * change})[:6, :6] for x in (0, 0.5, 1)
        ]
        covariance = BarycentricInterpolator([0, 0.5, 1], ends)  # it is quadratic along the path
        residual = found - theory.fiducial["EE"][2:8] - np.outer(path, change[2:8])
        curve.append(
            simpson(
                [r @ np.linalg.solve(covariance(x), change[2:8]) for x, r in zip(path, residual, strict=True)], x=path
            )
        )
    tau = np.linspace(0.01, 0.2, 2000)
    return np.average(tau, weights=np.exp(CubicSpline(np.log(theory.tau[points]), curve)(np.log(tau))))


def test_scan_and_the_python_interface_agree(small, cut_sky, theory, tmp_path):
    textbook_tau = dense_tau(small, cut_sky.geometry, theory)
    folder = copy_of(small, tmp_path)
    rows = json.loads(run(folder, "tau-scan", "--json").stdout)
    keys = "pair likelihood method spectra mean std ml lower upper trust failed_checks variant"
    assert [" ".join(row) for row in rows] == [keys] * 2
    for row in rows:
        sent = shutil.copy(folder / f"run/pairs/axb/{row['likelihood']}.h5", tmp_path)  # the one file is enough
        likelihood = taumpi.load_likelihood(sent)
        posterior = np.exp([likelihood.log_likelihood({"ee": cl}) for cl in theory.spectra["EE"]])
        assert np.average(theory.tau, weights=posterior) == pytest.approx(row["mean"], abs=1e-4)
        assert row["lower"] < row["ml"] < row["upper"] and (row["trust"], row["failed_checks"]) == ("passed", [])
        # The same sky through the dense estimator and a plain integral gives momento's curve.
        assert row["mean"] == pytest.approx(
            textbook_tau, abs=(0.02 if row["method"] == "momento" else 0.3) * row["std"]
        )
    with h5py.File(folder / "run/pairs/axb/simulations.h5") as file:
        assert file["TE"].shape == (len(file["tau"]), 600, len(file["ell"]))
        assert abs(np.corrcoef(file["EE"][20, :, 0], file["EE"][21, :, 0])[0, 1]) < 4 / np.sqrt(600)
        assert len(np.unique(file["EE"][20, :, 0])) > 590


def test_a_posterior_at_the_edge_is_flagged(small, tmp_path):
    folder = copy_of(small, tmp_path)
    for name in "ab":
        np.save(folder / f"{name}.npy", np.load(folder / f"{name}.npy") * [[1], [5], [5]])
    result = run(folder, "tau-run", "--until", "scan", "--likelihood", "momento", "--strict", status=3)
    assert "grid_edge" in result.stderr and re.search("momento +at the grid's edge +FAILED", result.stdout)
    assert re.search(
        "momento +EE +at the grid's edge +FAILED: .*grid_edge",
        run(folder, "tau-scan", "--likelihood", "momento").stdout,
    )


def test_quadratic_momento_fails_where_simulated_skies_show_its_bias(lab, theory):
    keys = white(30) | {"likelihoods.second": {"method": "momento", "mode": "quadratic"}}
    near, far = (lab.analyse(lab.observe(power(30), tau), keys) for tau in (0.06, 0.18))
    assert not near.posteriors["second"].failed_checks and not far.failed
    assert list(far.posteriors["second"].failed_checks) == ["drift"]
    assert far.posteriors["second"].mean < far.mean - 3 * far.std
    likelihood, point = near.analysis.likelihood(likelihood="second"), int(np.argmin(abs(theory.tau - 0.16)))
    estimator = ESTIMATOR.unpack(near.product("pairs/AxB/estimator"))
    simulator = build_simulator(estimator.modes, estimator.unmixing, theory.fiducial)
    skies = simulator.draw(simulator.factorise(theory.at(point)), 4000, np.random.default_rng(0))
    slopes = np.gradient(likelihood.scan(skies), theory.tau, axis=1)[:, point]
    response = theory.interpolate(0.16, derivative=1)["EE"][2:11]
    width = (response @ np.linalg.solve(np.cov(skies["EE"][:, :9].T), response)) ** -0.5
    assert likelihood.drift(theory, 0.16) == pytest.approx(slopes.mean() * width, rel=0.1)
