"""taumpi.theory_spectra, and the tables of x_e(z) that it takes."""

import sys

import camb
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import taumpi
from taumpi.spectra.class_theory import MOST_POINTS, SHARPEST, ClassTheory, _as_text
from taumpi.spectra.reionization import Background, History
from taumpi.spectra.theory import Cosmology

QUICK = {"lmax": 800, "lens_potential_accuracy": 0}
COSMOLOGY = {"H0": 67.04, "ombh2": 0.0221, "omch2": 0.12, "mnu": 0.06, "ns": 0.96}
Z = np.linspace(0, 50, 2001)


def from_camb(tau, **more):
    results = camb.get_results(camb.set_params(**COSMOLOGY, **QUICK, tau=tau, As=1.87e-9 * np.exp(2 * tau), **more))
    spectra = dict(zip(("tt", "ee", "bb", "te"), results.get_total_cls(47, CMB_unit="muK", raw_cl=True).T, strict=True))
    return spectra, results.get_background_redshift_evolution(Z, ["x_e"])["x_e"]


@pytest.fixture(scope="module")
def background():
    return Background.of(Cosmology(1.87, {}))


@pytest.mark.parametrize(("model", "tau"), [("TanhReionization", 0.055), ("ExpReionization", 0.08)])
def test_cambs_histories_as_tables_give_cambs_lensed_ee(classy, background, model, tau):
    expected, xe = from_camb(tau, reionization_model=model)
    assert background.optical_depth(History(Z, xe)) == pytest.approx(tau, abs=3e-4)  # CAMB's leaves out the residual
    found = taumpi.theory_spectra(z=Z[::-1], xe=xe[::-1], camb=QUICK)
    for name in ("ee", "bb"):
        np.testing.assert_allclose(found[name][2:48], expected[name][2:], rtol=0.01)


def test_tensors_are_cambs():
    found, (expected, _) = taumpi.theory_spectra(tau=0.07, r=0.1, camb=QUICK), from_camb(0.07, r=0.1, nt=0)
    for name, cl in expected.items():
        np.testing.assert_allclose(found[name][:48], cl, rtol=2e-3)


def test_the_tensors_pivot_reaches_class(classy):
    pivot = {"pivot_tensor": 0.002}
    expected, xe = from_camb(0.06, r=0.1, nt=0, **pivot)
    found = taumpi.theory_spectra(z=Z, xe=xe, r=0.1, camb=QUICK | pivot)
    np.testing.assert_allclose(found["bb"][2:30], expected["bb"][2:30], rtol=0.03)  # without the pivot it is 12% low


@pytest.mark.parametrize("setting", [{"nrunrun": 0.01}, {"w": -0.7, "cs2": 0.0}, {"meffsterile": 1.0, "nnu": 3.5}])
def test_a_setting_that_class_is_not_given_is_refused_by_name(classy, setting):
    lost = next(key for key in setting if key not in ("w", "nnu"))
    with pytest.raises(taumpi.UserError, match=f"not given CAMB's {lost}"):
        taumpi.theory_spectra(z=[0, 7, 9], xe=[1.08, 1.08, 0], camb=QUICK | setting)


def test_a_sharp_step_is_a_narrow_tanh(classy):
    """CLASS itself would exhaust the memory on it."""
    theory, steps = ClassTheory(Cosmology(1.87, {})), History.checked([0, 3.5, 3.5001, 8], [1.164, 1.164, 1.082, 1.082])
    narrow = Cosmology(1.87, {"deltazrei": 0.15}).spectra(theory.background.optical_depth(steps), lensed=False)
    np.testing.assert_allclose(theory.unlensed(steps)[2, 2:30], narrow[2, 2:30], rtol=0.01)


@given(st.integers(2, 400), st.floats(0.001, 50), st.integers(0, 2**32 - 1))
def test_any_table_keeps_its_tau_and_fits_in_class(background, count, last, seed):
    rng = np.random.default_rng(seed)
    history = History.checked(np.unique(np.append(0, last * rng.random(count))), 1.2 * rng.random(count + 1) ** 4)
    given = background.thinned(background.smoothed(history, SHARPEST), MOST_POINTS)
    assert background.optical_depth(given) == pytest.approx(background.optical_depth(history), rel=1e-6)
    assert np.diff(given.z).min() > 0.999 * SHARPEST and max(len(str(text)) for text in _as_text(given).values()) < 1024


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({}, "either tau"),
        ({"tau": 0.06, "z": [0, 8], "xe": [1, 0]}, "either tau"),
        ({"z": [0, 8]}, "both z and xe"),
        ({"tau": -0.06}, "tau must be"),
        ({"tau": "0.06"}, "tau must be"),
        ({"tau": 0.06, "r": float("nan")}, "r must be"),
        ({"tau": 0.06, "camb": {"As": 2e-9}}, "amplitude"),
        ({"tau": 0.06, "camb": {"hubble": 70}}, "hubble"),
        ({"tau": 0.06, "camb": {"ombh2": float("nan")}}, "ombh2.* must be a finite number"),
        ({"tau": 0.06, "camb": {"H0": 0.67}}, "H0.* must lie between"),
        ({"tau": 0.06, "amplitude": 2e-9}, "amplitude is"),
        ({"z": [0, 8, 9], "xe": [1, 0]}, "one length"),
        ({"z": [0, 9, 8, 10], "xe": [1, 1, 0, 0]}, "sorted"),
        ({"z": [0, 8], "xe": [108, 0]}, "n_e / n_H"),
        ({"z": [0, 8], "xe": [1, np.nan]}, "finite"),
        ({"z": [8, 12], "xe": [0.5, 0]}, "down to z = 0"),
        ({"z": [0, 8, 500, 1100], "xe": [1, 0, 1e-3, 0.1]}, "recombination"),
    ],
)
def test_bad_input_is_named(arguments, cause):
    with pytest.raises(taumpi.UserError, match=cause):
        taumpi.theory_spectra(**arguments)


def test_without_class_the_message_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "classy", None)
    with pytest.raises(taumpi.UserError, match=r"pip install '\.\[class\]'"):
        taumpi.theory_spectra(z=[0, 7, 9], xe=[1.08, 1.08, 0])
