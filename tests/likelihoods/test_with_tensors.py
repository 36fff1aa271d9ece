"""Anchored momento and the joint pixel likelihood, against dense pixel matrices at Nside 4."""

from dataclasses import replace
from itertools import product

import healpy as hp
import numpy as np
import pytest
from scipy.linalg import block_diag
from textbook import DenseEstimator

from taumpi.inference.surfaces import Surfaces, scanner_over
from taumpi.likelihoods.anchored import build_anchored
from taumpi.likelihoods.joint_pixel import without_maps
from taumpi.products.layouts import ANCHORED_MOMENTO, JOINT_PIXEL
from taumpi.spectra.theory import SPECTRA

ELL = np.arange(2, 8)


def at(plane, tau, r):
    return {name: cl[0] for name, cl in plane.interpolate(np.array([tau]), np.array([r])).items()}


@pytest.fixture(scope="module")
def dense(cut_sky, theory):
    return DenseEstimator(cut_sky.geometry, cut_sky.noise, theory.fiducial, SPECTRA, 7)


@pytest.fixture(scope="module")
def sky(cut_sky, plane):
    return cut_sky.measure(at(plane, 0.07, 0.3), 1, seed=5)


@pytest.mark.parametrize("spectra", [["EE"], ["BB"], ["EE", "BB"], list(SPECTRA)])
def test_anchored_momento_is_the_integral_of_the_dense_moments(cut_sky, dense, plane, sky, spectra):
    estimator, data = cut_sky.estimator, {name: values[0] for name, values in sky.items()}
    start, end, index = at(plane, 0.07, 0.2), at(plane, 0.1, 0.45), estimator.unmixing.index(spectra, ELL[1:])
    for name, cl in plane.theory.fiducial.items():  # above lmax the covariance takes one change a band
        for theory, band in product((start, end), ([8, 9], [10, 11])):
            theory[name][band] = cl[band] + np.mean((theory[name] - cl)[band])
    built = build_anchored(estimator.modes, estimator.unmixing, plane.theory, data, spectra=spectra, ell=ELL[1:])
    likelihood = ANCHORED_MOMENTO.unpack(ANCHORED_MOMENTO.pack(built.near(start)))
    means = [(np.tensordot(dense.forms, dense.signal(cl)) - dense.rest)[index] for cl in (start, end)]
    expected, step, observed = 0, means[1] - means[0], np.concatenate([data[name][1:] for name in spectra])
    for node, weight in zip(*np.polynomial.legendre.leggauss(8), strict=True):
        a = (1 + node) / 2
        covariance = dense.covariance({name: cl + a * (end[name] - cl) for name, cl in start.items()})
        expected += (
            weight / 2 * (observed - means[0] - a * step) @ np.linalg.solve(covariance[np.ix_(index, index)], step)
        )
    assert abs(expected) > 0.02 and likelihood.log_likelihood(end) == pytest.approx(expected, abs=2e-4)
    assert likelihood.log_likelihood(end | {"BB": -end["BB"]}) == -np.inf


def test_its_scan_and_its_log_likelihood_give_one_posterior(cut_sky, plane, sky):
    estimator, data = cut_sky.estimator, {name: values[0] for name, values in sky.items()}
    built = build_anchored(estimator.modes, estimator.unmixing, plane.theory, data, spectra=["EE", "BB"], ell=ELL)
    surface = scanner_over(plane, built)(sky)
    tau, r = (axis.ravel() for axis in np.meshgrid(np.linspace(0.02, 0.12, 41), np.linspace(0, 0.5, 41), indexing="ij"))
    by_lines = built.near(at(plane, *surface.peak)).log_likelihoods(plane.interpolate(tau, r))
    scanned = surface.on(tau[::41], r[:41]).ravel()
    for values in (tau, r):
        first, second = (np.average(values, weights=np.exp(own)) for own in (by_lines, scanned))
        assert abs(first - second) < 0.03 * np.cov(values, aweights=np.exp(scanned)) ** 0.5


@pytest.mark.parametrize("spectra", [["EE", "BB"], list(SPECTRA)])
def test_the_joint_pixel_likelihood_is_the_gaussian_of_both_maps(cut_sky, dense, plane, spectra):
    geometry, rng, count = cut_sky.geometry, np.random.default_rng(6), cut_sky.geometry.temperature_mask.sum()
    size, used = len(cut_sky.noise[0]), count * ("TT" in spectra)
    rows = np.concatenate([np.arange(used), *[count + np.arange(size)] * 2])
    white = np.repeat([2.0**2, 0.02**2], [used, 2 * size])
    low = np.column_stack([np.ones(count), *hp.pix2vec(4, np.flatnonzero(geometry.temperature_mask))])[:used]

    def covariance(cl):
        return dense.signal(cl)[np.ix_(rows, rows)] + block_diag(1e7 * low @ low.T, *cut_sky.noise) + np.diag(white)

    x = np.linalg.cholesky(covariance(at(plane, 0.07, 0.3))) @ rng.standard_normal(len(rows))
    skies = {"temperature": x[None, :used], "pixels": x[None, used:]}
    built = without_maps(geometry, cut_sky.noise, plane.theory.fiducial, spectra=spectra, ell=ELL)
    likelihood = JOINT_PIXEL.unpack(JOINT_PIXEL.pack(replace(built, observed=built.statistics(skies)[:, 0])))
    points, surface = [(0.05, 0.0), (0.063, 0.11), (0.12, 0.5)], scanner_over(plane, likelihood)(skies)
    expected = []
    for matrix in (covariance(at(plane, *point)) for point in points):
        inverse = np.linalg.inv(matrix)
        expected.append(-(x @ inverse @ x + inverse.diagonal() @ white + np.linalg.slogdet(matrix)[1]) / 2)
    found = [likelihood.log_likelihood(at(plane, *point)) for point in points]
    scanned = [surface.on(np.array([tau]), np.array([r])).item() for tau, r in points]
    assert np.ptp(expected) > 1 and np.ptp(np.subtract(found, expected)) < 1e-4
    np.testing.assert_allclose(scanned, found, atol=0.01)
    along_tau = likelihood.over(plane.theory).scan(skies)[0]
    assert along_tau[8] == pytest.approx(found[0], abs=1e-6)


def test_a_gaussian_surface_gives_its_marginals(plane):
    tau, r = plane.theory.tau[:, None], plane.r
    x, y = (tau - 0.07) / 0.008, (r - 0.2) / 0.04
    surface = Surfaces(plane.theory.tau, r, -(x**2 + 1.2 * x * y + y**2)[None] / (2 * 0.64))
    np.testing.assert_allclose(list(surface.summary.values()), [0.2, 0.04, 0.2 + 1.645 * 0.04], rtol=0.01)
    assert np.ptp((surface.of_tau(tau[:, 0])[0] + x[:, 0] ** 2 / 2)[8:17]) < 0.01
    np.testing.assert_allclose(surface.against(np.array([0.24]))[2:, 0], 0.841, atol=0.005)
