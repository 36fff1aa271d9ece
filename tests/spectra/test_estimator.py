from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import skew
from textbook import DenseEstimator, assert_exact, draw_skies

from taumpi.spectra.estimator import build_estimator
from taumpi.spectra.simulation import build_simulator
from taumpi.spectra.terms import slots_of
from taumpi.spectra.theory import SPECTRA


def joined(spectra, names=SPECTRA):
    return np.hstack([spectra[name] for name in names])


@pytest.mark.parametrize("spectra", [SPECTRA, ["EE"], ["TT"], ["TE", "BB"]])
def test_equals_the_dense_estimator(cut_sky, theory, spectra):
    ours = build_estimator(cut_sky.geometry, cut_sky.noise, theory.fiducial, spectra=spectra, lmax=7)
    dense = DenseEstimator(cut_sky.geometry, cut_sky.noise, theory.fiducial, spectra, 7)
    t, a, b = draw_skies(theory.fiducial, cut_sky.geometry, cut_sky.noise, 2, np.random.default_rng(0))
    # The two T maps differ, and A has a monopole that must not matter.
    found = joined(ours.unmixing.estimate(ours.weigh("A", t[:1] + 500, a[:1]), ours.weigh("B", t[1:], b[:1])), spectra)
    expected, covariance = (
        dense.estimate(np.append(t[0], a[0]), np.append(t[1], b[0])),
        dense.covariance(theory.fiducial),
    )
    sigma = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose(found[0] / sigma, expected / sigma, atol=1e-4)
    np.testing.assert_allclose(ours.covariance / np.outer(sigma, sigma), covariance / np.outer(sigma, sigma), atol=1e-4)


def test_unbiased_with_the_stated_errors(cut_sky, theory):
    count, sigma = 8000, np.sqrt(cut_sky.estimator.covariance.diagonal())
    found = joined(cut_sky.measure(theory.fiducial, count, seed=0))
    pulls = (found - joined({name: cl[2:8] for name, cl in theory.fiducial.items()})) / sigma
    assert np.abs(pulls.mean(axis=0)).max() < 4 / np.sqrt(count)
    assert (np.abs(pulls.var(axis=0) - 1) < 4 * (pulls**2).std(axis=0) / np.sqrt(count)).all()


def moment_pulls(first, second):
    """Compare means, covariances and skewness of two samples, in units of the sampling error."""

    def moments(sample):
        groups = np.split((sample - first.mean(axis=0)) / first.std(axis=0), 100)
        values = np.array([[*g.mean(axis=0), *np.cov(g.T)[np.triu_indices(g.shape[1])], *skew(g)] for g in groups])
        return values.mean(axis=0), values.var(axis=0) / len(groups)

    (a, variance_a), (b, variance_b) = moments(first), moments(second)
    return (a - b) / np.sqrt(variance_a + variance_b)


def test_harmonic_draws_match_maps_in_mean_covariance_and_skewness(cut_sky, theory, skies):
    simulator = build_simulator(cut_sky.estimator.modes, cut_sky.estimator.unmixing, theory.fiducial)
    cl = theory.interpolate(0.08)

    def pulls(spectra):
        return moment_pulls(
            joined(skies), joined(simulator.draw(simulator.factorise(spectra), 20000, np.random.default_rng(4)))
        )

    found = pulls(cl)
    assert np.abs(found).max() < 4.5 and abs(found.std() - 1) < 0.2  # 348 comparisons
    assert np.abs(pulls(cl | {"TE": 0.9 * cl["TE"]})).max() > 6


@pytest.mark.parametrize("tau", [0.01, 0.065, 0.2])
def test_the_float32_covariance_is_the_exact_one(cut_sky, theory, tau):
    modes, cl = cut_sky.estimator.modes, theory.interpolate(tau)
    simulator = build_simulator(modes, cut_sky.estimator.unmixing, theory.fiducial)
    assert_exact(simulator.factorise(cl), simulator, modes, cl)


@pytest.mark.parametrize("spectra", [["TT"], ["EE"], ["TE"], ["EE", "BB"], ["TT", "TE", "EE", "BB"]])
def test_a_factor_is_made_in_place_whatever_the_memory_held(cut_sky, theory, spectra):
    modes, cl, slots = cut_sky.estimator.modes, theory.interpolate(0.15), slots_of(spectra)
    modes = replace(modes, response={slot: modes.response[slot] for slot in slots})
    simulator = build_simulator(modes, cut_sky.estimator.unmixing, theory.fiducial)
    room = np.full((len(simulator.scale),) * 2, np.nan, np.float32, order="F")
    with pytest.raises(ValueError, match="Fortran order"):
        simulator.factorise(cl, room.T)
    assert simulator.factorise(cl, room) is room
    np.testing.assert_array_equal(np.tril(room), np.tril(simulator.factorise(cl)))
    assert_exact(room, simulator, modes, cl)


def test_projected_spectra_are_unbiased_and_blind_to_the_lowest_multipoles(cut_sky, theory):
    geometry, noise, count = cut_sky.geometry, cut_sky.noise, 4000
    projected = build_estimator(geometry, noise, theory.fiducial, spectra=SPECTRA, lmax=7, project_below=4)
    is_held = np.arange(129) > 7  # at the fiducial, by the estimator. Any other power there would leak in
    cl = {name: np.where(is_held, theory.fiducial[name], values) for name, values in theory.interpolate(0.1).items()}
    sky = draw_skies(cl, geometry, noise, count, np.random.default_rng(0))
    excess = {name: values * np.where(np.arange(129) < 4, 100, 1e-12) for name, values in cl.items()}
    low = draw_skies(excess, geometry, [0 * matrix for matrix in noise], count, np.random.default_rng(1))
    with_excess = [maps + added for maps, added in zip(sky, low, strict=True)]

    def from_4(estimator, t, a, b):
        spectra = estimator.unmixing.estimate(estimator.weigh("A", t, a), estimator.weigh("B", t, b))
        return joined({name: values[:, 2:] for name, values in spectra.items()})

    found = from_4(projected, *sky)
    sigma = found.std(axis=0)
    expected = joined({name: values[4:8] for name, values in cl.items()})
    assert np.abs((found.mean(axis=0) - expected) / sigma).max() < 4 / np.sqrt(count)
    assert ((from_4(projected, *with_excess) - found).std(axis=0) < 0.02 * sigma).all()
    leak = from_4(cut_sky.estimator, *with_excess) - from_4(cut_sky.estimator, *sky)
    assert (leak.std(axis=0) > 0.5 * sigma).any()
