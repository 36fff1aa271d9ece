"""Each kind of fault, on mock maps: it is named, and the same sky described correctly is trusted."""

import healpy as hp
import numpy as np
import pytest
from lab import PIXEL, both, dust, power, white

from taumpi.noise.models import from_spectrum
from taumpi.sky.masks import galactic_mask
from taumpi.sky.windows import cosine_window


def test_right_noise_passes_and_wrong_noise_fails(lab):
    maps = lab.observe(power(80))
    right = lab.analyse(maps, white(80))
    assert right.posteriors["low"].trust == "passed" and "τ = " not in str(right.checks())  # the checks are blind
    assert "understated" in lab.analyse(maps, white(50)).checks()["difference"]["message"]
    assert "same map" in lab.analyse(maps, white(80) | {"maps.B.file": maps["A"]}).checks()["difference"]["message"]
    common = lab.field(power(80))
    shared = lab.analyse({name: qu + common for name, qu in maps.items()}, white(80 * 2**0.5))
    assert "share that much noise" in shared.checks()["difference"]["message"] and shared.shift_from(right) > 0.5


def test_a_departure_too_small_to_matter_passes(lab):
    maps = lab.observe(power(2))
    right, wrong = lab.analyse(maps, white(2)), lab.analyse(maps, white(1.5))
    assert wrong.checks()["difference"]["pte"] < 1e-3 and not wrong.failed and abs(wrong.shift_from(right)) < 0.1


def test_unequal_gain(lab):
    maps = lab.observe(power(20))
    wrong = lab.analyse(maps | {"A": 1.12 * maps["A"]}, white(20))
    found = float(wrong.checks()["gain"]["message"].split(" is ")[1].split("%")[0])
    assert "gain" in wrong.failed and found == pytest.approx(100 * 0.12 / 1.06, abs=5)


@pytest.mark.parametrize("estimate", [["EE", "BB"], ["EE"]])
def test_a_residual_fails_the_bb_null_whether_or_not_bb_is_estimated(lab, estimate):
    maps, residual = lab.observe(power(30)), dust(lab, 0.1)
    wrong = lab.analyse({name: qu + residual for name, qu in maps.items()}, white(30) | {"spectra.estimate": estimate})
    assert "bb_null" in wrong.failed


def test_a_fault_below_lmin_spares_that_likelihood(lab):
    maps, residual = lab.observe(power(60)), lab.field(1.0 * (np.arange(96) == 2))
    settings = white(60) | {
        "sky.polarisation_mask.galactic_fsky": 1,
        "likelihoods.high.method": "momento",
        "likelihoods.high.lmin": 3,
    }
    wrong = lab.analyse({name: qu + residual for name, qu in maps.items()}, settings)
    assert "bb_null" in wrong.failed and wrong.posteriors["high"].trust == "passed"


def test_quiet_skies_of_high_tau_pass_and_the_pixel_likelihood_follows_every_multipole(lab):
    for _ in range(2):
        found = lab.analyse(lab.observe(power(2), 0.13), white(2) | PIXEL | {"likelihoods.pixel.lmax": 8})
        pixel = found.posteriors["pixel"]
        assert not found.failed and not pixel.failed_checks and abs(pixel.mean - 0.13) < 3 * pixel.std


def test_a_spectrum_that_no_tau_fits(lab):
    cl = lab.theory.fiducial
    sky = lab.field(cl["EE"] * np.where(np.arange(129) > 11, 5, 1), cl["BB"])
    assert "fit_ee" in lab.analyse({name: sky + lab.field(power(10)) for name in "AB"}, white(10)).failed


def test_momento_far_from_its_fiducial_with_few_multipoles(lab):
    found = lab.analyse(lab.observe(power(2), 0.03), white(2) | PIXEL | {"spectra.lmax": 10})
    assert found.failed == {"fiducial"} and not found.posteriors["pixel"].failed_checks


