"""tau-train."""

import json

import numpy as np
import pytest
from support import copy_of, refused, run, settings

import taumpi
from taumpi.stages.train.settings import Training

DELFI = 'likelihoods.delfi={method="delfi", networks=[{mades=1, units=12}, {mades=2, units=12}], samples=8000}'


def test_delfi_end_to_end(small, tmp_path):
    folder = copy_of(small, tmp_path)
    run(folder, "tau-train", *settings(DELFI))
    rows = json.loads(run(folder, "tau-scan", "--json", "--networks", *settings(DELFI)).stdout)
    assert [row["likelihood"][:7] for row in rows[1:]] == ["momento", "delfi", "delfi 1", "delfi 2"]
    assert abs(rows[2]["mean"] - rows[1]["mean"]) < 0.25 * rows[1]["std"]
    with pytest.raises(taumpi.UserError, match="function of τ"):
        taumpi.load_likelihood(folder / "run/pairs/axb/delfi.h5").log_likelihood({"ee": np.ones(8)})


def with_module(folder, name, source):
    (folder / "site").mkdir(exist_ok=True)
    (folder / "site" / f"{name}.py").write_text(source)
    return {"PYTHONPATH": str(folder / "site")}


def test_a_diverging_network_is_reported_and_left_out(small, tmp_path):
    folder = copy_of(small, tmp_path)
    env = with_module(
        folder,
        "sitecustomize",
        """
import dataclasses, taumpi.likelihoods.training as t
train = t.train
t.train = lambda a, x, s, r, **_: train(a, x, dataclasses.replace(s, learning_rate=1e3) if a.mades == 2 else s, r)
""",
    )
    assert "network 2 (2 MADEs of 2×12) diverged" in run(folder, "tau-train", *settings(DELFI), env=env).stderr
    assert len(taumpi.load_likelihood(folder / "run/pairs/axb/delfi.h5").stack) == 1


def test_nothing_needs_tensorflow_or_mpi_unless_it_is_given_a_gpu(small, tmp_path):
    folder = copy_of(small, tmp_path)
    env = with_module(folder, "sitecustomize", "import sys; sys.modules['tensorflow'] = sys.modules['mpi4py'] = None")
    assert "`gpu` extra" in refused(folder, "tau-train", *settings(DELFI), env=env | {"SLURM_JOB_GPUS": "0"})
    assert "delfi" in run(folder, "tau-run", "--until", "scan", *settings(DELFI), env=env).stdout


def test_a_gpu_trains_on_tensorflow_and_a_cpu_does_not(small, tmp_path, monkeypatch):
    from taumpi.likelihoods import on_tensorflow

    def loss(name):
        run(folder := copy_of(small, tmp_path / name), "tau-train", *settings(DELFI))
        return [network.loss for network in taumpi.load_likelihood(folder / "run/pairs/axb/delfi.h5").networks]

    calls, adam = [], on_tensorflow.Adam
    monkeypatch.setattr(on_tensorflow, "Adam", lambda *arguments: calls.append(1) or adam(*arguments))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "-1")
    on_cpu = loss("cpu")
    assert not calls
    monkeypatch.setattr("taumpi.stages.train.may_have_gpu", lambda: True)
    monkeypatch.setattr(on_tensorflow, "use_resources", lambda *_: "GPU")  # the test machine has none
    assert loss("gpu") == pytest.approx(on_cpu, abs=1e-3) and len(calls) == 2


def test_a_stated_tolerance_is_never_taken_for_the_default():
    described = [Training(tolerance=own).for_fingerprint() for own in (None, 0.0, 1e-3, 1e-2)]
    assert len({str(own) for own in described}) == 4
