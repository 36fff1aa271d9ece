"""What the header of a table of spectra or of a window says is honoured, or refused by name."""

import camb
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from spectrum_files import CL, ELL, FACTOR, measured, noise, saved

from taumpi.config.files import WindowSpec
from taumpi.errors import UserError
from taumpi.files.windows import read_window

DL = {name: values * FACTOR for name, values in CL.items()}
BEAMS = np.array([hp.gauss_beam(np.radians(degrees), 12) for degrees in (8, 14)])
CLASS = """{}

-> if you don't want to see such a header, set 'headers' to 'no' in input file
-> for CMB lensing (phi), these are C_l^phi-phi for the lensing potential.
   C_l^dd (deflection) = l(l+1) C_l^phi-phi

1:l     2:TT    3:EE    4:TE"""


def assert_spectra(found, names=CL):
    for name in names:
        np.testing.assert_allclose(found[name], CL[name], rtol=1e-6, err_msg=name)


@given(
    order=st.permutations(["ell", *CL, "sigma"]),
    label=st.sampled_from(
        [
            "Dl_{}",
            "D_ell^{{{}}}",
            "Dl{}",
            "D_l({})",
            "{}_Dl",
            "l(l+1)C_l^{}/2pi",
            "l*(l+1)*Cl_{}/(2*pi)",
            "Cl_{}",
            "C_ℓ^{}",
        ]
    ),
    unit=st.sampled_from([("", 1), ("[mK^2]", 1e-6), (" (K2)", 1e-12), (" [µK²]", 1), ("[1e-3 uK^2]", 1e3)]),
    error=st.sampled_from(["EE_sigma", "err_EE", "sigma(EE)", "dEE"]),
)
def test_columns_are_known_by_name(tmp_path_factory, order, label, unit, error):
    values = (CL if label[0] == "C" else DL) | {"sigma": (CL if label[0] == "C" else DL)["EE"] / 2}
    labels = {name: label.format(name) + unit[0] for name in CL} | {"ell": "ell", "sigma": error + unit[0]}
    columns = [ELL if name == "ell" else values[name] * unit[1] for name in order]
    found = measured(saved(tmp_path_factory.mktemp("t"), " ".join(map(labels.get, order)), *columns), list(CL))
    assert_spectra(found)
    np.testing.assert_allclose(found["EE_sigma"], CL["EE"] / 2)


@pytest.mark.parametrize(
    "header",
    [
        "l l(l+1)C_l/2pi",
        "l l*(l+1)*Cl/2pi",
        "l l(l+1)Cl/(2π)",
        r"ell $\ell(\ell+1)C_\ell/2\pi$",
        r"The values are \frac{\ell(\ell+1)}{2\pi} C_\ell",
        "C_l * l * (l + 1) / (2 * pi)\nell EE",
        "Column 1 = multipole moment l\nColumn 2 = EE power, l(l+1)C_l/2pi, in uK^2",
        "columns: ell, Dl",
    ],
)
def test_d_ell_spelt_out(tmp_path, header):
    path = saved(tmp_path, header, ELL, DL["EE"])
    assert_spectra(measured(path), ["EE"])
    np.testing.assert_allclose(noise(path), CL["EE"])


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("C_l, not multiplied by l(l+1)/2pi\nell EE", "could mean either"),
        ("no factor of l(l+1)/2pi\nell EE", "could mean either"),
        ("Multiply by l(l+1)/2pi to plot\nell EE", "could mean either"),
        ("All values are l(l+1)C_l/2pi\nell Cl_EE", "could mean either"),
        ("EE is (l+1)C_l/2pi\nell EE", r"\(l\+1\)c_l/2pi, which is neither"),
        ("l (l+1)C_l/2pi", "neither"),
        ("l l(l+1)C_l", "neither"),
        ("l l^2C_l/2pi", "neither"),
        ("l (2l+1)C_l/4pi", "neither"),
        ("l sqrt(l(l+1)C_l/2pi)", "neither"),
        ("D_l = l(l+1)C_l/4pi\nell Dl", "neither"),
        ("The TT spectrum\nell Dl", "speaks of TT"),
        ("ell D_l(TE)", "Which is EE"),
        ("ell Dl[Jy^2/sr]", "Jy"),
        ("in uK_RJ^2\nell Dl", "Rayleigh-Jeans"),
        ("in mK^2\nunits: K^2\nell Dl", "several units"),
    ],
)
def test_a_header_that_could_mean_something_else(tmp_path, header, message):
    with pytest.raises(UserError, match=message):
        measured(saved(tmp_path, header, ELL, DL["EE"]))


