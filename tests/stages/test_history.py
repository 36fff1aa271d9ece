"""tau-history. All but one of these replace CLASS with a toy, since a call to it takes two seconds."""

import json
import sys

import numpy as np
import pytest
from getdist import loadMCSamples
from lab import Lab, power, white
from matplotlib.figure import Figure
from support import copy_of, refused, run, settings, times_of

import taumpi
from taumpi.inference.knots import Knots, Prior
from taumpi.products.hdf5 import read_product
from taumpi.spectra import class_theory
from taumpi.spectra.class_theory import ClassTheory
from taumpi.spectra.theory import SPECTRA, Cosmology
from taumpi.stages import history

FEW = {"history.knots": [8.0, 12.0, 20.0], "history.effective_samples": 600}
WORDS = settings(*(f"{key}={value}" for key, value in FEW.items()))


@pytest.fixture
def toy(monkeypatch, theory):
    """A history is a stack of steps, and the toy adds their EE. A tail also raises every third multipole, as no
    tanh does. The toy counts its calls.
    """
    calls = []

    def unlensed(_, table):
        calls.append(table)
        edges = np.concatenate([[0], (theory.z_re[1:] + theory.z_re[:-1]) / 2 * 1.5 - 3, [99]]).clip(0)
        steps = -np.diff(np.minimum(table(edges), 1.08)) / 1.08
        ee = steps @ theory.spectra["EE"] + 100 * table(20.0) * theory.fiducial["EE"] * (np.arange(129) % 3 == 0) * (
            np.arange(129) > 8
        )
        return np.array([ee if name == "EE" else theory.fiducial[name] for name in SPECTRA])

    monkeypatch.setattr(ClassTheory, "unlensed", unlensed)
    monkeypatch.setattr(ClassTheory, "departure_from_camb", lambda _: 0.0)
    monkeypatch.setattr(Cosmology, "lensing", lambda *_: np.zeros((4, 129)))
    monkeypatch.setattr(history, "require_class", lambda: None)
    return calls


