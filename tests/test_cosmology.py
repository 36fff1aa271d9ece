"""Cobaya and tau-mcmc."""

import json
from pathlib import Path

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from getdist import loadMCSamples
from support import copy_of, refused, run, settings

import taumpi
from taumpi.inference.scan import posteriors

QUICK_CAMB = {"lmax": 150, "lens_potential_accuracy": 0}
COSMOLOGY = {"H0": 67.04, "ombh2": 0.0221, "omch2": 0.12, "ns": 0.96, "As": 2.1e-9}


def test_cobayas_value_is_the_direct_calls(small):
    path = str(small / "run/pairs/axb/momento.h5")
    model = get_model(
        {
            "likelihood": {"taumpi.TauLikelihood": {"file": path, "calibration_param": "A_planck"}},
            "theory": {"camb": {"path": "global", "extra_args": QUICK_CAMB}},
            "params": COSMOLOGY | {"A_planck": 1.1, "tau": {"prior": {"min": 0.01, "max": 0.2}}},
        }
    )
    found, cls = model.loglike({"tau": 0.09}, return_derived=False), model.provider.get_Cl(units="muK2")
    assert (
        found == pytest.approx(taumpi.load_likelihood(path).log_likelihood({"ee": cls["ee"] / 1.1**2}))
        and abs(found) > 0.1
    )


def test_cobaya_run_under_mpi(small, tmp_path):
    (tmp_path / "tau.yaml").write_text(
        json.dumps(
            {
                "likelihood": {"taumpi.TauLikelihood": {"file": str(small / "run/pairs/axb/simlow.h5")}},
                "theory": {"camb": {"path": "global", "extra_args": QUICK_CAMB}},
                "params": COSMOLOGY | {"tau": {"prior": {"min": 0.03, "max": 0.09}, "proposal": 0.002}},
                "sampler": {"mcmc": {"max_samples": 3, "measure_speeds": False}},
                "output": "chain",
            }
        )
    )
    run(tmp_path, "cobaya-run", "tau.yaml", ranks=2)
    assert "chi2__taumpi.TauLikelihood" in (tmp_path / "chain.2.txt").read_text()


def test_the_exported_table_gives_simlow_through_cobayas_class(small, theory):
    from cobaya.likelihoods.planck_2018_lowl.EE import EE

    theirs, ell = EE(packages_path=str(small / "run/pairs/axb/simlow.cobaya")), np.arange(129)
    ours = taumpi.load_likelihood(small / "run/pairs/axb/simlow.h5")
    curves = np.array(
        [
            [theirs.log_likelihood(cl * ell * (ell + 1) / (2 * np.pi)), ours.log_likelihood({"ee": cl})]
            for cl in theory.spectra["EE"]
        ]
    ).T
    through_cobaya, direct = (posteriors(theory.tau, curve[None]) for curve in curves)
    np.testing.assert_allclose([through_cobaya.mean, through_cobaya.std], [direct.mean, direct.std], atol=1e-4)


def test_an_unconverged_chain_resumes_and_gives_the_scans_tau(small, tmp_path):
    folder = copy_of(small, tmp_path)
    # A likelihood product is all that a chain needs, so a cheaper CAMB can stand in through a published-style table.
    table = "run/pairs/axb/simlow.cobaya/data/planck_2018_lowE_native/prob_table.txt"
    common = settings(
        f'likelihoods.table={{method="table", file="{table}"}}',
        "mcmc.likelihood=table",
        "mcmc.effective_samples=600",
        "theory.camb={lmax=150, lens_potential_accuracy=0}",
    )
    assert "has not converged" in refused(folder, "tau-mcmc", *common, *settings("mcmc.max_steps=100"))
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("run/mcmc/.*/chain*.h5")}
    result = run(folder, "tau-mcmc", "--json", *common, ranks=2)
    assert finished and "resuming the chain" in result.stderr and "rms error in χ²" in result.stderr
    found, (scanned, _) = json.loads(result.stdout), json.loads(run(folder, "tau-scan", "--json").stdout)
    assert abs(found["tau"]["mean"] - scanned["mean"]) < 4 * scanned["std"] / np.sqrt(600)
    assert found["tau"]["std"] == pytest.approx(scanned["std"], rel=0.15) and found["clamp"]["std"] == pytest.approx(
        0.012, rel=0.15
    )
    assert loadMCSamples(str(folder / "run/mcmc/chain")).mean("zrei") == pytest.approx(found["zrei"]["mean"], abs=0.1)
    run(folder, "tau-report", *common)
    assert (folder / "run/report/triangle-plot.pdf").exists()


def test_missing_data_and_double_counting(small, data, tmp_path):
    folder = copy_of(small, tmp_path)
    common = settings("mcmc.likelihood=momento", 'mcmc.cobaya={"planck_2018_lowl.EE"={}, "planck_2018_lowl.TT"={}}')
    for path in ("", str(tmp_path)):
        assert "cobaya-install planck_2018_lowl.EE" in refused(
            folder, "tau-mcmc", *common, env={"COBAYA_PACKAGES_PATH": path}
        )
    message = refused(folder, "tau-mcmc", *common, env={"COBAYA_PACKAGES_PATH": str(data / "cobaya")})
    assert "planck_2018_lowl.EE also uses EE" in message and "lowl.TT" not in message


@pytest.mark.parametrize("name", ["ee", "joint"])
def test_the_shipped_cobaya_inputs_evaluate(small, data, tmp_path, name):
    folder = copy_of(small, tmp_path)
    if name == "joint":
        run(folder, "tau-momento", *settings('likelihoods.momento.spectra=["TT", "TE", "EE"]'))
    info = yaml_load_file(str(Path(__file__).parents[1] / f"configs/cobaya-momento-{name}.yaml"))
    info["likelihood"]["taumpi.TauLikelihood"]["file"] = str(folder / "run/pairs/axb/momento.h5")
    model = get_model(info, packages_path=str(data / "cobaya"))
    point = {"tau": 0.0544, "logA": 3.045, "ombh2": 0.02236, "omch2": 0.1202, "theta_MC_100": 1.0409, "ns": 0.9649}
    ours, low, high = model.loglikes(point | {"A_planck": 1.0}, return_derived=False)
    assert np.isfinite([ours, low]).all() and 550 < -2 * high < 650  # plik-lite has 613 bins
