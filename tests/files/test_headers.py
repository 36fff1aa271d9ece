"""What a map, a mask or a covariance says about itself is honoured, or refused by name."""

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from taumpi.config.files import MapFormat, MaskSpec, MatrixFile
from taumpi.errors import UserError
from taumpi.files.covariances import read_covariance
from taumpi.files.maps import read_map, read_variance
from taumpi.files.masks import read_mask
from taumpi.sky import harmonics

IQU = hp.alm2map(harmonics.complex_alm(np.random.default_rng(0).standard_normal((3, harmonics.mode_count(5)))), 8)
GAP, KEPT = np.arange(768) % 40 == 3, np.abs(hp.pix2vec(4, np.arange(192))[2] - 0.1) > 0.3
MODES = np.random.default_rng(2).normal(size=(384, 6))
COVARIANCE = 0.3 * np.eye(384) + 0.03 * MODES @ MODES.T
ON_MASK, FLIP = COVARIANCE[np.ix_(*[np.tile(KEPT, 2)] * 2)], np.repeat([1, -1], 192)
NAMES = st.sampled_from(
    [("I", "Q", "U"), ("TEMPERATURE", "Q_POLARIZATION", "U_POLARIZATION"), ("t", "stokes_q", "stokes_u")]
)
ORDERINGS = st.sampled_from(
    [("ORDERING", "NESTED"), ("ORDERING", "nest"), ("ORDER", "NEST"), ("NEST", True), ("ORDERING", "Ring")]
)
FRAMES = [("COORDSYS", "E", "ecliptic"), ("SKYCOORD", "Celestial", "equatorial"), ("COORD", "ICRS", "equatorial")]
FRAMES += [("COORDSYS", "Q", "equatorial"), ("FRAME", "ecliptic", "ecliptic"), ("SKYCOORD", "Galactic", "galactic")]
CONVENTIONS = st.sampled_from([("POLCCONV", "IAU"), ("POLCONV", "iau"), ("POL_CONV", "IAU"), ("POLCCONV", "COSMO")])
UNITS = st.sampled_from(
    [("BUNIT", "mK", 1e3), ("UNITS", "K_CMB", 1e6), ("UNIT", "nK", 1e-3), ("BUNIT", "10**-3 K", 1e3)]
)


def table(columns, title=None, unit=None, **keys):
    formats = {"f": "D", "i": "J", "b": "L"}
    made = [fits.Column(name, formats[values.dtype.kind], unit, array=values) for name, values in columns.items()]
    hdu = fits.BinTableHDU.from_columns(made, name=title)
    hdu.header.update(keys)
    return hdu


def write(path, *hdus, **primary):
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(path, overwrite=True)
    return path


def ring(path, columns=None, unit="uK", **keys):
    return write(path, table(columns or dict(zip("IQU", IQU, strict=True)), unit=unit, **{"ORDERING": "RING"} | keys))


def stokes(path, **keys):
    return np.vstack(list(read_map(path, MapFormat(**keys)).fields.values()))


@given(
    container=st.sampled_from(["extension", "primary", "hdf5", "text"]),
    names=NAMES,
    order=st.permutations(range(3)),
    ordering=ORDERINGS,
    frame=st.sampled_from(FRAMES),
    convention=CONVENTIONS,
    unit=UNITS,
    missing=st.sampled_from([("BAD_DATA", -999.0), ("BLANK", -32768), ("BADVAL", 1e20), ("NULL", 9999.0), ("X", 0.0)]),
)
def test_every_keyword_in_every_place(
    tmp_path_factory, container, names, order, ordering, frame, convention, unit, missing
):
    stored = np.where(GAP, missing[1], IQU / unit[2] * [[1], [1], [1 if convention[1] == "COSMO" else -1]])
    stored = stored if ordering[1] == "Ring" else stored[:, hp.nest2ring(8, np.arange(768))]
    keys, columns = dict([ordering, frame[:2], convention, unit[:2], missing]), {names[i]: stored[i] for i in order}
    path = tmp_path_factory.mktemp("map") / "m"
    if container == "hdf5":
        with h5py.File(path, "w") as file:
            file.update(columns)
            file.attrs.update(keys)
    elif container == "text":
        lines = [*(f"{key.lower()} = {value}" for key, value in keys.items()), " ".join(columns)]
        np.savetxt(path, np.column_stack(list(columns.values())), header="\n".join(lines))
    else:
        write(path, table(columns, **keys)) if container == "extension" else write(path, table(columns), **keys)
    np.testing.assert_allclose(stokes(path), np.where(GAP, np.nan, IQU), rtol=1e-9)
    assert read_map(path, MapFormat()).coordinates == frame[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"WEIGHTED": True}, "WEIGHTED = True.*times its weights"),
        ({"COORDSYS": "HORIZON"}, "COORDSYS = HORIZON.*coordinates ="),
        ({"COORDSYS": "G", "SKYCOORD": "ecliptic"}, "contradicts itself"),
        ({"POLCONV": "other"}, "POLCONV = other"),
        ({"ORDERING": "NUNIQ"}, "NUNIQ"),
        ({"NSIDE": 16}, "NSIDE = 16, which is 3072 pixels, and its rows hold 768"),
        ({"PIXTYPE": "CAR"}, "CAR"),
        ({"TEMPTYPE": "ANTENNA"}, "Rayleigh-Jeans.*frequency_ghz"),
        ({"BUNIT": "K"}, "contradicts itself"),
        ({"unit": "uK^-1"}, "an inverse"),
        ({"unit": "K^2"}, "a variance"),
        ({"unit": None, "UNITS": "Tcmb"}, "UNITS = Tcmb"),
        ({"COMMENT": "Polarization follows the IAU convention"}, "remark.*convention ="),
        ({"COMMENT": "Given in ecliptic coordinates"}, "remark.*coordinates ="),
        ({"columns": {"INDEX": np.arange(9), "REAL": np.ones(9), "IMAG": np.ones(9)}}, "harmonic coefficients"),
    ],
)
def test_what_cannot_be_honoured_is_named(tmp_path, keys, message):
    with pytest.raises(UserError, match=f"(?s){message}"):
        stokes(ring(tmp_path / "m", **keys))


