import healpy as hp
import numpy as np
from textbook import unit_covariances

from taumpi.noise import models
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window

MASK, WINDOW = galactic_mask(4, 0.6), cosine_window(4, 11)


def test_isotropic_noise_is_the_sum_over_e_and_b():
    units = unit_covariances(4, WINDOW, np.concatenate([MASK & False, MASK, MASK]))
    spectrum = 1 / np.arange(1, 13)
    expected = sum(spectrum[ell] * unit for (name, ell), unit in units.items() if name in ("EE", "BB"))
    np.testing.assert_allclose(models.from_spectrum(spectrum, MASK, WINDOW[1]), expected, atol=1e-12)


def test_uneven_noise_is_degraded_as_a_spin_2_field():
    rng, npix = np.random.default_rng(0), 768
    variance = rng.uniform([[1], [-0.5], [1]], [[3], [0.5], [3]], (3, npix))
    responses = []  # healpy's degrading of each input pixel
    for impulse in np.eye(3 * npix)[npix:]:
        alm = hp.map2alm(impulse.reshape(3, -1), lmax=11, iter=0)
        responses.append(hp.alm2map([hp.almxfl(a, WINDOW[1]) for a in alm], 4)[1:, MASK].ravel())
    qq, qu, uu = map(np.diag, variance)
    expected = np.transpose(responses) @ np.block([[qq, qu], [qu, uu]]) @ responses
    np.testing.assert_allclose(
        models.from_variance(models.noise_density(variance, 8), MASK, WINDOW[1]), expected, atol=1e-10
    )
