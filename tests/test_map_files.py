"""Maps, masks and covariances in the forms that users bring."""

import gzip

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import FortranFile

from taumpi.errors import UserError
from taumpi.files.covariances import read_covariance
from taumpi.files.inputs import MapFormat, MaskSpec, MatrixFile
from taumpi.files.maps import read_map
from taumpi.files.masks import read_mask
from taumpi.noise.models import from_spectrum
from taumpi.sky import harmonics as sky
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window

IQU = hp.alm2map(sky.complex_alm(np.random.default_rng(0).standard_normal((3, sky.mode_count(12)))), 16)
UNITS = {"K_CMB": 1e6, "Kcmb": 1e6, "K": 1e6, "mK": 1e3, "mK,thermodynamic": 1e3, "uK_CMB": 1, "muK": 1, "microK": 1}
NAMES = [("I_STOKES", "Q_STOKES", "U_STOKES"), ("temperature", "q_polarisation", "u_polarisation"), ("T", "Q", "U")]


def stokes(path, **keys):
    return np.vstack(list(read_map(path, MapFormat(**keys)).fields.values()))


@given(
    st.sampled_from(list(UNITS)),
    st.sampled_from(NAMES),
    st.sampled_from([np.float32, np.float64]),
    st.tuples(*[st.booleans()] * 5),
)
def test_any_fits_form_gives_the_same_map(tmp_path_factory, unit, names, dtype, flags):
    nested, iau, partial, zipped, wide = flags
    expected = np.where(np.arange(3072) % 50 == 7, np.nan, IQU)
    stored = np.nan_to_num(expected / UNITS[unit] * [[1], [1], [-1 if iau else 1]], nan=hp.UNSEEN)
    path = tmp_path_factory.mktemp("map") / f"m.fits{'.gz' * zipped}"
    hp.write_map(
        path,
        hp.reorder(stored, r2n=True) if nested else stored,
        nest=nested,
        dtype=dtype,
        partial=partial,
        fits_IDL=wide,
        column_names=list(names),
        column_units=unit,
        extra_header=[("POLCCONV", "IAU" if iau else "COSMO")],
    )
    np.testing.assert_allclose(stokes(path), expected, rtol=1e-6)


def test_npy_in_either_axis_order_and_byte_order(tmp_path):
    for array in (IQU, IQU.T, IQU.astype(">f4")):
        np.save(tmp_path / "m.npy", array)
        np.testing.assert_allclose(stokes(tmp_path / "m.npy"), IQU, rtol=1e-6)
    np.save(tmp_path / "m.npy", hp.reorder(IQU[1:], r2n=True) / 1e6)
    with pytest.raises(UserError, match='ordering = "nested"'):
        stokes(tmp_path / "m.npy", unit="K")
    np.testing.assert_allclose(stokes(tmp_path / "m.npy", unit="µK_CMB", ordering="NESTED") * 1e6, IQU[1:])


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("kept", [0.01, 0.05, 0.6])
def test_a_truncated_map_is_named(tmp_path, kept, zipped):
    hp.write_map(tmp_path / "m.fits", IQU, column_units="uK", dtype=np.float64)
    content = (gzip.compress if zipped else bytes)((tmp_path / "m.fits").read_bytes())
    (tmp_path / "m.fits").write_bytes(content[: int(kept * len(content))])
    with pytest.raises(UserError, match=r"m\.fits is truncated"):
        stokes(tmp_path / "m.fits")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, 'unit = "K_CMB"'),
        ({"column_units": "MJy/sr"}, "MJy/sr"),
        ({"column_units": "K_RJ"}, "K_RJ"),
        ({"column_units": "uK", "column_names": ["A", "B", "C"]}, "columns = "),
    ],
)
def test_nothing_is_guessed(tmp_path, options, message):
    hp.write_map(tmp_path / "m.fits", IQU, dtype=np.float64, **options)
    with pytest.raises(UserError, match=message):
        stokes(tmp_path / "m.fits")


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
