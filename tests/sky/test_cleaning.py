import numpy as np

from taumpi.sky import harmonics as sky
from taumpi.sky.cleaning import clean, fit_coefficients
from taumpi.sky.masks import galactic_mask


def random_alm(lmax, seed, fields=3):
    return sky.complex_alm(np.random.default_rng(seed).standard_normal((fields, sky.mode_count(lmax))))


def test_cleaning_coefficients_scatter_as_their_errors_say():
    def smooth(seed):
        return sky.synthesise(random_alm(12, seed, 2), 8)

    dust, synchrotron, truth, mask = 40 * smooth(0), 15 * smooth(1), np.array([0.04, 0.02]), galactic_mask(8, 0.7)
    pulls = []
    for seed in range(2, 302):
        cmb = smooth(seed)
        templates, channel = np.array([cmb + dust, cmb + synchrotron]), cmb + (0.04 * dust + 0.02 * synchrotron) / 1.06
        found, errors = fit_coefficients(channel, templates, mask, np.full(2, np.nan))
        pulls.append((found - truth) / errors)
    np.testing.assert_allclose(clean(channel, templates, truth), cmb, atol=1e-10)
    assert np.abs(np.mean(pulls, axis=0)).max() < 4 / np.sqrt(300)
    assert np.abs(np.std(pulls, axis=0) - 1).max() < 4 / np.sqrt(600)
