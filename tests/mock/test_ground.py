"""The MOCK of a filtered survey, and the ready config that forecasts one."""

import json
import shutil

import pytest
from support import run, settings

import taumpi


def test_the_filtered_mock_gives_its_tau_with_the_forecast_error(undrawn, theory_file, tmp_path):
    run(tmp_path, "tau-mock", ".", "--ground", "--quick")
    (tmp_path / "run").mkdir()
    shutil.copy(theory_file, tmp_path / "run")
    chosen = "--pair", "ground1xplanck", "--likelihood", "momento"
    chosen += tuple(settings("theory.tau.max=0.2", "theory.tau.step=0.005"))
    run(tmp_path, "tau-run", *chosen)
    (row,) = json.loads(run(tmp_path, "tau-scan", *chosen, "--json").stdout)
    assert row["trust"] == "passed" and row["mock"] and abs(row["mean"] - 0.06) < 3 * row["std"]
    (forecast,) = json.loads(run(tmp_path, "tau-forecast", *chosen, "--json").stdout)
    assert forecast["sigma_tau"] == pytest.approx(row["std"], rel=0.15)

    header, quadrupole, *_ = (tmp_path / "run/report/mock-kept.csv").read_text().splitlines()
    kept = dict(zip(header.split(","), quadrupole.split(","), strict=True))
    assert float(kept["ground1: E"]) < 1e-6 and float(kept["planck: E"]) == 1  # all of ℓ = 2 has m ≤ 2


def test_the_ready_forecast_gains_from_the_second_half_of_the_survey(data, theory_file, tmp_path, monkeypatch):
    monkeypatch.setenv("TAUMPI_TEST_DATA", str(data))
    shutil.copy(theory_file, tmp_path)
    grid = {"theory.tau.min": 0.01, "theory.tau.max": 0.2, "theory.tau.step": 0.005}
    analysis = taumpi.Analysis("ground-planck", output=tmp_path, overrides=grid, likelihoods="momento_ee")
    errors = {row["pair"]: row["sigma_tau"] for row in analysis.run_stage("forecast").forecasts()}
    assert errors["ground1xplanck"] == pytest.approx(errors["ground2xplanck"])
    cosmic_variance = 0.002
    assert cosmic_variance < errors["all"] < 0.8 * errors["ground1xplanck"]
