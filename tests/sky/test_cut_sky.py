"""The operator, against products of the harmonics' own matrix."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from taumpi.noise.models import IsotropicNoise
from taumpi.sky import harmonics as sky
from taumpi.sky.cut_sky import CutSky


@pytest.mark.parametrize("polarised", [False, True])
@settings(max_examples=12)
@given(st.integers(0, 1000), st.sampled_from([2, 3, 4]), st.floats(0.02, 1), st.integers(2, 16))
def test_it_is_the_matrix_on_any_mask(polarised, seed, nside, kept, lmax):
    rng = np.random.default_rng(seed)
    mask, window = rng.random(12 * nside**2) < kept, rng.uniform(0.2, 1, lmax + 1)
    mask[seed % len(mask)] = True
    cut_sky, y = CutSky(mask, window, polarised), [sky.harmonics(f, mask, window) for f in ("EB" if polarised else "T")]
    spectra, maps = rng.normal(size=(len(y), lmax + 3)), rng.normal(size=(70, cut_sky.pixels))
    dense = sum(map(sky.isotropic_covariance, y, spectra))
    np.testing.assert_allclose(cut_sky.modes(maps), maps @ np.hstack(y), atol=1e-10)
    np.testing.assert_allclose(found := cut_sky.covariance(spectra), dense, atol=1e-10)
    assert np.array_equal(found, found.T)
    np.testing.assert_allclose(cut_sky.filtered(maps, spectra), maps @ dense, atol=1e-9)
    traces = [sky.sum_over_m(np.sum((maps @ own) ** 2, axis=0)) for own in y]
    np.testing.assert_allclose(cut_sky.traces(maps.T @ maps)[:, 2:], traces, rtol=1e-9, atol=1e-8)


def test_isotropic_noise_acts_as_its_matrix(cut_sky):
    mask, window = cut_sky.geometry.polarisation_mask, cut_sky.geometry.window[1]
    noise = IsotropicNoise(1 / np.arange(1.0, 13), mask, window)
    dense = sum(sky.isotropic_covariance(y, noise.spectrum) for y in sky.polarised_harmonics(mask, window))
    np.testing.assert_allclose(np.asarray(noise), dense, atol=1e-12)
    np.testing.assert_allclose(noise.diagonal(), dense.diagonal())
    np.testing.assert_allclose(noise @ dense[:, :3], dense @ dense[:, :3], atol=1e-10)
