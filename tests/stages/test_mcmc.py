"""tau-mcmc."""

import json
import logging

import camb
import numpy as np
import pytest
from getdist import loadMCSamples
from matplotlib.figure import Figure
from scipy.integrate import cumulative_trapezoid
from support import copy_of, refused, run, settings

import taumpi
from taumpi.inference.chain import Chain
from taumpi.inference.lcdm import OURS
from taumpi.products import layouts
from taumpi.products.kinds import CHAIN
from taumpi.stages.mcmc.sampling import CosmologySampling


@pytest.mark.cluster
def test_an_unconverged_chain_resumes_and_gives_the_scans_tau(small, tmp_path):
    folder = copy_of(small, tmp_path)
    # A likelihood product is all that a chain needs, so a cheaper CAMB can stand in through a published-style table.
    table = "run/pairs/axb/simlow.cobaya/data/planck_2018_lowE_native/prob_table.txt"
    common = settings(
        f'likelihoods.table={{method="table", file="{table}"}}',
        "mcmc.likelihood=table",
        "mcmc.effective_samples=2500",  # more than 100 steps of 32 walkers hold after the burn-in
        "theory.camb={lmax=150, lens_potential_accuracy=0}",
    )
    assert "has not converged" in refused(folder, "tau-mcmc", *common, *settings("mcmc.max_steps=100"))
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("run/mcmc/.*/chain*.h5")}
    result = run(folder, "tau-mcmc", "--json", "--verbose", *common, ranks=2)
    assert finished and "resuming the chain" in result.stderr and "rms error in χ²" in result.stderr
    found, (scanned, _) = json.loads(result.stdout), json.loads(run(folder, "tau-scan", "--json").stdout)
    assert abs(found["tau"]["mean"] - scanned["mean"]) < 0.16 * scanned["std"]
    assert found["tau"]["std"] == pytest.approx(scanned["std"], rel=0.15) and found["clamp"]["std"] == pytest.approx(
        0.012, rel=0.15
    )
    assert loadMCSamples(str(folder / "run/mcmc/chain")).mean("zrei") == pytest.approx(found["zrei"]["mean"], abs=0.1)
    analysis = taumpi.Analysis(folder / "taumpi.toml", overrides=common[1::2]).run_stage("report")
    chain = analysis.parameters()
    assert (chain.mean["tau"], chain.trust) == (found["tau"]["mean"], "unchecked") and "clamp" in str(chain)
    assert chain.plot(Figure().subplots(), parameter="zrei").get_xlabel() == "zrei"
    assert (folder / "run/report/triangle-plot.pdf").exists()


@pytest.mark.cluster
def test_freed_parameters_with_bao_give_what_a_grid_of_cambs_distances_does(small, data, tmp_path):
    folder = copy_of(small, tmp_path)
    table = "run/pairs/axb/simlow.cobaya/data/planck_2018_lowE_native/prob_table.txt"
    words = settings(
        f'likelihoods.table={{method="table", file="{table}"}}',
        'mcmc={likelihood="table", effective_samples=1000, cobaya={"bao.desi_dr2"={}}}',
        f"mcmc.packages_path={data / 'cobaya'}",
        "mcmc.free={w={min=-1.0, max=0}}",  # at the fixed H₀ the data would have w below −1
        "theory.camb={lmax=150, lens_potential_accuracy=0, H0=68.3}",
    )
    found = json.loads(run(folder, "tau-mcmc", "--json", *words, ranks=2).stdout)

    files = data / "cobaya/data/bao_data/desi_bao_dr2"
    z, measured, kinds = zip(*np.genfromtxt(next(files.glob("*mean.txt")), dtype=None), strict=True)
    inverse = np.linalg.inv(np.loadtxt(next(files.glob("*cov.txt"))))

    def chi2(w):
        results = camb.get_background(camb.set_params(H0=68.3, ombh2=0.0221, omch2=0.12, w=w))
        transverse = results.comoving_radial_distance(np.array(z))
        radial = 1 / results.h_of_z(np.array(z))
        distances = {"DM": transverse, "DH": radial, "DV": np.cbrt(z * radial * transverse**2)}
        predicted = np.array([distances[kind[:2]][row] for row, kind in enumerate(kinds)])
        residual = measured - predicted / results.get_derived_params()["rdrag"]
        return residual @ inverse @ residual

    w = np.linspace(-1, -0.85, 76)
    density = np.exp(-np.array([chi2(value) for value in w]) / 2)
    limit = np.interp(0.95, cumulative_trapezoid(density, initial=0) / np.trapezoid(density), w)
    assert (found["w"]["limit"], found["tau"]["limit"]) == ("upper", None)
    assert found["w"]["upper_95"] + 1 == pytest.approx(limit + 1, rel=0.12)
    assert loadMCSamples(str(folder / "run/mcmc/chain")).ranges.getUpper("w") == 0
    run(folder, "tau-report", *words)
    assert (folder / "run/report/tau-against-w.pdf").exists()


@pytest.mark.parametrize(
    ("free", "words"),
    [
        ("Mnu={min=0, max=1}", "Did you mean mnu?"),
        ("H0={min=50, max=90}", "through theta_MC_100"),
        ("mnu={min=-1, max=1}", "no negative mnu"),
        ("r={min=1, max=1}", "min must be below max"),
        ("w={min=-2}", "mcmc.free.w.max"),
    ],
)
def test_what_cannot_be_freed_is_refused(small, free, words):
    assert words in refused(small, "tau-mcmc", *settings("mcmc.likelihood=momento", f"mcmc.free={{{free}}}"))


