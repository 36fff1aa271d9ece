"""Maps, masks and covariances in the forms that users bring."""

import healpy as hp
import numpy as np
import pytest

from taumpi.config.files import MaskSpec
from taumpi.errors import UserError
from taumpi.files.masks import read_mask, read_weights
from taumpi.sky import harmonics as sky


def test_masks_at_another_nside_apodised_or_rotated(tmp_path):
    expected = np.abs(sky.directions(8)[:, 2]) > 0.3
    for frame in "GE":
        height = np.abs(hp.Rotator(coord=[frame, "G"])(sky.directions(64).T)[2])
        hp.write_map(
            tmp_path / "m.fits", np.clip(0.5 + 5 * (height - 0.3), 0, 1), coord=frame, dtype=np.float32, overwrite=True
        )
        np.testing.assert_array_equal(read_mask(MaskSpec(path=str(tmp_path / "m.fits")), 8, polarised=True), expected)


def test_real_masks(data):
    def fraction(name, polarised):
        return read_mask(MaskSpec(path=str(data / "masks" / name)), 16, polarised=polarised).mean()

    assert fraction("mask_pol_nside16.dat", True) == 1659 / 3072
    assert fraction("mask_T100_QU_galactic_fsky070_ns0016.fits", False) == 1
    assert fraction("mask_T100_QU_galactic_fsky070_ns0016.fits", True) == pytest.approx(0.70, abs=0.01)


def test_a_cut_that_keeps_nothing_is_refused_as_weights_too():
    with pytest.raises(UserError, match="empty mask"):
        read_weights(MaskSpec(galactic_fsky=1e-15), 8, "galactic", polarised=True)
