"""tau-train."""

import json

import numpy as np
import pytest
from support import copy_of, refused, run, settings

import taumpi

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
t.use_resources = lambda *_: "CPU"
t.train = lambda a, x, s, rng: train(a, x, dataclasses.replace(s, learning_rate=1e3) if a.mades == 2 else s, rng)
""",
    )
    assert "network 2 (2 MADEs of 2×12) diverged" in run(folder, "tau-train", *settings(DELFI), env=env).stderr
    assert len(taumpi.load_likelihood(folder / "run/pairs/axb/delfi.h5").stack) == 1


def test_without_tensorflow_or_mpi_all_else_works(small, tmp_path):
    folder = copy_of(small, tmp_path)
    env = with_module(folder, "sitecustomize", "import sys; sys.modules['tensorflow'] = sys.modules['mpi4py'] = None")
    assert "`delfi` extra" in refused(folder, "tau-train", *settings(DELFI), env=env)
    result = run(folder, "tau-run", "--until", "scan", *settings(DELFI), env=env)
    assert "DELFI is left out" in result.stderr and "momento" in result.stdout