def test_a_variant_can_drop_the_low_ell_likelihood():
    main, variant = (taumpi.Analysis("planck-mnu", variant=name)._config.mcmc for name in (None, "planck_lowE"))
    assert (main.likelihood, variant.likelihood) == ("momento_ee", None)
    assert set(variant.cobaya) == {*main.cobaya, "planck_2018_lowl.EE"}


def test_the_chains_of_variants_stand_beside_the_main_one(small, tmp_path, undrawn):
    """Gaussian draws stand in for the two chains, which are then up to date."""
    folder, rng = copy_of(small, tmp_path), np.random.default_rng(0)
    with open(folder / "taumpi.toml", "a") as config:
        config.write('[mcmc]\nlikelihood = "momento"\n[variants.longer]\nmcmc.effective_samples = 3000\n')
        config.write("[variants.unsampled]\nlikelihoods.momento.lmin = 3\n")
    for variant, tau in ((None, 0.05), ("longer", 0.07)):
        draws = rng.standard_normal((200, 8, 2))
        draws = (draws - draws[50:].mean(axis=(0, 1))) / draws[50:].std(axis=(0, 1))
        chain = Chain(["tau", "As"], 2, [tau, 2.1e-9] + draws * [0.006, 3e-11], -0.5 * (draws**2).sum(axis=-1))
        taumpi.Analysis(folder / "taumpi.toml", variant=variant)._context().plan(CHAIN).write(layouts.CHAIN.pack(chain))
    result = run(folder, "tau-mcmc")
    assert "variants.longer: " in result.stderr and "0.0700 ± 0.0060" in result.stdout
    run(folder, "tau-report")
    assert (folder / "run/report/parameters-of-every-chain.csv").read_text().splitlines() == [
        "parameter,(main),longer",
        "tau,0.0500 ± 0.0060,0.0700 ± 0.0060",
        "As,(2.100 ± 0.030)e-9,(2.100 ± 0.030)e-9",
        "trust,passed,passed",
    ]


def test_missing_data_and_double_counting(small, data, tmp_path, monkeypatch):
    folder = copy_of(small, tmp_path)
    common = settings("mcmc.likelihood=momento", 'mcmc.cobaya={"planck_2018_lowl.EE"={}, "planck_2018_lowl.TT"={}}')
    for path in ("", str(tmp_path)):
        monkeypatch.setenv("COBAYA_PACKAGES_PATH", path)
        assert "cobaya-install planck_2018_lowl.EE" in refused(folder, "tau-mcmc", *common)
    monkeypatch.setenv("COBAYA_PACKAGES_PATH", str(data / "cobaya"))
    before = logging.root.manager.disable, list(logging.root.handlers)
    message = refused(folder, "tau-mcmc", *common)
    assert before == (logging.root.manager.disable, logging.root.handlers)
    assert "planck_2018_lowl.EE also uses EE" in message and "lowl.TT" not in message


def test_a_setting_at_which_camb_always_fails_is_refused_and_stdout_stays_clean(small, tmp_path):
    table = "run/pairs/axb/simlow.cobaya/data/planck_2018_lowE_native/prob_table.txt"
    words = settings(
        f'likelihoods.table={{method="table", file="{table}"}}',
        'mcmc={likelihood="table", theory="camb", max_steps=1}',
        "theory.camb={lmax=150, lens_potential_accuracy=0, YHe=0.0}",
    )
    result = run(copy_of(small, tmp_path), "tau-mcmc", "--json", *words, status=2, env={"PYTHONHASHSEED": "0"})
    assert "CAMB failed at tau" in result.stderr and "Traceback" not in result.stderr and not result.stdout


def test_a_chain_depends_on_cobayas_data_and_on_where_they_are(small, tmp_path):
    def fingerprint(packages):
        mcmc = 'mcmc.cobaya={"planck_2018_lowl.TT"={}}', f"mcmc.packages_path={tmp_path / packages}"
        return taumpi.Analysis(small / "taumpi.toml", overrides=mcmc)._context().plan(CHAIN).fingerprint

    files = [tmp_path / packages / "data/planck_2018_lowT_native/mu.txt" for packages in ("first", "second")]
    for file in files:
        file.parent.mkdir(parents=True)
        file.write_text("1")
    before = fingerprint("first")
    (tmp_path / "first/data/unrelated.txt").touch()
    assert before == fingerprint("first") != fingerprint("second")
    files[0].write_text("22")
    assert before != fingerprint("first")


def test_a_free_r_gets_a_warning_before_the_chain_starts(small, tmp_path, monkeypatch):
    folder = copy_of(small, tmp_path)
    table = np.loadtxt(folder / "run/pairs/axb/simlow.cobaya/data/planck_2018_lowE_native/prob_table.txt")
    changes = {"likelihoods.table": {"method": "table", "file": table}, "mcmc.likelihood": "table"}
    changes |= {"theory.r": {}, "theory.camb": {"lmax": 150, "lens_potential_accuracy": 0}}

    def stop(sampling):
        sampled = sampling.problem.direct.likelihood[OURS].product
        raise taumpi.UserError(f"it would sample ℓ = {sampled.lmin}–{sampled.lmax}")

    monkeypatch.setattr(CosmologySampling, "finish", stop)
    analysis = taumpi.Analysis(folder / "taumpi.toml", overrides=changes)
    with pytest.raises(taumpi.UserError, match="ℓ = 2–29"):
        analysis.run_stage("mcmc")
    assert any("does not sample r" in warning for warning in analysis.warnings)
