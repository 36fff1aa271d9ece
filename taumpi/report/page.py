"""One self-contained HTML page, and the PDF, CSV and LaTeX files that go with it."""

import base64
import html
import io
import re
from collections.abc import Sequence
from urllib.parse import quote

from taumpi.report.figure import Figure
from taumpi.report.tables import Table

CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h2 { border-bottom: 1px solid #d0d7de; margin-top: 2.5rem } h3 { font-size: 1rem; margin-bottom: .3rem }
h3 a, nav a { font-size: .85rem; font-weight: normal; margin-right: .8rem; color: #0b5cad }
h3 span { margin-right: .8rem }
img { max-width: 100% } .scroll, pre { overflow-x: auto } pre { background: #f6f8fa; padding: 1rem; font-size: .8rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .85rem }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e5e8eb; text-align: left } .number { text-align: right }
td:not(:last-child), .number { white-space: nowrap }
.notice { background: #fff4e5; border-left: 4px solid #d9480f; padding: .5rem 1rem; overflow-wrap: anywhere }
.verdict { padding: .6rem 1rem; margin: 1rem 0; border-left: 6px solid #6e7781; background: #f6f8fa }
.verdict p { margin: .4rem 0 0; overflow-wrap: anywhere }
.verdict.passed { border-color: #1a7f37; background: #eaf7ed }
.verdict.failed { border-color: #cf222e; background: #ffebe9 }
summary { cursor: pointer; color: #0b5cad; font-size: .85rem }
"""
MOCK_NOTICE = '<p class="notice">Everything on this page comes from mock data. None of it is a measurement.</p>'
LONG = 25  # rows, beyond which a table starts folded


class Page:
    """A report as it is being made. The sections in `order` come first. One appears only if something is put in it."""

    def __init__(self, title: str, mock: bool, order: Sequence[str] = ()) -> None:
        self.title = title
        self.mock = mock
        self.banner = ""
        self.files: dict[str, bytes] = {}
        self.notices: list[str] = []
        self._sections: dict[str, list[str]] = {name: [] for name in order}
        self._add = self._sections.setdefault("Results", []).append

    def section(self, title: str) -> None:
        """Start a section, or go on with one."""
        self._add = self._sections.setdefault(title, []).append

    def _heading(self, title: str, name: str | None, files: dict[str, bytes]) -> None:
        """Add a heading that links to `files`, given by suffix. Their name is `name` or the title, made safe."""
        words = re.sub(r"[\W_]+", "-", (name or title).replace("τ", "tau").lower()).strip("-")[:60]
        if self.mock:
            words = f"mock-{words}"
        stem = words
        number = 1
        while any(f"{stem}.{suffix}" in self.files for suffix in files):
            number += 1
            stem = f"{words}-{number}"
        self.files |= {f"{stem}.{suffix}": content for suffix, content in files.items()}
        links = "".join(f'<a href="{quote(stem)}.{suffix}">{suffix}</a>' for suffix in files)
        self._add(f"<h3><span>{html.escape(title)}</span>{links}</h3>")

    def list_notices(self) -> None:
        """Add each of the notices once."""
        for text in dict.fromkeys(self.notices):
            self._add(f'<p class="notice">{html.escape(text)}</p>')

    def verdict(self, word: str, headline: str, details: list[str]) -> None:
        """Put the verdict at the top of the page. `word` is "passed", "failed" or "unchecked"."""
        paragraphs = ""
        for detail in details:
            paragraphs += "".join(f"<p>{html.escape(line)}</p>" for line in detail.splitlines())
        self.banner = f'<div class="verdict {word}"><strong>{html.escape(headline)}</strong>{paragraphs}</div>'

    def verbatim(self, summary: str, text: str) -> None:
        """Add text as it is, folded under a `summary`."""
        self._add(f"<details><summary>{html.escape(summary)}</summary><pre>{html.escape(text)}</pre></details>")

    def figure(self, title: str, figure: Figure, *, name: str | None = None) -> None:
        """Add a figure, and keep it as a PDF file."""
        png = io.BytesIO()
        pdf = io.BytesIO()
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
        figure.set_layout_engine("none")  # the layout is settled, and is the slow part
        figure.savefig(pdf, format="pdf")
        self._heading(title, name, {"pdf": pdf.getvalue()})
        self._add(
            f'<img alt="{html.escape(title)}" width="{figure.get_figwidth() * 100:.0f}" '
            f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        )

    def table(self, title: str, table: Table, *, name: str | None = None) -> None:
        """Add a table, unless it is empty, and keep it as CSV and LaTeX files."""
        if not table.rows:
            return
        saved = table.labelled_mock() if self.mock else table
        self._heading(title, name, {"csv": saved.csv().encode(), "tex": saved.latex().encode()})
        markup = f'<div class="scroll">{table.html()}</div>'
        if len(table.rows) > LONG:
            markup = f"<details><summary>{len(table.rows)} rows</summary>{markup}</details>"
        self._add(markup)

    def html(self) -> str:
        """Return the whole page."""
        title = html.escape(f"MOCK: {self.title}" if self.mock else self.title)
        mock = MOCK_NOTICE if self.mock else ""
        filled = {html.escape(name): parts for name, parts in self._sections.items() if parts}
        links = " ".join(f'<a href="#s{place}">{name}</a>' for place, name in enumerate(filled))
        body = []
        for place, (name, parts) in enumerate(filled.items()):
            body += [f'<h2 id="s{place}">{name}</h2>', *parts]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, '
            f'initial-scale=1"><title>{title}</title><style>{CSS}</style></head>\n'
            f"<body><h1>{title}</h1>{mock}{self.banner}<nav>{links}</nav>\n" + "\n".join(body) + "\n</body></html>\n"
        )
