"""The manual's Python examples. tests/test_wheel.py runs the README's."""

import json
import re
import shutil

import numpy as np
import pytest
from matplotlib import pyplot
from support import ROOT, copy_of, python_examples, run

import taumpi
from taumpi import stages
from taumpi.commands import cli
from taumpi.inference.checks.remedies import REMEDIES
from taumpi.inference.checks.suite import SUITE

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


# The words that a reader who knows the physics cannot guess, with their headings in the glossary.
JARGON = {
    "momento": "momento",
    "SimLow": "simlow",
    "DELFI": "delfi",
    "[Aa]nchored": "anchored",
    "held-out": "held-out",
    "[Pp]roducts?": "product",
    "widths?": "width",
    "PTEs?": "pte",
    "[Vv]erdicts?": "verdict",
    "pairs?": "pair",
    "[Vv]ariants?": "variant",
    "fiducial": "fiducial",
    "stale": "stale",
    "surrogate": "surrogate",
    "prepared": "prepared",
    "band limit": "band-limit",
    "templates?": "template",
    "[Tt]he paper": "the-paper",
    "ranks?": "rank",
    "pixel likelihood": "pixel-likelihood",
}
OTHER_SENSES = (
    r"(triangular|plain|that|their|few|pairwise|sum of) products?|product and sums|product over|matrix product"
    r"|stale NFS|any width|width over which|pairs of quantiles|(SLURM|mean|job) templates?|numbers in pairs"
)
PAGES = [page for page in sorted(ROOT.glob("docs/*.md")) if page.name not in ("glossary.md", "index.md", "api.md")]


def prose_of(page):
    """Return a page with spaces in place of its code, its headings and its links to anywhere but the glossary."""
    not_prose = r"```.*?```|`[^`]*`|^#[^\n]*|\$\$.*?\$\$|\[[^\]]*\]\((?!glossary)[^)]*\)|\]\([^)]*\)"
    text = re.sub(not_prose, lambda found: " " * len(found[0]), page.read_text(), flags=re.DOTALL | re.MULTILINE)
    return re.sub(OTHER_SENSES, lambda found: " " * len(found[0]), text.replace("\n", " "))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_term_is_defined_or_linked_where_a_page_first_uses_it(page):
    prose = prose_of(page)
    for pattern in JARGON:
        first = re.search(rf"(?<![\w-])(?:{pattern})(?![\w-])", prose)
        assert not first or prose[first.start() - 1] in '[*"', f"{first[0]}: {prose[first.start() - 40 :][:80]}"


def test_the_reference_has_every_command_option_public_name_and_check():
    commands = (ROOT / "docs/commands.md").read_text()
    for launcher in ROOT.glob("bin/tau-*"):
        assert f"`{launcher.name}" in commands
        for parameter in getattr(cli, launcher.name[4:]).params:
            assert not parameter.opts[-1].startswith("--") or f"`{parameter.opts[-1]}" in commands, parameter.opts
    api = (ROOT / "docs/api.md").read_text()
    assert all(f"taumpi.{name}" in api for name in taumpi.__all__)
    table_of_checks = (ROOT / "docs/checks.md").read_text().partition("## What is checked")[2]
    first_cells = "".join(re.findall(r"^\| (`.*?) \|", table_of_checks.partition("\n## ")[0], re.MULTILINE))
    assert {check.name for check in SUITE} <= set(re.findall(r"`(\w+)`", first_cells)) == set(REMEDIES)


def test_the_changelog_and_the_citation_have_this_version():
    assert f"\n## {taumpi.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()
    assert f"\nversion: {taumpi.__version__}\n" in (ROOT / "CITATION.cff").read_text()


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
