"""tau-report."""

import re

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
