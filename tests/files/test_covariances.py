"""Maps, masks and covariances in the forms that users bring."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from scipy.io import FortranFile

from taumpi.config.files import MatrixFile
from taumpi.errors import UserError
from taumpi.files.covariances import read_covariance
from taumpi.noise.models import from_spectrum
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window

MASK = galactic_mask(4, 0.6)


GAIN = np.random.default_rng(1).uniform(0.8, 1.2, 384)


FULL = from_spectrum(0.03 / np.arange(1, 13) ** 2, np.ones(192, bool), cosine_window(4, 11)[1]) * np.outer(
    GAIN, GAIN
) + 1e-4 * np.eye(384)


ON_MASK = FULL[np.ix_(*[np.tile(MASK, 2)] * 2)]


def covariance(path, **keys):
    return read_covariance(MatrixFile(path=str(path), **keys), MASK, 0.02)


def test_any_covariance_form_gives_the_same_matrix(tmp_path):
    order = np.concatenate([hp.nest2ring(4, np.arange(192)) + start for start in (0, 192)])
    nested, flip = FULL[np.ix_(order, order)], np.repeat([1, -1], 192)
    ON_MASK.astype("f4").tofile(tmp_path / "paper.dat")
    (np.pad(nested, (192, 0)) * 1e-12).tofile(tmp_path / "npipe.dat")
    np.save(tmp_path / "iau.npy", FULL * np.outer(flip, flip))
    fits.writeto(tmp_path / "wmap.fits", np.linalg.inv(nested * 1e-6), fits.Header({"ORDERING": "NESTED"}))
    for name, records in (("one.dat", [FULL]), ("rows.dat", FULL)):
        with FortranFile(tmp_path / name, "w") as file:
            for record in records:
                file.write_record(record)
    forms = {
        "paper.dat": {},
        "npipe.dat": {"unit": "K^2", "ordering": "nested"},
        "iau.npy": {"convention": "IAU"},
        "wmap.fits": {"unit": "mK", "inverse": True},
        "one.dat": {},
        "rows.dat": {},
    }
    for name, keys in forms.items():
        np.testing.assert_allclose(covariance(tmp_path / name, **keys), ON_MASK, atol=1e-8, err_msg=name)
    with pytest.raises(UserError, match="looks NESTED"):
        covariance(tmp_path / "npipe.dat", unit="K")
    with pytest.raises(UserError, match="believable"):
        covariance(tmp_path / "npipe.dat", ordering="nested")


def test_a_mode_that_an_inverse_omits_gets_no_weight(tmp_path):
    inverse, mode = np.linalg.inv(ON_MASK), np.ones(len(ON_MASK))
    np.save(tmp_path / "c.npy", inverse - np.outer(inverse @ mode, inverse @ mode) / (mode @ inverse @ mode))
    assert mode @ np.linalg.solve(covariance(tmp_path / "c.npy", inverse=True), mode) < 0.01 * (mode @ inverse @ mode)