def test_the_config_overrides_the_header(tmp_path):
    path = ring(tmp_path / "m", unit="K_RJ", ORDERING="NESTED", POLCCONV="IAU", COORDSYS="odd", WEIGHTED=True)
    keys = {"unit": "uK_CMB", "ordering": "ring", "convention": "cosmo", "coordinates": "galactic", "weighted": False}
    np.testing.assert_array_equal(stokes(path, **keys), IQU)


@pytest.mark.parametrize(
    ("header", "config"), [({"FREQ": "143 GHz"}, {}), ({"FREQ": 143e9}, {}), ({}, {"frequency_ghz": 143})]
)
def test_rayleigh_jeans_units_as_astropy_converts_them(tmp_path, header, config):
    frequency = 143 * units.GHz
    brightness = units.uK.to(units.MJy / units.sr, 1, units.brightness_temperature(frequency))
    factor = (units.MJy / units.sr).to(
        units.uK, brightness, units.thermodynamic_temperature(frequency, 2.7255 * units.K)
    )
    np.testing.assert_allclose(stokes(ring(tmp_path / "m", unit="uK_RJ", **header), **config), factor * IQU, rtol=1e-4)


def test_unobserved_pixels(tmp_path):
    path, expected, columns = tmp_path / "m", np.where(GAP, np.nan, IQU), dict(zip("IQU", IQU, strict=True))
    np.testing.assert_array_equal(stokes(ring(path, columns | {"N_OBS": 5 * ~GAP})), expected)
    np.testing.assert_array_equal(stokes(ring(path, columns | {"HITS": 0 * GAP})), IQU)
    zeros = ring(path, dict(zip("IQU", IQU * ~GAP, strict=True)))
    np.testing.assert_array_equal(stokes(zeros), expected)
    np.testing.assert_array_equal(stokes(zeros, zero_is_unset=False), IQU * ~GAP)
    counts = {name: np.where(GAP, -32768, np.rint(1e3 * values)).astype(int) for name, values in columns.items()}
    ring(path, counts)
    for place in "123":
        fits.setval(path, f"TNULL{place}", value=-32768, ext=1)
        fits.setval(path, f"TSCAL{place}", value=1e-3, ext=1)
    np.testing.assert_allclose(stokes(path), expected, atol=1e-3)
    np.savetxt(path, rounded := np.round(IQU / 5, 1).T)  # zeros that only rounding made
    assert (rounded[:, 1:] == 0).all(axis=1).any() and np.isfinite(stokes(path)).all()


