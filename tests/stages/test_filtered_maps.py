"""Analyses of MOCK maps that are filtered, or that see part of the sky."""

import healpy as hp
import numpy as np
import pytest
import scipy
from filters import amplitudes, cosine, filtered, mode_ells, nested, ring_filter, transfer_table
from lab import PIXEL, Lab, both, dust, power, white
from support import assert_same_product, run

import taumpi
from taumpi.errors import UserError
from taumpi.products import layouts
from taumpi.sky.harmonics import complex_alm
from taumpi.sky.masks import galactic_mask

FILTER = ring_filter(4, 1)
MATRIX = {"path": FILTER, "ordering": "ring"}
BEFORE = {"observation_matrix": MATRIX, "noise__before_filter": True}
Z = hp.pix2vec(4, np.arange(192))[2]


@pytest.fixture
def lab4(tmp_path, theory_file, theory):
    return Lab(tmp_path, theory_file, theory, seed=0, nside=4)


def of_map(name, **settings):
    return {f"maps.{name}.{key.replace('__', '.')}": value for key, value in settings.items()}


def ground_and_planck(lab, uk_arcmin=30):
    """A is filtered, with its noise. B is not, and has another mask."""
    maps = lab.observe(power(uk_arcmin))
    maps["A"] = filtered(FILTER, maps["A"])
    return maps, white(uk_arcmin) | of_map("A", **BEFORE, mask=1.0 * (Z > -0.5)) | of_map(
        "B", mask={"galactic_fsky": 0.7}
    )


def test_keys_that_change_nothing_change_nothing(lab4):
    maps = lab4.observe(power(50))
    plain = lab4.analyse(maps, white(50) | PIXEL)
    same = of_map("A", mask={"galactic_fsky": 0.54}, window="cosine", transfer=np.ones(9))
    same |= of_map("B", observation_matrix={"path": np.eye(384), "ordering": "nested"}, noise__before_filter=True)
    found = lab4.analyse(maps, white(50) | PIXEL | same | {"likelihoods.low.anchored": False})
    for name, posterior in plain.posteriors.items():
        assert found.posteriors[name].mean == pytest.approx(posterior.mean, abs=1e-6)
        assert found.posteriors[name].std == pytest.approx(posterior.std, rel=1e-4)


def test_a_declared_filter_gives_the_right_tau_and_an_ignored_one_is_warned_of(lab):
    matrix = ring_filter(8, 2)
    maps = {name: {"path": filtered(matrix, qu), "zero_is_unset": False} for name, qu in lab.observe(power(10)).items()}
    declared = lab.analyse(
        maps, white(10) | both(**BEFORE | {"observation_matrix": {"path": matrix, "ordering": "ring"}})
    )
    assert abs(declared.mean - 0.06) < 3 * declared.std and not declared.failed and not declared.analysis.warnings
    spectra = declared.analysis.spectra()
    assert np.isnan(spectra["EE"][0]) and np.isfinite(spectra["EE"][2:]).all()  # all of ℓ = 2 has m ≤ 2
    assert len(list(declared.analysis.output.glob("maps/observations/*/*.h5"))) == 1  # one operator serves both

    ignored = lab.analyse(maps, both(noise__from_maps=True))
    assert ignored.mean < 0.06 - 3 * ignored.std
    assert any("A − B" in warning and "observation_matrix" in warning for warning in ignored.analysis.warnings)


def test_a_noise_model_that_falls_is_warned_of_unless_a_filter_is_declared(lab):
    spectrum = power(50) * np.minimum(np.arange(96) / 8, 1) ** 2
    maps, settings = lab.observe(spectrum), both(noise__spectrum={"path": spectrum, "form": "cl"})
    warnings = lab.analyse(maps, settings | of_map("B", transfer=transfer_table(0.1)), "check").analysis.warnings
    assert len(warnings) == 1 and "the noise of A is" in warnings[0]


