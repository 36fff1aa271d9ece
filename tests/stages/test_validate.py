"""tau-validate."""

import json

import numpy as np
import pytest
from lab import power
from support import copy_of, run, settings

import taumpi


def test_validation_passes_right_noise_and_fails_wrong_noise(small, tmp_path):
    folder = copy_of(small, tmp_path)
    common = "--likelihood", "momento", *settings("validation.tau=[0.07]", "validation.skies=8000")
    result = run(folder, "tau-validate", "--json", *common)
    (row,) = json.loads(result.stdout)
    assert row["n"] == 8000 and row["verdict"] == "calibrated" and abs(row["coverage_68"] - 0.683) < 0.02  # 4σ
    wrong = run(folder, "tau-validate", *common, *settings("validation.noise_scale=2", "validation.skies=1000"))
    assert "miscalibrated: at τ = 0.07 68% intervals cover" in wrong.stdout
    assert json.loads(run(folder, "tau-scan", "--json", "--likelihood", "momento").stdout)[0]["trust"] == "passed"


def test_a_failed_validation_fails_the_verdict_wherever_tau_is(small, tmp_path):
    """A network that has hardly been trained is miscalibrated."""
    folder = copy_of(small, tmp_path)
    words = settings("likelihoods.net={method='delfi', networks=[{mades=1, units=2}], training.epochs=1}")
    words += settings("likelihoods.net.standardise=global", "validation={tau=[0.06], skies=300}")
    result = run(folder, "tau-run", "--until", "validate", "--strict", *words, status=3)
    assert "validation failed for axb. tau-validate found it miscalibrated" in result.stderr
    rows = {row["likelihood"]: row for row in json.loads(run(folder, "tau-scan", "--json", *words).stdout)}
    assert "validation" in rows["net"]["failed_checks"] and rows["momento"]["trust"] == "passed"
    with pytest.warns(taumpi.TrustWarning, match="miscalibrated"):
        taumpi.load_likelihood(folder / "run/pairs/axb/net.h5")


def test_noise_that_the_maps_share_is_kept_whatever_each_holds_out(lab):
    """Shared noise raises the cross-spectrum, and so τ. Paired with another number, a simulation would not."""
    simulations = lab.simulations(power(50), added=lambda _: lab.field(power(100)))
    validation = {"validation.tau": [0.06], "validation.skies": 200, "maps.B.noise.hold_out": 60}
    found = lab.analyse(lab.observe(power(110)), simulations | validation, "validate")
    product = found.product("pairs/AxB/validation/low")
    assert product["held_out"] == 50
    assert np.mean((product["peak"] - 0.06) / product["width"]) > 1