@pytest.mark.parametrize(
    ("kept", "name"), [("another", "mean_template"), ("own", "mean_template"), ("each", "shared_simulations")]
)
def test_simulations_that_hold_a_sky(lab, kept, name):
    own, another = lab.sky(), lab.sky()
    added = {"another": lambda _: another, "own": lambda _: own, "each": lambda _: lab.sky()}[kept]
    maps = {which: own + lab.field(power(60)) for which in "AB"}
    assert name in lab.analyse(maps, lab.simulations(power(60), added, count=120)).failed


@pytest.mark.parametrize("level", [0, 3000])
def test_a_shared_template_fails_only_if_it_is_noisy(lab, level):
    sky, foreground = lab.sky(), dust(lab)
    maps = {name: sky + 0.03 * foreground + lab.field(power(60)) for name in "AB"}
    maps["dust"] = sky + foreground + lab.field(power(level))
    settings = white(60) | both(clean_with=["dust"])
    undescribed = lab.analyse(maps, settings, "check").checks()["shared_template"]
    described = lab.analyse(maps, settings | {"templates.dust.noise.white_uk_arcmin": level}, "check").checks()[
        "shared_template"
    ]
    blind = lab.analyse(maps, settings | both(marginalise=True), "check").checks()["shared_template"]
    assert (
        blind["verdict"] == undescribed["verdict"] == described["verdict"] == ("failed" if level else "passed")
        and described["pte"] is None
    )


def test_aliasing_and_the_processing_mask(lab):
    maps, raw = lab.observe(power(10), nside=32), white(10) | both(prepared=False)
    assert not lab.analyse(maps, raw | {"sky.processing_mask.galactic_fsky": 0.9}).failed
    assert "processing_mask" in lab.analyse(maps, raw | {"sky.processing_mask.galactic_fsky": 0.55}).failed
    unwindowed = white(10) | {"sky.window": "none"}
    averaged = {name: hp.ud_grade(qu, 8) for name, qu in maps.items()}
    assert "aliasing" in lab.analyse(averaged, unwindowed | {"sky.pixel_window": True}).failed
    assert not lab.analyse(lab.observe(power(10), nside=8), unwindowed).failed  # band-limited maps need no window


def test_marginalising_makes_tau_blind_to_a_wrong_coefficient(lab):
    sky, foreground = lab.sky(), dust(lab)
    maps = {name: sky + 0.03 * foreground + lab.field(power(40)) for name in "AB"} | {"dust": sky + foreground}
    settings = both(noise__white_uk_arcmin=40, noise__raw=True, clean_with=["dust"]) | PIXEL

    def analyse(coefficient, **more):
        return lab.analyse(maps, settings | both(coefficients__polarisation__dust=coefficient, **more))

    right, blind = analyse(0.03 / 0.97), analyse(0.025, marginalise=True)
    assert "bb_null" in analyse(0.025).failed and not blind.failed
    for name, curve in right.posteriors.items():
        assert blind.posteriors[name].mean == pytest.approx(curve.mean, abs=0.3 * right.std)
    assert not blind.product("maps/A")["warnings"]
    assert "gain is off by -3.0%" in analyse(0, marginalise=True).product("maps/A")["warnings"][0]


def test_plain_cleaning_of_a_noisy_map_fails_and_weighted_cleaning_passes(lab):
    sky, foreground = lab.sky(), dust(lab, 3)
    maps = {name: sky + 0.05 * foreground + lab.field(power(500)) for name in "AB"} | {"dust": sky + foreground}
    settings = both(noise__white_uk_arcmin=500, noise__raw=True, clean_with=["dust"])
    assert lab.analyse(maps, settings, "check").checks()["cleaning"]["verdict"] == "failed"
    for better in (both(cleaning="weighted"), both(marginalise=True)):
        found = lab.analyse(maps, settings | better)
        fit = found.product("maps/A")["polarisation"]
        assert not found.failed and abs(fit["coefficients"][0] - 0.05 / 0.95) < 3 * fit["errors"][0]


