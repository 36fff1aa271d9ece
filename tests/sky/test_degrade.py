import healpy as hp
import numpy as np
import pytest

from taumpi.sky import harmonics as sky
from taumpi.sky.degrade import Degrader, fill_unset
from taumpi.sky.windows import cosine_window, gaussian_window


def random_alm(lmax, seed, fields=3):
    return sky.complex_alm(np.random.default_rng(seed).standard_normal((fields, sky.mode_count(lmax))))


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
