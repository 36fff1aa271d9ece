"""tau-report."""

import json
import re

import numpy as np
import pytest
from support import copy_of, run, settings

import taumpi
from taumpi.products.hdf5 import restamp
from taumpi.report import captions
from taumpi.report.latex import escaped
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.stages.report.settings import show_settings
from taumpi.stages.spectra.best_fit import model_to_draw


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


def test_the_report_explains_itself(small, tmp_path):
    folder = copy_of(small, tmp_path)
    restamp(folder / "run/pairs/axb/spectra.h5", {"warnings": ["the noise fits badly."]})
    run(folder, "tau-report")
    page = re.sub(r'src="data:[^"]*"', "", (folder / "run/report/index.html").read_text())
    top = page.partition("<nav>")[0]
    (row,) = json.loads(run(folder, "tau-scan", "--json", "--likelihood", "simlow").stdout)
    assert "pair of maps axb" in top and f"τ = {row['mean']:.4f} ± {row['std']:.4f}" in top
    assert re.search('class="verdict passed warned".*Passed.*the noise fits badly', top)
    assert page.count("<figcaption>") == page.count("<img") + page.count("<table") > 15
    assert "<dt>PTE</dt>" in page and "<dt>DELFI</dt>" not in page
    assert re.search(r"<summary>\d+ checks do not apply", page) and "not applicable</td>" not in page
    assert "before and after" not in page and "Map a</span>" in page
    assert "<td>H0</td><td>67.04</td>" in page and re.search("<td>momento</td><td>EE</td>.*>2<.*>7<", page)


def test_the_spectra_show_the_best_fit(small):
    analysis = taumpi.Analysis(small / "taumpi.toml", likelihoods="momento")
    assert model_to_draw(analysis._context(), "axb", list).tau == pytest.approx(analysis.posterior().ml)
    assert "fiducial" in model_to_draw(analysis._context(), "axb", lambda targets: []).label


def test_the_settings_count_arrays_and_do_not_list_them():
    noise = {"simulations": np.ones((300, 2, 192))}
    analysis = taumpi.Analysis({"sky": {"nside": 4}, "maps": {"a": {"file": np.ones((2, 192)), "noise": noise}}})
    page = Page("", mock=False)
    show_settings(page, analysis._config, analysis._context().selection)
    assert "300 arrays" in page.html() and "array 7" not in page.html() + page.files["config.json"].decode()


def test_latex_is_set_as_a_paper_would_set_it():
    columns = {"parameter": "", "mean": ".3g", "width": ".2g", "68% from": "g", "to": "g", "unused": "", "σ·ℓ": ""}
    rows = [["ombh2", -0.5, 0.1, 1, 2, "", "< 0.16 (95%)"], ["my_name", 2.1e-9, "fixed", "", "", "", "−1 ≤ Λ"]]
    latex = Table(columns, rows, errors={"mean": "width"}).latex()
    assert latex.isascii() and "unused" not in latex
    assert r"$\Omega_\mathrm{b} h^2$ & $-0.5 \pm 0.1$ & $[1, 2]$ & $< 0.16$ (95\%) \\" in latex
    assert r"my\_name & $2.1 \times 10^{-9}$ (fixed) &" in latex
    every_caption = [
        *(text for text in vars(captions).values() if isinstance(text, str)),
        *captions.VALIDATION.values(),
    ]
    assert all(escaped(text).isascii() for text in every_caption if " " in text)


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