def test_form_settles_a_doubt(tmp_path):
    assert_spectra(measured(saved(tmp_path, "C_l, without l(l+1)/2pi\nell EE", ELL, CL["EE"]), form="Cl"), ["EE"])


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("ell Dl", [[4, 9, 14]]),
        ("ell Dl", [[2.5, 4.5, 6.5]]),
        ("l_eff lmin lmax Dl", [[2, 3, 5], [2, 3, 4], [2, 3, 6]]),
        ("Bandpowers\nell Dl", [[2, 3, 6]]),
    ],
)
def test_bandpowers_are_refused(tmp_path, header, columns):
    path = saved(tmp_path, header, *columns, np.ones(3))
    for read in (lambda: measured(path), lambda: noise(path)):
        with pytest.raises(UserError, match="bandpowers"):
            read()


def test_bins_above_the_analysis_do_no_harm(tmp_path):
    ell = np.r_[ELL, 20]
    path = saved(tmp_path, "Binned\nell lmin lmax Dl", ell, np.r_[ELL, 13], np.r_[ELL, 27], np.r_[DL["EE"], 1])
    assert_spectra(measured(path), ["EE"])


def test_plancks_asymmetric_errors_are_averaged(data):
    path = data / "spectra/planck2018_TT.dat"
    np.testing.assert_allclose(measured(path, ["TT"])["TT_sigma"], np.loadtxt(path)[:11, 2:].mean(axis=1) / FACTOR)


def test_the_output_of_class_and_camb(tmp_path):
    for first, scale in (
        ("dimensionless total [l(l+1)/2pi] C_l's", 2.7255e6**-2),
        ("[l(l+1)/2pi] C_l's ([microK]^2)", 1),
    ):
        columns = [DL[name] * scale for name in ("TT", "EE", "TE")]
        assert_spectra(measured(saved(tmp_path, CLASS.format(first), ELL, *columns), list(CL)))
    dl = np.column_stack([DL["TT"], DL["EE"], 0 * ELL, DL["TE"], *[0 * ELL] * 3])
    camb.results.save_cmb_power_array(
        str(tmp_path / "camb.txt"), np.pad(dl, ((2, 0), (0, 0))), "TT EE BB TE PP PT PE", lmin=2
    )
    assert_spectra(measured(tmp_path / "camb.txt", list(CL)))
    with pytest.raises(UserError, match="does not say"):  # CAMB's names over C_ℓ
        measured(saved(tmp_path, "L TT EE BB TE", ELL, CL["TT"], CL["EE"], 0 * ELL, CL["TE"]))


def test_spectra_as_fits(tmp_path):
    hp.write_cl(tmp_path / "healpix.fits", np.pad([CL["TT"], CL["EE"], 0 * ELL, CL["TE"]], ((0, 0), (2, 0))))
    assert_spectra(measured(tmp_path / "healpix.fits", list(CL)))
    parts = [fits.PrimaryHDU()]
    for name in CL:
        columns = [fits.Column(key, "D", "mK^2", array=DL[name] * 1e-6) for key in ("D_ELL", "ERRUP", "ERRDOWN")]
        parts.append(fits.BinTableHDU.from_columns([fits.Column("ELL", "J", array=ELL), *columns], name=f"{name}_LOW"))
    fits.HDUList(parts).writeto(tmp_path / "archive.fits")
    assert_spectra(found := measured(tmp_path / "archive.fits", list(CL)))
    np.testing.assert_allclose(found["TE_sigma"], CL["TE"])


@given(
    order=st.permutations(range(5)),
    names=st.sampled_from(
        [
            ("ell", "T", "E", "B", "err"),
            ("l", "bl_T", "bl_pol", "bl_B", "sigma_bl"),
            ("L", "temperature", "gradient", "curl", "T_error"),
        ]
    ),
)
def test_a_windows_columns_are_known_by_name(tmp_path_factory, order, names):
    columns = [np.arange(13), *BEAMS, BEAMS[1] ** 3, 1e-3 * BEAMS[0]]
    path = saved(tmp_path_factory.mktemp("w"), " ".join(names[i] for i in order), *(columns[i] for i in order))
    np.testing.assert_allclose(read_window(WindowSpec(path=str(path)), 4, 11), BEAMS[:, :12])


def test_windows_that_need_a_key(tmp_path):
    def window(header, *columns, **keys):
        return read_window(WindowSpec(path=str(saved(tmp_path, header, np.arange(13), *columns)), **keys), 4, 12)

    described = "Column 1 = multipole\nColumn 2 = beam amplitude b_l\nColumn 3 = its fractional error"
    np.testing.assert_allclose(window(described, BEAMS[0], 1e-4 * BEAMS[1]), BEAMS[[0, 0]])
    np.testing.assert_allclose(window("ell EE TT", *BEAMS[::-1] ** 2, squared=True), BEAMS)
    np.testing.assert_allclose(window("ell a c", *BEAMS, columns=["ell", "E", "T"]), BEAMS[::-1])
    for header, key in (("ell TT EE", "squared"), ("This is b_l^2\nell T E", "squared"), ("ell f090 f150", "columns")):
        with pytest.raises(UserError, match=f"{key} ="):
            window(header, *BEAMS)
