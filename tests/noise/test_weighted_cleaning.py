import numpy as np
import pytest

from taumpi.noise.weighted_cleaning import fit_weighted
from taumpi.sky import harmonics as sky
from taumpi.sky.cleaning import fit_coefficients
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window


def test_weighted_cleaning_is_unbiased_where_the_plain_fit_is_not():
    mask, window, rng = galactic_mask(8, 0.7), cosine_window(8, 23)[1], np.random.default_rng(5)

    def field(rms, slope, b=1):
        modes = (
            rng.standard_normal((2, sky.mode_count(23)))
            * [[1], [b]]
            * (window * np.maximum(np.arange(24), 1) ** (slope / 2))[sky.mode_ells(23)]
        )
        return sky.synthesise(sky.complex_alm(modes * rms), 8)

    foreground, found = field(10, -2.6), []
    for _ in range(25):
        cmb = field(0.5, -2.5, b=0)
        maps, templates = cmb + 0.05 * foreground + field(0.2, 0) + field(6, -4), (cmb + foreground)[None]
        fits = (
            fit_weighted(maps, templates, mask, np.array([np.nan]), window),
            fit_coefficients(maps, templates, mask, np.array([np.nan])),
        )
        found.append(np.ravel(fits) - np.array([1, 0, 1, 0]) * 0.05 / 0.95)
    weighted, errors, plain, _ = np.transpose(found)
    assert abs(weighted.mean()) < 4 * weighted.std() / 25**0.5 and plain.mean() < -4 * plain.std() / 25**0.5
    assert weighted.std() < 0.7 * plain.std() and np.std(weighted / errors) == pytest.approx(1, abs=4 / 50**0.5)
