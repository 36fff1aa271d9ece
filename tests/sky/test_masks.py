import healpy as hp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from taumpi.sky import harmonics as sky
from taumpi.sky.masks import galactic_mask, regrade


@given(st.sampled_from([4, 8, 16]), st.floats(0.05, 1))
def test_galactic_mask_keeps_the_fraction_asked_at_the_highest_latitudes(nside, fsky):
    mask, height = galactic_mask(nside, fsky), np.abs(sky.directions(nside)[:, 2])
    assert abs(mask.mean() - fsky) <= 1 / len(mask)
    assert height[mask].min() >= height[~mask].max(initial=0) - 1e-9


def test_regrade_is_ud_grade():
    values = np.random.default_rng(0).random(768)
    for nside in (2, 32):
        np.testing.assert_allclose(regrade(values, nside), hp.ud_grade(values, nside))
