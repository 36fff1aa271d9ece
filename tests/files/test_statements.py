"""A fact comes from a label, a keyword or a line that states it alone. Free text can only raise a doubt."""

import healpy as hp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spectrum_files import CL, ELL, FACTOR, advised, measured, noise, saved

from taumpi.config.files import MapFormat
from taumpi.errors import UserError
from taumpi.files.maps import read_map
from taumpi.files.units import parse_unit
from taumpi.sky import harmonics

EE = CL["EE"]
DL = EE * FACTOR
IQU = hp.alm2map(harmonics.complex_alm(np.random.default_rng(0).standard_normal((3, harmonics.mode_count(5)))), 8)


@pytest.mark.parametrize(
    ("header", "values"),
    [
        ("D_l in uK^2", DL),
        ("D_l [mK^2]\nell EE", DL / 1e6),
        ("EE power spectrum, D_ell in µK²", DL),
        ("All spectra are C_l, in K_CMB^2.\nell EE", EE / 1e12),
        ("D_l = l(l+1)C_l/2pi in units of 0.1 uK^2", 10 * DL),
        ("form: Dl\nunits: 1e-3 uK^2", 1e3 * DL),
        ("total [l(l+1)/2pi] C_l's (units: [microK]^2)\n1:l 2:EE", DL),
        ("D_l in uK^2\nconverted from the C_l of our pipeline, in K^2", DL),
        ("The maps are in mK\nell Dl", DL),
        ("Planck's 100 x 143 GHz EE spectrum, as D_l = l(l+1) C_l / 2 pi in uK^2.\nell Dl_EE", DL),
        ("C_l, not multiplied by l(l+1)/2pi\nell Cl_EE", EE),
        ("compare with the C_l of Pagano et al.\nell Dl_EE", DL),
        ("white level 0.002 uK^2\nell Cl", EE),
        ("white level 1e-3 mK^2\nell Cl[uK^2]", EE),
        ("E-mode spectrum of the 2018 release\nell Dl", DL),
        ("Column 1 = multipole l\nColumn 2 = mean EE power (= l(l+1)/2pi * C_l), units = mK^2", DL / 1e6),
        ("ell Dl_EE[0.1uK^2]", 10 * DL),
        ("ell Dl_EE (100 uK^2)", DL / 100),
        ("ell Dl_EE [in mK^2]", DL / 1e6),
        ("D_l in u K^2", DL),
        ("ell Dl [M K^2]", DL / 1e6),
        (r"ell Dl_EE [$\mu K^2$]", DL),
        (r"ell Dl_EE [$\mathrm{mK}^2$]", DL / 1e6),
        ("ell Dl_EE[2.5e-3 uK^2]", DL / 2.5e-3),
        ("ell Dl_EE[2 x 10^-12 K^2]", DL / 2),
    ],
)
def test_what_a_header_declares_is_read(tmp_path, header, values):
    path = saved(tmp_path, header, ELL, values)
    np.testing.assert_allclose(measured(path)["EE"], EE)
    np.testing.assert_allclose(noise(path), EE)


@pytest.mark.parametrize(
    ("header", "key"),
    [
        ("compare with the D_l of Pagano et al.\nell EE", "form"),
        ("converted from D_l\nell EE", "form"),
        ("see the other file for C_l\nell EE", "form"),
        ("D_l -> C_l\nell EE", "form"),
        ("1000 D_l\nell EE", "form"),
        ("Column 1 = multipole\nColumn 2 = EE, converted from D_l", "form"),
        ("white level 1e-3 uK^2, with a knee at l = 4\nell C_l", "unit"),
        ("noise = 1e-3 uK^2\nell C_l", "unit"),
        ("1e-3 uK^2 noise\nell C_l", "unit"),
        ("converted from K^2\nell C_l", "unit"),
        ("the input had units = mK^2\nell C_l", "unit"),
        ("Planck's spectrum in units of 0.1 uK^2\nell C_l", "unit"),
        ("divided by a dimensionless gain\nell C_l", "unit"),
        ("ell Cl[uK^2/1000]", "unit"),
        ("ell Cl[uK^2 x 0.1]", "unit"),
        ("ell Cl[x1000 uK^2]", "unit"),
        ("ell Cl[pK^2]", "unit"),
        ("TT spectrum, on the mask used for EE\nell C_l", "columns"),
        ("Planck's temperature spectrum\nell C_l", "columns"),
        ("cells without a value have missing = -999\nell C_l", "missing"),
    ],
)
@pytest.mark.parametrize("read", [measured, noise])
def test_free_text_settles_nothing_and_the_advised_key_works(tmp_path, header, key, read):
    path = saved(tmp_path, header, ELL, EE)
    with pytest.raises(UserError) as refusal:
        read(path)
    keys = advised(refusal.value)
    assert list(keys) == [key]
    read(path, **keys)


