"""taumpi.TauLikelihood inside Cobaya."""

import json

import numpy as np
import pytest
from cobaya.model import get_model
from cobaya.yaml import yaml_load_file
from support import ROOT, copy_of, run, settings

import taumpi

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


@pytest.mark.parametrize("name", ["ee", "joint"])
def test_the_shipped_cobaya_inputs_evaluate(small, data, tmp_path, name):
    folder = copy_of(small, tmp_path)
    if name == "joint":
        run(folder, "tau-momento", *settings('likelihoods.momento.spectra=["TT", "TE", "EE"]'))
    info = yaml_load_file(str(ROOT / f"configs/cobaya-momento-{name}.yaml"))
    info["likelihood"]["taumpi.TauLikelihood"]["file"] = str(folder / "run/pairs/axb/momento.h5")
    model = get_model(info, packages_path=str(data / "cobaya"))
    point = {"tau": 0.0544, "logA": 3.045, "ombh2": 0.02236, "omch2": 0.1202, "theta_MC_100": 1.0409, "ns": 0.9649}
    ours, low, high = model.loglikes(point | {"A_planck": 1.0}, return_derived=False)
    assert np.isfinite([ours, low]).all() and 550 < -2 * high < 650  # plik-lite has 613 bins
