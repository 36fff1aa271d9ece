import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

from taumpi.sky.windows import cosine_window, gaussian_window, pixel_window


@pytest.mark.parametrize("nside", [4, 8, 16, 32])
def test_pixel_windows_match_healpix(nside, healpix_windows):
    table = fits.getdata(healpix_windows / f"pixel_window_n{nside:04d}.fits")
    expected = np.array([table.field(0), table.field(1)])[:, 2 : 3 * nside]
    np.testing.assert_allclose(pixel_window(nside, 3 * nside - 1)[:, 2:], expected, rtol=1e-3)


def test_windows():
    np.testing.assert_allclose(gaussian_window(300, 40)[:, 2:], hp.gauss_beam(np.radians(5), 40, pol=True).T[:2, 2:])
    np.testing.assert_allclose(cosine_window(16, 48)[0, [2, 16, 32, 48]], [1, 1, 0.5, 0], atol=1e-15)