def test_forms_of_map(tmp_path):
    path, seen = tmp_path / "m", np.flatnonzero(~GAP)
    keys = {"unit": "uK", "ORDERING": "RING", "NSIDE": 8, "INDXSCHM": "EXPLICIT"}
    for titles, order in (([None] * 3, [0, 1, 2]), (["U_POLARISATION", "TEMPERATURE", "Q_POLARISATION"], [2, 0, 1])):
        parts = [{"PIXEL": seen, "SIGNAL": IQU[place, seen], "N_OBS": 0 * seen + 3} for place in order]
        write(path, *(table(part, title, **keys) for part, title in zip(parts, titles, strict=True)))
        np.testing.assert_array_equal(stokes(path), np.where(GAP, np.nan, IQU))
    np.testing.assert_array_equal(stokes(ring(path, NSIDE="8", INDXSCHM="EXPLICIT")), IQU)
    with h5py.File(path, "w") as file:
        file.create_dataset("sky/map", data=IQU).attrs.update(ORDERING=np.bytes_("RING"), UNITS="uK_CMB")
    np.testing.assert_array_equal(stokes(path), IQU)
    with h5py.File(path, "a") as file:
        file["sky/noise"] = 2 * IQU
    with pytest.raises(UserError, match='dataset = "sky/map"'):
        stokes(path)
    np.testing.assert_array_equal(stokes(path, dataset="sky/noise", unit="uK", ordering="ring"), 2 * IQU)
    np.save(tmp_path / "m.npy", hp.reorder(IQU * [[0], [1], [1]], r2n=True))
    with pytest.raises(UserError, match="looks NESTED"):
        stokes(tmp_path / "m.npy")


def test_weights_are_not_taken_for_variances(tmp_path):
    ring(tmp_path / "m", {name: np.ones(768) for name in ("QQ", "QU", "UU")}, unit="K^-2")
    with pytest.raises(UserError, match="an inverse"):
        read_variance(tmp_path / "m", MapFormat())


def test_forms_of_mask(tmp_path):
    def mask(columns, **keys):
        return read_mask(MaskSpec(path=str(ring(tmp_path / "m", columns, None)), **keys), 4, polarised=False)

    np.testing.assert_array_equal(mask({"MASK": KEPT}), KEPT)
    np.testing.assert_array_equal(mask(wmap := {"TEMPERATURE": 0.0 * KEPT, "N_OBS": 1.0 * KEPT}, column="n_obs"), KEPT)
    with pytest.raises(UserError, match='column = "N_OBS"'):
        mask(wmap)
    polarised = ring(tmp_path / "m", dict.fromkeys(("TEMPERATURE", "Q", "U"), 0.0 * KEPT) | {"N_OBS": 1.0 * KEPT}, None)
    with pytest.raises(UserError, match='column = "N_OBS"'):
        read_mask(MaskSpec(path=str(polarised)), 4, polarised=True)


def covariance(path, **keys):
    return read_covariance(MatrixFile(path=str(path), **keys), KEPT, 0.02)


@given(
    container=st.sampled_from(["image", "extension", "hdf5"]),
    ordering=ORDERINGS,
    convention=CONVENTIONS,
    unit=st.sampled_from(
        [("mK^2", 1e3, 1), ("uK^-2", 1, -1), ("1/K**2", 1e6, -1), ("(mK_CMB)-2", 1e3, -1), ("K2", 1e6, 1)]
    ),
)
def test_every_keyword_of_a_covariance(tmp_path_factory, container, ordering, convention, unit):
    order = np.arange(384) if ordering[1] == "Ring" else np.add.outer([0, 192], hp.nest2ring(4, np.arange(192))).ravel()
    stored = (COVARIANCE * (1 if convention[1] == "COSMO" else np.outer(FLIP, FLIP)))[np.ix_(order, order)]
    stored, keys = np.linalg.matrix_power(stored / unit[1] ** 2, unit[2]), dict([ordering, convention], BUNIT=unit[0])
    path = tmp_path_factory.mktemp("matrix") / "c"
    if container == "hdf5":
        with h5py.File(path, "w") as file:
            file.create_dataset("matrix", data=stored).attrs.update(keys)
    else:
        fits.writeto(path, stored, fits.Header(keys)) if container == "image" else write(
            path, fits.ImageHDU(stored), **keys
        )
    np.testing.assert_allclose(covariance(path), ON_MASK, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"SKYCOORD": "Ecliptic"}, "ecliptic coordinates"),
        ({"COMMENT": "The N-Inverse matrix"}, "inverse = true"),
        ({"NSIDE": 8}, "NSIDE = 8"),
        ({"STOKES": "UQ"}, "STOKES = UQ"),
    ],
)
def test_a_covariance_that_says_something_else(tmp_path, keys, message):
    fits.writeto(tmp_path / "c", COVARIANCE, fits.Header({"BUNIT": "uK^2", **keys}))
    with pytest.raises(UserError, match=message):
        covariance(tmp_path / "c")


def test_a_covariance_in_text(tmp_path):
    np.savetxt(tmp_path / "c", COVARIANCE * 1e-6, header="Noise of Q and U, in mK^2")
    np.testing.assert_allclose(covariance(tmp_path / "c"), ON_MASK)
