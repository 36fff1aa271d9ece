import numpy as np
import pytest
from scipy.stats import ks_2samp, kstest

from taumpi.inference.knots import Knots, Prior
from taumpi.spectra.reionization import Background
from taumpi.spectra.theory import Cosmology


@pytest.fixture(scope="module")
def knots():
    return Knots(np.array([7, 8.5, 10.5, 13, 16, 20, 25]), Background.of(Cosmology(1.87, {})))


def test_the_depths_are_the_integrals(knots):
    fractions = np.random.default_rng(0).random(7)
    z = np.linspace(0, 30, 30001)
    rate = knots.history(fractions)(z) * np.interp(z, knots.background.z, knots.background.rate)
    assert knots.tau(fractions) == pytest.approx(np.trapezoid(rate, z), rel=1e-6)
    assert knots.early_tau(fractions) == pytest.approx(np.trapezoid(rate[15000:], z[15000:]), rel=1e-6)


def test_both_priors_are_what_rejection_gives(knots):
    rng = np.random.default_rng(1)
    flat = rng.random((400000, 7))
    tau = knots.tau(flat)
    in_knots, in_tau = (Prior(knots, 0.2, name)(rng.random((20000, 7))) for name in ("knots", "tau"))
    assert min(ks_2samp(a, b).pvalue for a, b in zip(in_knots.T, flat[tau < 0.2].T, strict=True)) > 1e-3 / 7
    assert kstest(knots.tau(in_tau), "uniform", (knots.least_tau, 0.2 - knots.least_tau)).pvalue > 1e-3
    assert ks_2samp(knots.tau(in_tau), knots.tau(in_knots)).pvalue < 1e-10
    ours, theirs = (own[np.abs(knots.tau(own) - 0.12) < 0.003] for own in (in_tau, flat))  # alike at one τ
    assert min(ks_2samp(a, b).pvalue for a, b in zip(ours.T, theirs.T, strict=True)) > 1e-3 / 7
    weights = np.exp(Prior(knots, 0.2).log_density(tau))
    heights = np.histogram(tau, np.linspace(0.11, 0.2, 7), weights=weights)[0]
    np.testing.assert_allclose(heights, heights.mean(), rtol=0.04)