def test_every_likelihood_leaves_out_a_multipole_that_is_gone_and_is_calibrated(lab4):
    table = transfer_table(0.3)
    table[1, 2:] = 0  # ℓ = 3
    left = amplitudes(table) ** 2
    cl = lab4.theory.interpolate(0.06)
    sky = lab4.field(cl["EE"][:96] * left[1], cl["BB"][:96] * left[2])
    settings = white(30) | both(transfer=table) | PIXEL | {"sky.polarisation_mask.galactic_fsky": 0.9}
    settings |= {"simulations.realisations": 500, "validation": {"tau": [0.06], "skies": 300}}
    settings["likelihoods.simlow.method"] = "simlow"
    settings["likelihoods.quadratic"] = {"method": "momento", "mode": "quadratic", "lmax": 5}
    settings["likelihoods.delfi"] = {
        "method": "delfi",
        "networks": [{"mades": 1, "units": 10}],
        "training": {"epochs": 3},
    }
    found = lab4.analyse({name: sky + lab4.field(power(30)) for name in "AB"}, settings, "validate")
    for name in ("low", "simlow", "quadratic", "delfi"):
        likelihood = taumpi.load_likelihood(found.analysis.output / f"pairs/AxB/{name}.h5")
        assert likelihood.ell[:3].tolist() == [2, 4, 5]
    for name in ("low", "simlow", "delfi", "pixel"):
        rank = found.product(f"pairs/AxB/validation/{name}")["rank"][0]
        assert np.mean(np.abs(rank - 0.5) < 0.34) == pytest.approx(0.68, abs=3.5 * np.sqrt(0.68 * 0.32 / 300)), name


def test_maps_that_see_the_sky_differently_are_compared_where_both_see_it(lab):
    matrix, z = ring_filter(8, 1), hp.pix2vec(8, np.arange(768))[2]
    sky = lab.sky()
    settings = white(5) | of_map("A", **BEFORE | {"observation_matrix": {"path": matrix, "ordering": "ring"}})
    settings |= of_map("A", mask=1.0 * (z > -0.6)) | of_map("B", mask={"galactic_fsky": 0.7})

    def failed(gain=1, uk_arcmin=5):
        maps = {"A": filtered(matrix, sky + lab.field(power(5))), "B": gain * sky + lab.field(power(uk_arcmin))}
        checks = lab.analyse(maps, settings, "check").checks()
        assert "not_applicable" not in [checks[name]["verdict"] for name in ("difference", "gain", "evenness")]
        return {name for name, check in checks.items() if check["verdict"] == "failed"}

    assert failed() == set()
    assert "gain" in failed(gain=1.25)
    assert "difference" in failed(uk_arcmin=30)


def test_checks_that_need_a_common_sky_say_when_there_is_none(lab4):
    masks = of_map("A", mask=1.0 * (Z > 0), transfer=transfer_table(0.1)) | of_map("B", mask=1.0 * (Z < 0.2))
    checks = lab4.analyse(lab4.observe(power(2)), white(2) | masks, "check").checks()
    for name in ("difference", "evenness"):
        assert checks[name]["verdict"] == "not_applicable" and "in common" in checks[name]["message"]


@pytest.mark.parametrize("prepared", [True, False])
def test_a_template_goes_through_the_filter_of_its_map_unless_it_has_already(lab4, prepared):
    nside = None if prepared else 8
    matrix = FILTER if prepared else ring_filter(8, 1)
    cmb, foreground = lab4.sky(nside=nside), lab4.field(50 / np.arange(1, 97) ** 3, nside=nside)
    channel, template = filtered(matrix, cmb + 0.2 / 1.2 * foreground), cmb + foreground
    settings = white(1) | both(observation_matrix={"path": matrix, "ordering": "ring"}, prepared=prepared)
    control = lab4.analyse(dict.fromkeys("AB", filtered(matrix, cmb)), settings, "prepare").product("maps/A")["Q"]
    settings |= both(clean_with=["dust"], coefficients__polarisation__dust=0.2) | {"templates.dust.prepared": prepared}

    def residual(template, **keys):
        maps = {"A": channel, "B": channel, "dust": template}
        own = {f"templates.dust.{key}": value for key, value in keys.items()}
        cleaned = lab4.analyse(maps, settings | own, "prepare").product("maps/A")["Q"]
        return (cleaned - control)[galactic_mask(4, 0.54)].std() / (0.2 * foreground.std())

    assert residual(template) < 0.01
    assert residual(filtered(matrix, template), filtered=True) < 1e-6
    assert residual(template, filtered=True) > 0.3


