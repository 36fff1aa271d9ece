"""Each kind of fault, on mock maps: it is named, and the same sky described correctly is trusted."""

import healpy as hp
import numpy as np
import pytest
from lab import ELL, both, power, white
from scipy import stats

from taumpi.inference.checks.grid import grid_failures
from taumpi.inference.checks.tails import upper_tail
from taumpi.inference.scan import posteriors

PIXEL = {"likelihoods.pixel.method": "pixel"}


def dust(lab, rms=30):
    field = lab.field(ELL**-2.4, ELL**-2.4 / 2)
    return field * rms / field.std()


def templates(*names):
    return {f"templates.{n}.{key}": value for n in names for key, value in (("file", f"{n}.npy"), ("prepared", True))}


def test_tail_probabilities_hold_beyond_the_draws():
    law = stats.chi2(5)
    drawn = law.rvs((4000, 200), random_state=0)
    for pte in (0.3, 1e-2, 1e-4):
        found = upper_tail(drawn, np.full(200, law.isf(pte)))
        assert 0.9 * pte < np.median(found) < 1.6 * pte  # an exponential errs on the side of passing


def test_right_noise_passes_and_wrong_noise_fails(lab):
    maps = lab.observe(power(80))
    right = lab.analyse(maps, white(80))
    assert right.curves["low"].trust.word == "passed" and "τ = " not in str(right.checks())  # the checks are blind
    assert "understated" in lab.analyse(maps, white(50)).checks()["difference"]["message"]
    assert (
        "same map" in lab.analyse(maps, white(80) | {"maps.B.file": "A.npy"}).curves["low"].trust.failures["difference"]
    )
    common = lab.field(power(80))
    shared = lab.analyse({name: qu + common for name, qu in maps.items()}, white(80 * 2**0.5))
    assert (
        "share that much noise" in shared.curves["low"].trust.failures["difference"] and shared.shift_from(right) > 0.5
    )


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
    assert "bb_null" in wrong.failed and wrong.curves["high"].trust.word == "passed"


def test_quiet_skies_of_high_tau_pass_and_the_pixel_likelihood_follows_every_multipole(lab):
    for _ in range(2):
        found = lab.analyse(lab.observe(power(2), 0.13), white(2) | PIXEL | {"likelihoods.pixel.lmax": 8})
        pixel = found.curves["pixel"]
        assert (
            not found.failed
            and not pixel.trust.failures
            and abs(pixel.summary["mean"] - 0.13) < 3 * pixel.summary["std"]
        )


def test_a_spectrum_that_no_tau_fits(lab):
    cl = lab.theory.fiducial
    sky = lab.field(cl["EE"] * np.where(np.arange(129) > 11, 5, 1), cl["BB"])
    assert "fit_ee" in lab.analyse({name: sky + lab.field(power(10)) for name in "AB"}, white(10)).failed


def test_momento_far_from_its_fiducial_with_few_multipoles(lab):
    found = lab.analyse(lab.observe(power(2), 0.03), white(2) | PIXEL | {"spectra.lmax": 10})
    assert found.failed == {"fiducial"} and not found.curves["pixel"].trust.failures


def test_red_noise_is_learnt_and_the_papers_model_is_caught(lab):
    spectrum = power(25, knee=20)
    maps, fitted = lab.observe(spectrum), lab.simulations(spectrum)
    np.savetxt(lab.folder / "n.txt", np.c_[np.arange(96), spectrum][2:], header="ell Cl_EE")
    known, learnt = lab.analyse(maps, both(noise__spectrum="../n.txt")), lab.analyse(maps, fitted)
    sigma = [analysis.product("spectra", "AxB")["EE_sigma"] for analysis in (learnt, known)]
    np.testing.assert_allclose(*sigma, rtol=0.08)
    assert not learnt.failed and abs(learnt.shift_from(known)) < 0.3
    paper = lab.analyse(maps, fitted | both(noise__model="paper"))
    assert "held_out" in paper.failed and paper.product("noise", "A")["held_out_chi2"].mean() == pytest.approx(
        1, abs=0.1
    )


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
    settings = white(60) | templates("dust") | both(clean_with=["dust"])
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


@pytest.mark.parametrize(
    ("first", "mean", "width", "step", "expected"),
    [
        (0.01, 0.06, 0.006, 0.001, set()),
        (0.01, 0.195, 0.006, 0.001, {"grid_edge"}),
        (0.06, 0.062, 0.006, 0.001, {"grid_edge"}),
        (0.01, 0.02, 0.02, 0.001, set()),  # no lower τ is possible
        (0.01, 0.005, 0.004, 0.001, {"grid_edge"}),  # nor is this one
        (0.01, 0.06, 0.004, 0.019, {"grid_step"}),
    ],
)
def test_the_grids_edges_and_step(first, mean, width, step, expected):
    tau = np.arange(first, 0.2001, step)
    posterior = posteriors(tau, stats.norm(mean, width).logpdf(tau)[None])
    assert set(grid_failures(posterior, "delfi", step)) == expected
    assert set(grid_failures(posterior, "momento", step)) == expected - {"grid_step"}


