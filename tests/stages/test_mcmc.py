"""tau-mcmc."""

import json
import logging

import numpy as np
import pytest
from getdist import loadMCSamples
from matplotlib.figure import Figure
from support import copy_of, refused, run, settings

import taumpi


@pytest.mark.cluster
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
    analysis = taumpi.Analysis(folder / "taumpi.toml", overrides=common[1::2]).run_stage("report")
    chain = analysis.parameters()
    assert (chain.mean["tau"], chain.trust) == (found["tau"]["mean"], "unchecked") and "clamp" in str(chain)
    assert chain.plot(Figure().subplots(), parameter="zrei").get_xlabel() == "zrei"
    assert (folder / "run/report/triangle-plot.pdf").exists()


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
