import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import eval_legendre

from taumpi.sky import harmonics as sky
from taumpi.sky.cleaning import clean, fit_coefficients
from taumpi.sky.degrade import Degrader, fill_unset
from taumpi.sky.masks import galactic_mask, regrade
from taumpi.sky.windows import cosine_window, gaussian_window, pixel_window


def random_alm(lmax, seed, fields=3):
    return sky.complex_alm(np.random.default_rng(seed).standard_normal((fields, sky.mode_count(lmax))))


def test_real_harmonics_obey_the_addition_theorem():
    modes = sky.harmonics("T", np.ones(192, bool), np.ones(8))[:, sky.modes_of(5)]
    cosines = sky.directions(4) @ sky.directions(4).T
    np.testing.assert_allclose(modes @ modes.T, 11 / (4 * np.pi) * eval_legendre(5, cosines), atol=1e-12)


@pytest.mark.parametrize("nside", [4, 8, 16, 32])
def test_pixel_windows_match_healpix(nside, healpix_windows):
    table = fits.getdata(healpix_windows / f"pixel_window_n{nside:04d}.fits")
    expected = np.array([table.field(0), table.field(1)])[:, 2 : 3 * nside]
    np.testing.assert_allclose(pixel_window(nside, 3 * nside - 1)[:, 2:], expected, rtol=1e-3)


def test_windows():
    np.testing.assert_allclose(gaussian_window(300, 40)[:, 2:], hp.gauss_beam(np.radians(5), 40, pol=True).T[:2, 2:])
    np.testing.assert_allclose(cosine_window(16, 48)[0, [2, 16, 32, 48]], [1, 1, 0.5, 0], atol=1e-15)


@given(st.sampled_from([4, 8, 16]), st.floats(0.05, 1))
def test_galactic_mask_keeps_the_fraction_asked_at_the_highest_latitudes(nside, fsky):
    mask, height = galactic_mask(nside, fsky), np.abs(sky.directions(nside)[:, 2])
    assert abs(mask.mean() - fsky) <= 1 / len(mask)
    assert height[mask].min() >= height[~mask].max(initial=0) - 1e-9


def test_regrade_is_ud_grade():
    values = np.random.default_rng(0).random(768)
    for nside in (2, 32):
        np.testing.assert_allclose(regrade(values, nside), hp.ud_grade(values, nside))


def test_pure_e_stays_e_where_averaging_q_and_u_would_not():
    alm = random_alm(15, 0) * [[0], [1], [0]]
    fine = hp.alm2map(alm, 64)

    def b_over_e(qu):
        _, e, b = hp.map2alm(np.vstack([0 * qu[0], qu]), lmax=15, iter=10)
        return np.linalg.norm(b) / np.linalg.norm(e)

    assert b_over_e(Degrader(8, np.ones((2, 16)))(fine[1:].copy())) < 1e-5
    assert b_over_e(hp.ud_grade(fine[1:], 8)) > 3e-3


@pytest.mark.parametrize("frame", ["galactic", "ecliptic", "equatorial"])
def test_degrading_applies_the_window_and_rotates(frame):
    alm, window = random_alm(23, 1), cosine_window(8, 23) * gaussian_window(200, 23)
    expected = hp.alm2map([hp.almxfl(a, w) for a, w in zip(alm, window[[0, 1, 1]], strict=True)], 8)
    code = {"galactic": "G", "ecliptic": "E", "equatorial": "C"}[frame]
    fine, degrade = hp.alm2map(hp.Rotator(coord=["G", code]).rotate_alm(alm), 32), Degrader(8, window, frame)
    np.testing.assert_allclose(np.vstack([degrade(fine[:1] + 2.7e6), degrade(fine[1:])]), expected, atol=2e-3)


@pytest.mark.parametrize("count", [30, 3000])
def test_unset_pixels_take_their_surroundings(count):
    smooth = 100 + sky.directions(32)[:, 2]
    holed = smooth.copy()
    holed[np.random.default_rng(0).choice(len(smooth), count, replace=False)] = np.nan
    assert fill_unset(holed) == count
    np.testing.assert_allclose(holed, smooth, atol=hp.nside2resol(8))  # some need their grandparent pixel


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
