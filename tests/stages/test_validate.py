"""tau-validate."""

import json

from support import copy_of, run, settings


def test_validation_passes_right_noise_and_fails_wrong_noise(small, tmp_path):
    folder = copy_of(small, tmp_path)
    common = "--likelihood", "momento", *settings("validation.tau=[0.07]", "validation.skies=8000")
    result = run(folder, "tau-validate", "--json", *common)
    (row,) = json.loads(result.stdout)
    assert row["n"] == 8000 and row["verdict"] == "calibrated" and abs(row["coverage_68"] - 0.683) < 0.02  # 4σ
    wrong = run(folder, "tau-validate", *common, *settings("validation.noise_scale=2", "validation.skies=1000"))
    assert "miscalibrated: at τ = 0.07 68% intervals cover" in wrong.stdout