def test_a_covariance_goes_through_the_matrix(lab4):
    maps, settings = ground_and_planck(lab4)
    variance = np.random.default_rng(0).uniform(0.001, 0.003, 384)
    del settings["maps.A.noise.white_uk_arcmin"]
    found = lab4.analyse(maps, settings | of_map("A", noise__covariance=np.diag(variance)), "noise")
    rows = FILTER.toarray()[np.tile(Z > -0.5, 2)]
    np.testing.assert_allclose(found.product("noise/A")["covariance"], (rows * variance) @ rows.T, atol=1e-9)


@pytest.mark.parametrize("source", ["from_maps", "simulations"])
def test_filtered_noise_is_measured_or_learnt(lab4, source):
    maps = {name: filtered(FILTER, qu) for name, qu in lab4.observe(power(40)).items()}
    given = lab4.analyse(maps, white(40) | both(**BEFORE), "spectra")
    settings = both(noise__from_maps=True)
    if source == "simulations":
        settings = {
            key: np.array([filtered(FILTER, qu) for qu in value]) if np.ndim(value) else value
            for key, value in lab4.simulations(power(40)).items()
        }
    found = lab4.analyse(maps, settings | both(observation_matrix=MATRIX))
    assert not found.failed
    np.testing.assert_allclose(found.analysis.spectra()["BB_sigma"], given.analysis.spectra()["BB_sigma"], rtol=0.3)


def test_noise_from_the_maps_needs_one_sky_but_not_one_mask(lab4):
    maps, settings = lab4.observe(power(40)), both(noise__from_maps=True) | of_map("A", mask=1.0 * (Z > -0.5))
    found = lab4.analyse(maps, settings, "noise")
    assert len(found.product("noise/A")["covariance"]) == 2 * np.sum(Z > -0.5)
    total = sum(found.product(f"noise/{name}")["covariance"][0, 0] for name in "AB")
    difference = (maps["A"] - maps["B"])[:, galactic_mask(4, 0.54) & (Z > -0.5)]
    assert total == pytest.approx(np.mean(difference**2), rel=0.3)
    with pytest.raises(UserError, match="their difference holds sky as well as noise"):
        lab4.analyse(maps, settings | of_map("B", transfer=transfer_table(0.3)), "noise")


def test_the_edge_of_a_partial_sky_is_modelled_or_fails_a_check(lab4):
    """A sky without B, of which only the analysed pixels are observed."""
    cl = lab4.theory.interpolate(0.06)
    whole = lab4.field(cl["EE"], cl["BB"], nside=16)
    observed = hp.ud_grade(1.0 * galactic_mask(4, 0.54), 16) > 0.5
    maps = {name: np.where(observed, whole + lab4.rng.normal(0, 1 / 220, whole.shape), np.nan) for name in "AB"}
    settings = white(1) | both(prepared=False) | {"sky.regularisation_uk.polarisation": 0.001}
    filled = lab4.analyse(maps, settings, "check").checks()
    assert filled["unobserved"]["verdict"] == "failed" and "its own `mask`" in filled["unobserved"]["message"]
    assert filled["bb_null"]["pte"] < 1e-3

    modelled = lab4.analyse(maps, settings | both(mask={"galactic_fsky": 0.54}))
    assert not modelled.failed and modelled.checks()["bb_null"]["pte"] > 1e-3
    assert abs(modelled.mean - 0.06) < 3 * modelled.std