def test_the_chain_is_the_prior_weighted_by_the_likelihood(small, toy, tmp_path, undrawn):
    folder, words = copy_of(small, tmp_path), [*WORDS, *settings("history.likelihood=momento")]
    found, theory = json.loads(run(folder, "tau-history", "--json", *words).stdout), ClassTheory(Cosmology(1.87, {}))
    stored = read_product(folder / "run/history/chain.h5")
    assert stored["class_calls"] == len(toy) + 1 and stored["chi2_rms"] < 0.05 and found["tau"]["trust"] == "passed"
    knots = Knots(np.array(FEW["history.knots"]), theory.background)
    likelihood = taumpi.load_likelihood(folder / "run/pairs/axb/momento.h5")
    other, flat = stored["other"]["values"][len(stored["other"]["values"]) // 4 :], Prior(knots, 0.095)
    fractions = flat(np.random.default_rng(0).random((5000, 3)))
    in_tau = np.exp([likelihood.log_likelihood({"ee": theory.unlensed(knots.history(own))[2]}) for own in fractions])
    in_knots = in_tau * np.exp(-flat.log_density(knots.tau(fractions)))
    for column, (name, values) in enumerate(
        {"tau": knots.tau(fractions), "tau_15_30": knots.early_tau(fractions)}.items()
    ):
        for mean, weights in ((found[name]["mean"], in_tau), (other[..., column].mean(), in_knots)):
            assert weights.sum() ** 2 / (weights**2).sum() > 300  # so with the chain's, the error is under 0.08σ
            assert abs(mean - np.average(values, weights=weights)) < 0.25 * found[name]["std"]
    assert other[..., 0].mean() > found["tau"]["mean"] + 0.4 * found["tau"]["std"]  # so the priors can be told apart
    assert loadMCSamples(str(folder / "run/history/chain")).mean("xe_12") == pytest.approx(
        found["xe_12"]["mean"], rel=0.05
    )
    result = taumpi.Analysis(folder / "taumpi.toml", overrides=words[1::2]).run_stage("report").history()
    assert (
        result.upper_95["tau_15_30"] == found["tau_15_30"]["upper_95"]
        and (np.diff(result.band, axis=0) >= -1e-12).all()
    )
    assert result.plot(Figure().subplots()).get_xlabel() == "z"
    assert "flat in the knots" in (folder / "run/report/history-priors.csv").read_text()


def test_a_rerun_keeps_the_calls_and_simlow_is_measured_against_momento(small, toy, tmp_path):
    folder, words = copy_of(small, tmp_path), [*WORDS, *settings("history.likelihood=simlow")]
    assert "has not converged" in refused(folder, "tau-history", *words, *settings("history.max_steps=10"))
    before, count = times_of(folder)["run/history/class.h5"], len(toy)
    result = run(folder, "tau-history", *words)
    assert "resuming the chain" in result.stderr and "departs from momento by" in result.stderr
    assert times_of(folder)["run/history/class.h5"] == before and len(toy) - count == 32


def test_a_tail_is_found_where_the_tanh_does_not_fit(toy, theory_file, theory, tmp_path):
    class_like, lab = ClassTheory(Cosmology(1.87, {})), Lab(tmp_path, theory_file, theory, seed=0)
    knots = Knots(np.array(FEW["history.knots"]), class_like.background)
    truth = np.array([0.5, 0.05, 0.08])
    sky = lab.field(class_like.unlensed(knots.history(truth))[2], theory.fiducial["BB"])
    quiet = FEW | white(10) | {"sky.regularisation_uk.polarisation": 0.002, "sky.polarisation_mask.galactic_fsky": 0.7}
    tanh = lab.analyse({name: sky + lab.field(power(10)) for name in "AB"}, quiet)
    found = tanh.analysis.run_stage("history").history()
    assert "fit_ee" in tanh.failed and found.trust == "passed"
    assert abs(found.mean["tau_15_30"] - knots.early_tau(truth)) < 3 * found.std["tau_15_30"] < found.mean["tau_15_30"]


def test_refusals(small, toy, tmp_path, monkeypatch):
    folder = copy_of(small, tmp_path)
    for changes, cause in (
        (["likelihoods.net.method=delfi", "history.likelihood=net"], "DELFI"),
        (["history={}"], "simlow or momento"),
        (["history={likelihood='momento', knots=[7, 31]}"], "history.knots"),
        (["history={likelihood='t'}", "likelihoods.t={method='table', file='a.npy'}"], "likelihoods.t.file"),
    ):
        assert cause in refused(folder, "tau-history", *settings(*changes))
    assert not toy
    monkeypatch.setattr(history.assessment, "MOST_DEPARTURE", 1e-4)
    assert "Use momento" in refused(folder, "tau-history", *WORDS, *settings("history.likelihood=simlow"))
    monkeypatch.setattr(history, "require_class", class_theory.require_class)
    monkeypatch.setitem(sys.modules, "classy", None)
    assert "`class` extra" in refused(folder, "tau-history", *settings("history.likelihood=momento"))


@pytest.mark.cluster
def test_two_ranks_share_class_for_a_published_table(classy, data, tmp_path):
    table = data / "cobaya/data/planck_sroll2_lowE_native/sroll2_prob_table.txt"
    (tmp_path / "taumpi.toml").write_text(
        f'likelihoods.sroll2 = {{ method = "table", file = "{table}" }}\n'
        "theory = { tau.max = 0.1, camb = { lmax = 800, lens_potential_accuracy = 0 } }\nhistory.knots = [8, 15]"
    )
    found = json.loads(run(tmp_path, "tau-history", "--json", ranks=2).stdout)
    assert found["tau"]["mean"] == pytest.approx(0.0566, abs=0.003)  # Pagano et al. 2020, for a tanh
    assert (
        0 < found["tau_15_30"]["upper_95"] < 0.02
        and read_product(tmp_path / "runs/history/chain.h5")["chi2_rms"] < 0.05
    )


def test_a_pixel_likelihood_that_ends_below_the_tails_power_is_refused(small, toy, tmp_path):
    """The toy's tail shows at ℓ = 9, and lmax is 7."""
    words = [
        *WORDS,
        *settings("likelihoods.maps.method=pixel", "history={likelihood='maps', knots=[8, 12], effective_samples=100}"),
    ]
    folder = copy_of(small, tmp_path)
    run(folder, "tau-pixel", *words)
    assert "departs from its exact form by" in refused(folder, "tau-history", *words)