@pytest.mark.parametrize(
    "settings",
    [
        white(0),
        white(30) | {"likelihoods.low.lmin": 6, "likelihoods.low.lmax": 6},
        white(30) | {"spectra.lmax": 2, "sky.polarisation_mask.galactic_fsky": 0.2},
    ],
)
def test_unusual_but_right_set_ups_are_checked_without_failing(lab, settings):
    checks = lab.analyse(lab.observe(power(settings["maps.A.noise.white_uk_arcmin"])), settings, "check").checks()
    assert checks["difference"]["verdict"] == checks["bb_null"]["verdict"] == checks["fit_ee"]["verdict"] == "passed"
    assert all(row["pte"] is None or 0 <= row["pte"] <= 1 for row in checks.values())


def test_uneven_noise_that_is_stated_as_white(lab):
    variance = np.exp(4 * hp.pix2vec(8, np.arange(768))[0])
    amplitude = np.sqrt(variance / variance[galactic_mask(8, 0.54)].mean())  # so that the mean power is right
    sky = lab.sky()
    maps = {name: sky + amplitude * lab.field(power(150)) for name in "AB"}
    assert lab.analyse(maps, white(150), "check").checks()["evenness"]["verdict"] == "failed"

    even = from_spectrum(power(150)[:24], np.ones(768, bool), cosine_window(8, 23)[1])
    covariance = even * np.outer(np.tile(amplitude, 2), np.tile(amplitude, 2))
    described = lab.analyse(maps, both(noise__covariance=covariance), "check").checks()["evenness"]
    assert described["verdict"] == "passed" and described["pte"] > 1e-3


def test_unevenness_is_sized_as_noise_that_is_uneven_before_it_is_smoothed(lab):
    """The noise is far above the regularisation, so the weights have sharp features that smoothed noise never meets.

    The exact covariance of this noise puts the errors 4% off. One sky's estimate is 2 points high, and scatters by 2.
    """
    amplitude = np.sqrt(np.where(hp.pix2vec(32, np.arange(12288))[1] > 0, 1.5, 0.5))
    sky = lab.sky(nside=32)
    maps = {name: sky + amplitude * lab.field(power(2000), nside=32) for name in "AB"}
    message = lab.analyse(maps, white(2000) | both(prepared=False), "check").checks()["evenness"]["message"]
    per_cent = int(message.partition("wrong by about ")[2].partition("%")[0])
    assert 1 <= per_cent <= 12


@pytest.mark.parametrize(("stated", "verdict"), [(120, "passed"), (60, "failed"), (240, "failed")])
def test_a_stated_noise_is_checked_beside_one_from_the_maps(lab, stated, verdict):
    settings = {"maps.A.noise.from_maps": True, "maps.B.noise.white_uk_arcmin": stated}
    assert lab.analyse(lab.observe(power(120)), settings, "check").checks()["difference"]["verdict"] == verdict


@pytest.mark.parametrize(("fsky", "verdict"), [(0.2, "failed"), (0.54, "passed")])
def test_simlow_needs_enough_sky_for_its_multipoles_to_be_independent(lab, fsky, verdict):
    settings = white(10) | {"likelihoods.sim.method": "simlow", "sky.polarisation_mask.galactic_fsky": fsky}
    check = lab.analyse(lab.observe(power(10)), settings, "check").checks()["correlation"]
    assert check["verdict"] == verdict and check["kinds"] == ["simlow"]


def test_a_residual_below_lmin_gets_no_weight_or_fails(lab):
    maps = lab.observe(power(40))
    residual = lab.field(0.1 * (np.arange(96) < 4), 0.05 * (np.arange(96) < 4))
    spoilt = {name: qu + residual for name, qu in maps.items()}
    settings = white(40) | PIXEL | {"likelihoods.low.lmin": 4, "likelihoods.pixel.lmin": 4}
    leaky = lab.analyse(spoilt, settings)
    assert "below_lmin" in leaky.posteriors["low"].failed_checks and leaky.posteriors["pixel"].trust == "passed"

    settings["spectra.project_below"] = 4
    right, blind = lab.analyse(maps, settings), lab.analyse(spoilt, settings)
    for name, posterior in blind.posteriors.items():
        assert posterior.trust == "passed"
        assert posterior.mean == pytest.approx(right.posteriors[name].mean, abs=0.02 * posterior.std)