def test_a_coarse_grid_gives_the_fine_grids_tau(lab):
    maps = lab.observe(power(2), 0.045)
    settings = (
        white(2)
        | PIXEL
        | {
            "theory.tau.min": 0.01,
            "theory.tau.max": 0.07,
            "theory.camb.lmax": 150,
            "theory.camb.lens_potential_accuracy": 0,
        }
    )
    coarse = lab.analyse(maps, settings | {"theory.tau.step": 0.03})
    lab.theory_file = coarse.folder / "runs/theory-fine.h5"
    fine = lab.analyse(maps, settings | {"theory.tau.step": 0.005})
    for name, curve in fine.curves.items():
        assert coarse.curves[name].summary == pytest.approx(curve.summary, abs=1e-5)
    stored = coarse.product("likelihood", "AxB", "low")
    assert (
        abs(posteriors(stored["tau"], stored["log_likelihood"][None]).mean[0] - fine.mean) > fine.std
    )  # three points alone


def test_noise_from_the_maps(lab):
    spectrum = power(60, knee=8)
    poorly_measured = lab.field(0 * spectrum, 5.0 * (np.arange(96) == 3))
    sky = lab.sky()
    maps = {"A": sky + lab.field(spectrum), "B": sky + lab.field(3 * spectrum) + poorly_measured}
    found = lab.analyse(maps, both(noise__from_maps=True) | PIXEL)
    a, b = (found.product("noise", name) for name in "AB")
    assert not found.failed and abs(found.mean - 0.06) < 3 * found.std and a["share"] == pytest.approx(0.25, abs=0.08)
    total = a["spectra"] + b["spectra"]
    assert total[1, 3] > 1 and np.mean(total[:, 6:20] / (4 * spectrum[6:20])) == pytest.approx(1, abs=0.25)
    assert found.checks()["difference"]["verdict"] == "not_applicable"
    with pytest.raises(ValueError, match="the two maps are the same"):
        lab.analyse(maps | {"B": maps["A"]}, both(noise__from_maps=True))


def test_marginalising_makes_tau_blind_to_a_wrong_coefficient(lab):
    sky, foreground = lab.sky(), dust(lab)
    maps = {name: sky + 0.03 * foreground + lab.field(power(40)) for name in "AB"} | {"dust": sky + foreground}
    settings = both(noise__white_uk_arcmin=40, noise__raw=True, clean_with=["dust"]) | templates("dust") | PIXEL

    def analyse(coefficient, **more):
        return lab.analyse(maps, settings | both(coefficients__polarisation__dust=coefficient, **more))

    right, blind = analyse(0.03 / 0.97), analyse(0.025, marginalise=True)
    assert "bb_null" in analyse(0.025).failed and not blind.failed
    for name, curve in right.curves.items():
        assert blind.curves[name].summary["mean"] == pytest.approx(curve.summary["mean"], abs=0.3 * right.std)
    assert not blind.product("map", "A")["warnings"]
    assert "gain is off by -3.0%" in analyse(0, marginalise=True).product("map", "A")["warnings"][0]


def test_plain_cleaning_of_a_noisy_map_fails_and_weighted_cleaning_passes(lab):
    sky, foreground = lab.sky(), dust(lab, 3)
    maps = {name: sky + 0.05 * foreground + lab.field(power(500)) for name in "AB"} | {"dust": sky + foreground}
    settings = both(noise__white_uk_arcmin=500, noise__raw=True, clean_with=["dust"]) | templates("dust")
    assert lab.analyse(maps, settings, "check").checks()["cleaning"]["verdict"] == "failed"
    for better in (both(cleaning="weighted"), both(marginalise=True)):
        found = lab.analyse(maps, settings | better)
        fit = found.product("map", "A")["polarisation"]
        assert not found.failed and abs(fit["coefficients"][0] - 0.05 / 0.95) < 3 * fit["errors"][0]


@pytest.mark.parametrize("form", ["given", "simulations"])
def test_raw_noise_is_cleaned_as_the_map_is(lab, form):
    maps = lab.observe(power(50)) | {"dust": dust(lab)}
    noise = {"templates.dust.noise.white_uk_arcmin": 200}
    if form == "simulations":
        noise = {"templates.dust.noise.simulations": lab.simulations(power(200))["maps.A.noise.simulations"]}
    settings = {"maps.A.clean_with": ["dust"], "maps.A.coefficients.polarisation.dust": 0.2, "maps.A.noise.raw": True}
    found = lab.analyse(maps, white(50) | templates("dust") | noise | settings, "noise")
    cleaned, raw = (found.product("noise", name)["covariance"] for name in "AB")
    expected = (1.2**2 + 0.2**2 * 4**2) * raw
    np.testing.assert_allclose(cleaned, expected, atol=(1e-10 if form == "given" else 0.02) * expected.max())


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
