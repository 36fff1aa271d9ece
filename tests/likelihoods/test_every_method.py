"""SimLow and the pixel likelihood, and the recovery of τ by them and by momento."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import quad
from textbook import DenseEstimator

from taumpi.inference.scan import posteriors
from taumpi.inference.validation import calibrate, summarise
from taumpi.likelihoods.momento import build_momento
from taumpi.likelihoods.pixel import build_pixel
from taumpi.likelihoods.quadratic import build_quadratic
from taumpi.likelihoods.simlow import build_simlow
from taumpi.likelihoods.tailed_cubic import TailedCubic, basis, fit_density
from taumpi.spectra.simulation import build_simulator

ELL = np.arange(2, 8)


def test_the_density_fit_is_the_maximum_likelihood_one():
    sample = np.random.default_rng(0).gamma(6, size=4000) + np.random.default_rng(1).normal(size=4000)
    fits, distance = fit_density(sample[None])
    fit, grid = fits[0], np.linspace(-15, 30, 40001)
    assert quad(lambda x: np.exp(fit(np.array(x))), -30, 80, points=[0, 6, 12])[0] == pytest.approx(1, abs=1e-6)
    on_grid, on_sample = (
        basis(grid, fit.low, fit.high)[:, 1:],
        basis((sample - fit.centre) / fit.width, fit.low, fit.high)[:, 1:],
    )
    best = optimize.minimize(
        lambda t: np.log(np.exp(on_grid @ t).sum()) - (on_sample @ t).mean(), [0, -0.5, 0], method="Nelder-Mead"
    )
    np.testing.assert_allclose(fit.coefficients[1:], best.x, atol=2e-3)
    knot = fit.centre + fit.width * fit.high
    assert np.ptp(np.diff(fit(knot + np.array([-1e-4, 0, 1e-4])))) < 1e-8  # smooth across it
    two_peaks = np.append(sample[:2000], sample[2000:] + 25)
    assert distance[0] < 0.02 and fit_density(two_peaks[None])[1][0] > 0.05


@pytest.mark.parametrize(("lmin", "lmax"), [(2, 11), (2, 5), (3, 6)])
def test_pixel_likelihood_equals_a_dense_gaussian(cut_sky, theory, skies, lmin, lmax):
    pixels, count = skies["pixels"][0], len(cut_sky.noise[0])
    likelihood = build_pixel(cut_sky.geometry, cut_sky.noise, theory, pixels, ell=np.arange(lmin, lmax + 1))
    dense, white = (
        DenseEstimator(cut_sky.geometry, cut_sky.noise, theory.fiducial, ["EE"], 2),
        0.02**2 * np.eye(2 * count),
    )

    def exact(ee):
        is_ignored = np.arange(129) < lmin
        cl = {"EE": np.where(is_ignored, 100, ee), "BB": np.where(is_ignored, 100, theory.fiducial["BB"])}
        signal = dense.signal(theory.fiducial | cl)[-count:, -count:]
        covariance = np.block([[signal + cut_sky.noise[0], signal], [signal, signal + cut_sky.noise[1]]]) + white
        return (
            -(
                np.trace(np.linalg.solve(covariance, np.outer(pixels, pixels) + white))
                + np.linalg.slogdet(covariance)[1]
            )
            / 2
        )

    differences = [likelihood.log_likelihood({"ee": ee[: lmax + 1]}) - exact(ee) for ee in theory.spectra["EE"][::9]]
    assert np.ptp(differences) < 1e-6


@pytest.fixture(scope="module")
def likelihoods(cut_sky, theory, skies):
    modes, unmixing, data = cut_sky.estimator.modes, cut_sky.estimator.unmixing, {k: v[0] for k, v in skies.items()}
    simulator, rng = build_simulator(modes, unmixing, theory.fiducial), np.random.default_rng(5)
    simulated = np.array(
        [simulator.draw(simulator.factorise(theory.at(i)), 4000, rng)["EE"] for i in range(len(theory.tau))]
    )
    densities, distances = zip(*map(fit_density, np.moveaxis(simulated, -1, 0)), strict=True)
    return {
        "simlow": build_simlow(
            ELL, theory.spectra["EE"][:, ELL].T, TailedCubic.stack(list(densities)), np.array(distances), data["EE"]
        ),
        "momento": build_momento(modes, unmixing, theory, data, spectra=["EE"], ell=ELL),
        "joint": build_momento(modes, unmixing, theory, data, spectra=["TT", "TE", "EE"], ell=ELL),
        "quadratic": build_quadratic(modes, unmixing, theory, data, spectra=["EE"], ell=ELL),
        "pixel": build_pixel(cut_sky.geometry, cut_sky.noise, theory, data["pixels"], ell=np.arange(2, 12)),
    }


@pytest.mark.parametrize("name", ["simlow", "momento", "joint", "quadratic", "pixel"])
def test_recovers_tau_from_simulated_skies(likelihoods, theory, skies, name):
    likelihood = likelihoods[name]
    curves = likelihood.scan({key: values[:2000] for key, values in skies.items()})
    found = calibrate(0.08, *summarise(theory.tau, curves, np.full(2000, 0.08)))
    assert abs(found.mean_ml - 0.08) < 0.2 * found.mean_std  # the peak of a skewed likelihood is slightly low
    assert 0.62 < found.coverage_68 < 0.74 and abs(found.mean_std / found.scatter_ml - 1) < 0.15
    direct = [
        likelihood.log_likelihood({key.lower(): cl for key, cl in theory.at(i).items() if key != "BB"})
        for i in (4, 14, 30)
    ]
    np.testing.assert_allclose(direct, curves[0, [4, 14, 30]], atol=1e-6)


@pytest.mark.parametrize("name", ["simlow", "momento", "quadratic", "pixel"])
def test_a_likelihood_can_be_scanned_over_another_grid(likelihoods, theory, skies, name):
    tau, sky = np.array([0.0312, 0.0577, 0.1234]), {key: values[:1] for key, values in skies.items()}
    other = replace(theory, tau=tau, spectra=theory.interpolate(tau))
    direct = [likelihoods[name].log_likelihood({"ee": cl}) for cl in other.spectra["EE"]]
    np.testing.assert_allclose(likelihoods[name].over(other).scan(sky)[0], direct, atol=1e-6)


def test_temperature_narrows_momento(likelihoods, theory, skies):
    sample = {key: values[:500] for key, values in skies.items()}
    alone, joint = (posteriors(theory.tau, likelihoods[name].scan(sample)).std.mean() for name in ("momento", "joint"))
    assert joint < 0.98 * alone