def test_a_prepared_map_that_must_be_rotated_keeps_its_unobserved_sky_at_zero(lab4):
    matrix = ring_filter(4, 0, band=(-0.4, 1))
    modes = lab4.rng.standard_normal((1, 2, 140)) * 0.05
    alm = complex_alm(modes[0] * cosine(4)[1, mode_ells(11)])
    equatorial = hp.alm2map_spin([hp.Rotator(coord="GC").rotate_alm(part) for part in alm], 4, 2, 11)
    file = {"path": filtered(matrix, np.array(equatorial)), "coordinates": "equatorial"}
    mask = {"path": 1.0 * (Z > -0.1), "coordinates": "equatorial"}
    settings = white(10) | both(observation_matrix={"path": matrix, "ordering": "ring"}, mask=mask)
    found = lab4.analyse(dict.fromkeys("AB", file), settings, "prepare")
    observation = layouts.OBSERVATION.unpack(found.product("maps/observations/A/P"))
    pixels = np.array([found.product("maps/A")[stokes][observation.mask] for stokes in "QU"]).ravel()
    np.testing.assert_allclose(observation.observe(modes)[0], pixels, atol=1e-5 * pixels.std())


@pytest.mark.parametrize("is_filtered", [False, True])
def test_the_sky_in_simulations_goes_through_the_filter_unless_it_has_already(lab4, is_filtered):
    table, cl = transfer_table(0.5), lab4.theory.interpolate(0.06)
    left = amplitudes(table) ** 2
    state = lab4.rng.bit_generator.state
    sky = lab4.field(cl["EE"], cl["BB"])
    lab4.rng.bit_generator.state = state
    seen = filtered(FILTER, lab4.field(cl["EE"][:96] * left[1], cl["BB"][:96] * left[2]))
    noise = np.array([lab4.field(power(40)) for _ in range(30)])
    input_sky = {"path": seen[None], "filtered": True} if is_filtered else {"path": sky[None]}
    settings = both(observation_matrix=MATRIX, transfer=table, noise__simulations=seen + noise)
    settings |= both(noise__input_sky=input_sky, noise__hold_out=0, noise__lmax=2)
    found = lab4.analyse(dict.fromkeys("AB", seen), settings, "prepare").product("maps/simulations/maps/A")["QU"]
    assert (found - noise).std() < 0.01 * (sky - seen).std()


def test_removing_a_beam_raises_a_white_level(lab4):
    settings = white(40) | both(prepared=False) | of_map("A", beam__fwhm_arcmin=900.0)
    found = lab4.analyse(lab4.observe(power(40), nside=8), settings, "noise")
    of_a, of_b = (found.product(f"noise/{name}")["isotropic"]["spectrum"] for name in "AB")
    np.testing.assert_allclose((of_b / of_a)[2:], hp.gauss_beam(np.radians(15), 11, pol=True)[2:, 1] ** 2)


def test_temperature_comes_from_the_map_that_alters_it_least(lab4):
    amplitude = np.sqrt(lab4.theory.fiducial["TT"][:12] * 192 / 4 / np.pi) * cosine(4)[0, :12]
    t = hp.alm2map(hp.almxfl(hp.map2alm(lab4.rng.standard_normal(192), 11), amplitude), 4)
    iqu = {name: np.vstack([t, qu]) for name, qu in lab4.observe(power(30)).items()}
    matrix = ring_filter(4, 1, stokes=3)
    settings = white(30) | {"spectra.estimate": ["TT", "TE", "EE"]}
    plain = lab4.analyse(iqu, settings, "spectra").analysis.spectra()

    of_ground = {"observation_matrix": {"path": matrix, "ordering": "ring"}}
    crossed = lab4.analyse(iqu | {"A": filtered(matrix, iqu["A"])}, settings | of_map("A", **of_ground), "spectra")
    np.testing.assert_allclose(crossed.analysis.spectra()["TT"], plain["TT"], rtol=1e-8)

    offsets = np.outer([1, 0, 0], 1000 * hp.pix2vec(4, np.arange(192))[1] + 1000 * Z + 50)
    with_dipole = {name: filtered(matrix, maps + offsets) for name, maps in iqu.items()}
    halves = lab4.analyse(with_dipole, settings | both(**of_ground), "spectra").analysis.spectra()
    assert (np.abs(halves["TT"] - plain["TT"]) < 3 * halves["TT_sigma"]).all()


