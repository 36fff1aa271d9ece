"""The manual's Python examples. tests/test_wheel.py runs the README's."""

import json
import shutil

import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT, copy_of, python_examples, run

import taumpi
from taumpi import stages

AS_FILES = """
mock = true
sky.nside = 8
theory.tau.step = 0.005
spectra.estimate = ["EE", "BB"]
maps.A = { file = { path = "a.npy", pixel_window = false }, noise.white_uk_arcmin = 60 }
maps.B = { file = { path = "b.npy", pixel_window = false }, noise.white_uk_arcmin = 60 }
pairs.AxB.maps = ["A", "B"]
likelihoods.momento_ee.method = "momento"
"""


def test_no_page_has_an_example_that_is_not_run():
    assert {page.name for page in ROOT.glob("docs/*.md") if python_examples(page)} == {"python.md", "architecture.md"}


def test_the_tutorial_gives_the_command_lines_tau(undrawn, theory_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for output in ("runs/tutorial", "by_command"):
        (tmp_path / output).mkdir(parents=True)
        shutil.copy(theory_file, output)
    pyplot.switch_backend("agg")
    exec("\n".join(python_examples("docs/python.md")), names := {})
    for name in "ab":
        np.save(f"{name}.npy", names[name])
    (tmp_path / "taumpi.toml").write_text(AS_FILES)
    run(tmp_path, "tau-run", "--output", "by_command", "--until", "momento")
    (row,), posterior = json.loads(run(tmp_path, "tau-scan", "--output", "by_command", "--json").stdout), names["tau"]
    assert (row["mean"], row["std"], row["trust"]) == (
        pytest.approx(posterior.mean),
        pytest.approx(posterior.std),
        "passed",
    )
    assert abs(posterior.mean - 0.06) < 3 * posterior.std and (tmp_path / "tau.png").exists()


@pytest.fixture
def extended(tmp_path, monkeypatch):
    """Add the two modules of docs/architecture.md, and a line for each to the list of stages."""
    for source in python_examples("docs/architecture.md"):
        (tmp_path / source.partition("\n")[0].rpartition("/")[2]).write_text(source)
    monkeypatch.setattr(stages, "__path__", [*stages.__path__, str(tmp_path)])
    listed = list(stages.STAGES)
    stages.STAGES.insert(4, stages.StageEntry("taumpi.stages.power:TotalPower", flags=("json",)))
    stages.STAGES.insert(5, stages.StageEntry("taumpi.stages.gaussian:BuildGaussian"))
    yield
    stages.STAGES[:] = listed


def test_a_stage_and_a_likelihood_are_each_one_module_and_one_line(undrawn, extended, small, tmp_path):
    folder = copy_of(small, tmp_path)
    changes = {"likelihoods.rough": {"method": "gaussian", "inflation": 2}, "validation.skies": 100}
    analysis = taumpi.Analysis(folder / "taumpi.toml", overrides=changes, likelihoods=["rough", "momento"])
    assert [row[0] for row in analysis.estimate().rows if row[1] == 1][:2] == ["power", "gaussian"]
    rough, momento = (analysis.run("scan").posterior(likelihood=name) for name in ("rough", "momento"))
    assert rough.trust == "passed" and abs(rough.mean - momento.mean) < rough.std and rough.std > 1.5 * momento.std
    with pytest.warns(taumpi.TrustWarning, match="miscalibrated"):  # its errors are inflated on purpose
        analysis.run().posterior(likelihood="rough")
    assert analysis.validation(likelihood="rough").width.mean() > analysis.validation(likelihood="momento").width.mean()
    with pytest.warns(taumpi.TrustWarning):
        assert taumpi.load_likelihood(folder / "run/pairs/axb/rough.h5").method == "gaussian"
    assert "rough" in (folder / "run/report/posteriors.csv").read_text()
    assert "Sum each pair" in run(folder, "tau-power", "--help").stdout
    (row,) = json.loads(run(folder, "tau-power", "--json").stdout)
    assert row["power"] == pytest.approx(np.sum((2 * np.arange(2, 8) + 1) * analysis.spectra()["EE"]) / (4 * np.pi))
    with pytest.raises(taumpi.UserError, match=r"likelihoods\.rough\.inflation"):
        taumpi.Analysis(folder / "taumpi.toml", overrides=changes | {"likelihoods.rough.inflation": -1})
