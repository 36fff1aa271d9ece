"""tau-report."""

import re

import pytest
from support import copy_of, run, settings


def test_report_keeps_names_as_text(small, tmp_path):
    folder, name = copy_of(small, tmp_path), "=1+$x_{<b>&"
    result = run(folder, "tau-run", *settings(f'likelihoods."{name}".method=momento', "title=<script>"))
    report = folder / "run/report"
    page = (report / "index.html").read_text()
    assert str(report / "index.html") in result.stdout and "<b>" not in page and "<script" not in page
    assert page.count('src="data:image/png') == len(list(report.glob("*.pdf"))) >= 6
    assert {"simlow-fits-axb-simlow.pdf", "spectra-axb.csv", "spectra-axb.pdf"} <= {p.name for p in report.iterdir()}
    assert all((report / link).exists() for link in re.findall(r'href="([^#].*?)"', page))
    assert f"'{name}" in (report / "posteriors.csv").read_text()
    assert r"=1+\$x\_\{\textless{}b\textgreater{}\&" in (report / "posteriors.tex").read_text()


@pytest.mark.parametrize(
    "manifest", ['["../../notes.csv", "{notes}", "../scan.h5", "mine.txt", "old.csv"]', "", "{{}}", "[[1], null]"]
)
def test_the_report_removes_only_its_own_files_whatever_its_manifest_says(small, tmp_path, undrawn, manifest):
    folder = copy_of(small, tmp_path)
    report = folder / "run/report"
    report.mkdir()
    kept = [folder / "notes.csv", report / "mine.txt", folder / "run/scan.h5"]
    for path in [*kept, report / "old.csv"]:
        path.touch()
    (report / ".files.json").write_text(manifest.format(notes=kept[0]))
    run(folder, "tau-report")
    assert all(path.exists() for path in kept)
    assert (report / "old.csv").exists() == ("old.csv" not in manifest)