def test_a_combination_of_maps_with_different_views_and_a_shared_template(lab4):
    cmb, foreground = lab4.sky(), dust(lab4, 3)
    maps = {name: cmb + 0.1 / 1.1 * foreground + lab4.field(power(20)) for name in "ABC"}
    maps["A"] = filtered(FILTER, maps["A"])
    settings = ground_and_planck(lab4, 20)[1] | PIXEL | {"validation": {"tau": [0.06], "skies": 300}}
    settings |= of_map("C", file=maps.pop("C"), prepared=True, window="cosine", noise__white_uk_arcmin=20)
    for name, template in (("A", "shared"), ("B", "own"), ("C", "shared")):
        settings |= of_map(name, clean_with=[template], noise__raw=True, coefficients={"polarisation": {template: 0.1}})
        maps[template] = maps.get(template, cmb + foreground + lab4.field(power(400)))
        settings[f"templates.{template}.noise.white_uk_arcmin"] = 400
    settings |= {"pairs.BxC.maps": ["B", "C"], "combinations.both.pairs": ["AxB", "BxC"]}
    settings |= {f"likelihoods.{name}.pairs": ["both"] for name in ("low", "pixel")}
    found = lab4.analyse(maps, settings, "validate")
    assert not [check.name for check in found.analysis.checks("both") if check.failed]
    assert found.product("pairs/both/estimator")["modes"]["noise"]["EA,EC"].trace() > 0
    for name in ("low", "pixel"):
        rank = found.product(f"pairs/both/validation/{name}")["rank"][0]
        assert np.mean(np.abs(rank - 0.5) < 0.34) == pytest.approx(0.68, abs=3.5 * np.sqrt(0.68 * 0.32 / 300)), name


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (both(prepared=False) | {"sky.window": transfer_table(0.5)[:, [0, 2]]}, r"rises with ℓ.*maps\.A\.transfer"),
        (of_map("A", observation_matrix={"path": ring_filter(8), "ordering": "ring"}), "is for a map at Nside 8"),
        (of_map("A", observation_matrix=MATRIX | {"coordinates": "equatorial"}), "in equatorial coordinates"),
        (of_map("A", observation_matrix={"path": nested(FILTER, 4), "ordering": "ring"}), "maps.A.obs.*looks NESTED"),
        (of_map("A", noise__before_filter=True), "the map has none"),
        (both(transfer=np.zeros(20)), "leave nothing of any multipole"),
        (of_map("A", mask=np.zeros(192)), r"maps\.A\.mask.*empty"),
    ],
)
def test_a_mistake_is_named(lab4, change, message):
    with pytest.raises(UserError, match=message):
        lab4.analyse(lab4.observe(power(40)), white(40) | change, "spectra")


def test_ranks_do_not_change_an_operator(tmp_path):
    scipy.sparse.save_npz(tmp_path / "m.npz", ring_filter(8, band=(-0.5, 1)))
    table = 'observation_matrix = { path = "m.npz", ordering = "ring" }, noise.white_uk_arcmin = 9'
    text = f'sky.nside = 4\nmaps.a = {{ {table} }}\nmaps.b = {{ {table} }}\npairs.axb.maps = ["a", "b"]\n'
    for ranks in (None, 2):
        (tmp_path / "taumpi.toml").write_text(f'output = "on {ranks}"\n{text}')
        run(tmp_path, "tau-prepare", ranks=ranks)
    assert_same_product(*(tmp_path / f"on {ranks}/maps/observations/a/P.h5" for ranks in (None, 2)))
