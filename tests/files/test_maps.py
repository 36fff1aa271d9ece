"""Maps, masks and covariances in the forms that users bring."""

import gzip

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from taumpi.config.files import MapFormat
from taumpi.errors import UserError
from taumpi.files.maps import read_map
from taumpi.sky import harmonics as sky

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