@pytest.mark.parametrize(
    "remark", ["BB spectrum, on the mask used for EE", "B-mode power", "temperature spectrum", "our bb", "EE and BB"]
)
def test_a_column_that_may_be_another_spectrum_is_not_ee(tmp_path, remark):
    path = saved(tmp_path, f"{remark}\nell D_l[mK^2]", ELL, DL / 1e6)
    with pytest.raises(UserError, match="columns = "):
        measured(path, ["EE", "BB"])
    found = measured(path, ["EE", "BB"], columns=["ell", "BB"])  # the label still gives the form and the unit
    assert list(found) == ["BB"]
    np.testing.assert_allclose(found["BB"], EE)


@pytest.mark.parametrize("label", ["Cl 143 uK^2", "Cl*1000", "1e3Cl", "Cl/100"])
def test_a_number_in_a_label_is_not_dropped(tmp_path, label):
    with pytest.raises(UserError, match="whose factor or unit is not understood"):
        noise(saved(tmp_path, f"ell  {label}", ELL, EE))


@given(
    word=st.from_regex("[bcdfghjkmpvwxz]{5,8}", fullmatch=True),
    fact=st.sampled_from(["D_l", "l(l+1)C_l/2pi", "in mK^2", "units = K^2", "TT", "BB spectrum", "[0.1 uK^2]"]),
    layout=st.sampled_from(["{0} {1}", "{1} {0}", "{0}, {1}", "{1}; {0}", "{1} ({0})", "{0} {0}: {1}"]),
)
def test_one_unknown_word_keeps_a_line_from_changing_the_numbers(tmp_path_factory, word, fact, layout):
    path = saved(tmp_path_factory.mktemp("t"), f"C_l\n{layout.format(word, fact)}", ELL, EE)
    try:
        found = measured(path, ["TT", "EE", "BB"])
    except UserError as refusal:
        assert advised(refusal)
    else:
        assert list(found) == ["EE"]
        np.testing.assert_allclose(found["EE"], EE)


@given(number=st.floats(1e-9, 1e9), spelling=st.sampled_from(["{:.6e} uK^2", "{:.15f}uK2", "[{:.6E} * µK²]"]))
def test_any_number_scales_a_unit(number, spelling):
    assert parse_unit(spelling.format(number)).microkelvin ** 2 == pytest.approx(number, rel=1e-5)


def text_map(folder, remark, maps=IQU, **keys):
    return read_map(saved(folder, f"{remark}\nT Q U", *maps), MapFormat(**keys))


@pytest.mark.parametrize(
    "remark",
    [
        "ordering = NESTED",
        "HEALPix map, nside=8, ordering=NESTED",
        "Pixel ordering: nested",
        "ORDERING= 'NESTED  ' / Pixel ordering scheme, either RING or NESTED",
        "date: 2020-01-01; ordering: NESTED scheme",
        "ordering = NESTED\nwith dust at 19.6 K, and noise of 5 uK a pixel",
        "ordering = NESTED\nconverted from ordering = RING",
    ],
)
def test_a_text_map_states_its_ordering(tmp_path, remark):
    found = text_map(tmp_path, remark, hp.reorder(IQU, r2n=True))
    np.testing.assert_allclose(found.fields["P"], IQU[1:])


@pytest.mark.parametrize(
    ("remark", "keys"),
    [
        ("converted from ordering = NESTED", {"ordering": "ring"}),
        ("ordering = NESTED before the conversion", {"ordering": "ring"}),
        ("note: made from an older file, ordering = NESTED", {"ordering": "ring"}),
        ("rotated from coordsys = E", {"coordinates": "galactic"}),
        ("the input had POLCCONV: IAU", {"convention": "cosmo"}),
        ("the input had units = mK", {"unit": "uK"}),
        ("converted from K_CMB", {"unit": "uK"}),
        ("the input had weighted = true", {"weighted": False}),
    ],
)
def test_a_text_maps_past_is_not_its_header(tmp_path, remark, keys):
    with pytest.raises(UserError) as refusal:
        text_map(tmp_path, remark)
    assert advised(refusal.value).keys() == keys.keys()
    found = text_map(tmp_path, remark, **keys)
    assert found.coordinates == "galactic"
    np.testing.assert_allclose(found.fields["P"], IQU[1:])
