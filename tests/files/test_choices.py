"""Where a file leaves a choice, the user makes it. Ordinary files that leave none are read."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from spectrum_files import CL, ELL, FACTOR, advised, measured, noise, saved

from taumpi.config.files import MapFormat, MaskSpec, MatrixFile, WindowSpec
from taumpi.errors import UserError
from taumpi.files.covariances import read_covariance
from taumpi.files.maps import read_map
from taumpi.files.masks import read_mask
from taumpi.files.windows import read_window

EE, TE = CL["EE"], CL["TE"]
NOISE = 1e-3 * (1 + 4 / ELL)
BEAMS = [hp.gauss_beam(np.radians(degrees), 12) for degrees in (8, 14)]
IQU = np.random.default_rng(0).normal(size=(3, 192))
KEPT = np.arange(192) > 50
HEALPIX = {"ORDERING": "RING", "BUNIT": "uK"}


def extension(name, *columns, kind=fits.BinTableHDU, **cards):
    """Return a table of (name, values) columns. The names are set last, since astropy will not repeat one."""
    form = "D" if kind is fits.BinTableHDU else "E15.7"
    made = [fits.Column(f"C{place}", form, array=values) for place, (_, values) in enumerate(columns)]
    return kind.from_columns(made, fits.Header(cards), name=name), [label for label, _ in columns]


def write(folder, *extensions):
    path = folder / "file.fits"
    fits.HDUList([fits.PrimaryHDU(), *(hdu for hdu, _ in extensions)]).writeto(path, overwrite=True)
    data = path.read_bytes()
    for _, labels in extensions:
        for place, label in enumerate(labels):
            old = f"TTYPE{place + 1}  = 'C{place}      '".ljust(80)
            data = data.replace(old.encode(), f"TTYPE{place + 1}  = '{label}'".ljust(80).encode(), 1)
    path.write_bytes(data)
    return path


def window(path, **keys):
    return read_window(WindowSpec(path=str(path), **keys), 4, 11)[1]


def stokes(path, **keys):
    return np.vstack(list(read_map(path, MapFormat(**keys)).fields.values()))


def mask(path, **keys):
    return read_mask(MaskSpec(path=str(path), **keys), 4, polarised=True)


def covariance(path, **keys):
    return read_covariance(MatrixFile(path=str(path), **keys), KEPT, 0.02).diagonal()


def ee(path, **keys):
    return measured(path, **keys)["EE"]


TWO_OF_A_KIND = {
    ee: [[("ELL", ELL), ("C_ELL", values)] for values in (EE, 2 * EE)],
    noise: [[("ELL", ELL), ("C_ELL", values)] for values in (NOISE, 2 * NOISE)],
    window: [[("BL", beam)] for beam in BEAMS],
    stokes: [list(zip("IQU", maps, strict=True)) for maps in (IQU, 2 * IQU)],
    mask: [[("GAL060", KEPT)], [("GAL080", ~KEPT)]],
    covariance: [[("COVARIANCE", scale * np.eye(384).ravel())] for scale in (1, 2)],
}


@pytest.mark.parametrize("read", TWO_OF_A_KIND)
@pytest.mark.parametrize("names", [("F030", "F070"), ("SAME", "SAME"), (None, None)])
def test_the_user_picks_among_extensions(tmp_path, read, names):
    parts = [extension(name, *columns, **HEALPIX) for name, columns in zip(names, TWO_OF_A_KIND[read], strict=True)]
    first, second = (read(write(tmp_path, part)) for part in parts)
    assert not np.allclose(first, second)
    path = write(tmp_path, *parts)
    with pytest.raises(UserError, match="several extensions") as refusal:
        read(path)
    np.testing.assert_array_equal(read(path, **advised(refusal.value)), first)
    np.testing.assert_array_equal(read(path, extension="f070" if names[1] == "F070" else 2), second)
    with pytest.raises(UserError, match="no extension F100"):
        read(path, extension="F100")


def test_a_map_at_two_resolutions_is_a_choice(tmp_path):
    fine = hp.ud_grade(IQU, 8)
    path = write(tmp_path, *(extension(None, *zip("IQU", maps, strict=True), **HEALPIX) for maps in (IQU, fine)))
    with pytest.raises(UserError, match="several extensions"):
        stokes(path)
    np.testing.assert_array_equal(stokes(path, extension=2), fine)


def test_three_channels_are_not_t_q_and_u(tmp_path):
    parts = [extension(f"F{number}", ("SIGNAL", values), **HEALPIX) for number, values in enumerate(IQU)]
    with pytest.raises(UserError, match="several extensions"):
        stokes(write(tmp_path, *parts))


def test_extensions_that_hold_other_things_leave_no_choice(tmp_path):
    notes = extension("NOTES", ("WIDTH", np.array([440.0])))
    np.testing.assert_allclose(window(write(tmp_path, notes, extension("BEAM", ("BL", BEAMS[0])))), BEAMS[0][:12])
    weights = extension("WEIGHTS", *((name, IQU[0] ** 2) for name in ("N_OBS", "QQ", "QU", "UU")), **HEALPIX)
    maps = extension("MAPS", *zip(("I", "Q", "U", "N_OBS"), (*IQU, IQU[0] ** 2), strict=True), **HEALPIX)
    np.testing.assert_array_equal(stokes(write(tmp_path, maps, weights)), IQU)


@pytest.mark.parametrize("keys", [{}, {"column": "D_ELL"}, {"extension": ["TE_LOW", "EE_LOW"]}])
def test_extensions_that_are_named_by_spectrum(tmp_path, keys):
    low = [extension(f"{name}_LOW", ("ELL", ELL), ("D_ELL", CL[name] * FACTOR)) for name in ("TE", "EE")]
    high = extension("EE_HIGH", ("ELL", ELL + 28), ("D_ELL", EE))
    path = write(tmp_path, high, *low)
    found = measured(path, ["TE", "EE"], **keys)
    np.testing.assert_allclose([found["TE"], found["EE"]], [TE, EE])
    np.testing.assert_allclose(noise(path, **keys), EE)


def test_only_fits_has_extensions(tmp_path):
    with pytest.raises(UserError, match="not FITS"):
        noise(saved(tmp_path, "ell Cl", ELL, NOISE), extension=1)


@pytest.mark.parametrize("label", ["Nl", "N_l^EE", "noise", "Nl_pol", "white"])
def test_the_signal_is_not_taken_for_the_noise_beside_it(tmp_path, label):
    path = saved(tmp_path, f"ell Cl_EE {label}", ELL, EE, NOISE)
    with pytest.raises(UserError, match="either could be the noise") as refusal:
        noise(path)
    np.testing.assert_allclose(noise(path, **advised(refusal.value)), NOISE)


def test_a_column_that_the_config_names_ee_is_the_noise(tmp_path):
    path = saved(tmp_path, "C_l", ELL, NOISE, EE)
    np.testing.assert_allclose(noise(path, columns=["ell", "EE", "other"]), NOISE)


def test_noise_does_not_take_the_form_of_the_signal_beside_it(tmp_path):
    with pytest.raises(UserError, match="form ="):
        noise(saved(tmp_path, "ell Dl_EE Nl", ELL, EE * FACTOR, NOISE), column="Nl")


@pytest.mark.parametrize("column", ["Dl_EE", "dl_ee", "Cl_EE", "Dl_EE[mK^2]"])
def test_a_column_is_picked_by_its_own_name(tmp_path, column):
    path = saved(tmp_path, "ell Cl_EE[uK^2] Dl_EE[mK^2]", ELL, EE, EE * FACTOR / 1e6)
    np.testing.assert_allclose([ee(path, column=column), noise(path, column=column)], [EE, EE])


def test_a_picked_column_stays_the_spectrum_that_it_names(tmp_path):
    found = measured(saved(tmp_path, "ell Cl_TE Dl_TE", ELL, TE, TE * FACTOR), ["TE", "EE"], column="Dl_TE")
    assert list(found) == ["TE"]


def test_many_unnamed_beams_are_a_choice(tmp_path):
    path = saved(tmp_path, "", np.arange(13), *(BEAMS[0] ** power for power in range(1, 7)))
    with pytest.raises(UserError) as refusal:
        window(path)
    np.testing.assert_allclose(window(path, **advised(refusal.value)), BEAMS[0][:12] ** 2)


def test_zeros_that_pad_a_table(tmp_path):
    path = saved(tmp_path, "ell Cl", ELL, NOISE * (ELL < 9))
    for read in (noise, ee):
        with pytest.raises(UserError, match="zero at 4 multipoles, from ℓ = 9"):
            read(path)
        np.testing.assert_allclose(read(path, zero_is_unset=False), NOISE * (ELL < 9))
    np.testing.assert_allclose(noise(path, zero_is_unset=True), NOISE[np.minimum(ELL, 8) - 2])
    np.testing.assert_allclose(ee(path, zero_is_unset=True), np.where(ELL < 9, NOISE, np.nan))
    with pytest.raises(UserError, match=r"from ℓ = 2.*\n.*a large noise"):
        noise(saved(tmp_path, "ell Cl", ELL, NOISE * (ELL > 5)))
    assert not noise(saved(tmp_path, "ell Cl", ELL, 0 * NOISE)).any()


@pytest.mark.parametrize("kind", [fits.TableHDU, fits.BinTableHDU])
@pytest.mark.parametrize(
    "names",
    [
        "TEMPERATURE,GRADIENT,CURL,TG,TC,GC",
        "TEMPERATURE,GRADIENT,CURL,TG,TC,GC,GT,CT,CG",
        "Temperature C_l,E-mode C_l,B-mode C_l,T-E cross-corr.",
    ],
)
def test_healpixs_own_spectra(tmp_path, kind, names):
    both_orders = "GT" in names
    spectra = [CL["TT"], EE, 0 * EE, (1.5 if both_orders else 1) * TE, 0 * EE, 0 * EE, 0.5 * TE, 0 * EE, 0 * EE]
    columns = zip(names.split(","), np.pad(spectra, ((0, 0), (2, 0))), strict=False)
    found = measured(write(tmp_path, extension("POWER SPECTRUM", *columns, kind=kind)), list(CL))
    np.testing.assert_allclose([found[name] for name in CL], list(CL.values()), rtol=1e-6)


def test_a_table_without_multipoles(tmp_path):
    from_zero = np.pad(NOISE, (2, 0))
    np.testing.assert_allclose(noise(saved(tmp_path, "", from_zero), form="Cl"), NOISE)
    np.testing.assert_allclose(noise(saved(tmp_path, "C_l in mK^2", from_zero / 1e6)), NOISE)
    np.testing.assert_allclose(noise(saved(tmp_path, "Cl_TT Cl_EE", from_zero / 2, from_zero)), NOISE)
    path = saved(tmp_path, "C_l", NOISE)
    with pytest.raises(UserError, match="first_ell"):
        noise(path)
    np.testing.assert_allclose(noise(path, first_ell=2), NOISE)


@pytest.mark.parametrize(
    "names",
    [
        "ell  |  Nl_TT  |  Nl_EE",
        "| ell | TT | EE |\n|---|---|---|",
        "columns: [ell] [TT] [EE]",
        "[ell, TT, EE]",
        "['ell', 'TT', 'EE']",
        "(ell) (TT) (EE)",
        "<l> <TT> <EE>",
        "[1] ell  [2] TT  [3] EE",
        "ell; TT [uK^2]; EE [uK^2]",
        "ell, TT, EE",
        "ell    Cl TT    Cl EE",
    ],
)
def test_names_that_are_set_off_otherwise_than_the_numbers(tmp_path, names):
    np.testing.assert_allclose(noise(saved(tmp_path, names, ELL, NOISE / 2, NOISE), form="Cl"), NOISE)


def test_columns_that_share_a_name(tmp_path):
    def file_with(names, values, **cards):
        return write(tmp_path, extension(None, *zip(names, values, strict=True), **cards))

    np.testing.assert_array_equal(stokes(file_with(["SIGNAL"] * 3, IQU, **HEALPIX)), IQU)
    for read, path, expected in (
        (stokes, lambda: file_with("IQUQU", [*IQU, *2 * IQU[1:]], **HEALPIX), IQU),
        (mask, lambda: file_with(["MASK"] * 2, [KEPT, ~KEPT], **HEALPIX), KEPT),
        (ee, lambda: file_with(["ELL", "C_ELL", "C_ELL"], [ELL, EE, TE]), EE),
    ):
        with pytest.raises(UserError) as refusal:
            read(path())
        np.testing.assert_allclose(read(path(), **advised(refusal.value)), expected)
