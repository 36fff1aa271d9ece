"""One self-contained HTML page, and the PDF, CSV and LaTeX files that go with it."""

import base64
import io
import re
from collections.abc import Sequence
from html import escape
from urllib.parse import quote

from taumpi.errors import first_few
from taumpi.inference.checks.remedies import causes_first, remedy_for
from taumpi.report.figure import Figure
from taumpi.report.latex import with_caption
from taumpi.report.tables import Table
from taumpi.report.terms import terms_in
from taumpi.report.warning_kinds import one_of_each_kind

CSS = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2128; max-width: 68rem; margin: 2rem auto; padding: 0 1rem }
h1, h3, p, li, dd { overflow-wrap: anywhere } h1 { line-height: 1.2 }
h2 { border-bottom: 1px solid #d0d7de; margin-top: 2.5rem } h3 { font-size: 1rem; margin: 1.8rem 0 .3rem }
a, summary { color: #0b5cad } h3 a, nav a { font-size: .85rem; font-weight: normal; margin-right: .8rem }
h3 a, nav a { display: inline-block } h3 span { margin-right: .8rem }
.opening { font-size: 1.05rem; max-width: 52rem }
figure { margin: 0 } figcaption { color: #424a53; font-size: .9rem; max-width: 52rem; margin: .3rem 0 .6rem }
img { max-width: 100% } .scroll, pre { overflow-x: auto } pre { background: #f6f8fa; padding: 1rem; font-size: .8rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: .85rem }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e5e8eb; text-align: left; vertical-align: top }
th, td { white-space: nowrap } .number { text-align: right } td.prose { white-space: normal; min-width: 20rem }
.notice, .verdict { padding: .6rem 1rem; margin: 1rem 0; border-left: 6px solid #6e7781; background: #f6f8fa }
.verdict p { margin: .5rem 0 0 } .verdict ul { margin: .3rem 0; padding-left: 1.2rem }
.verdict.passed { border-color: #1a7f37; background: #eaf7ed }
.notice, .verdict.passed.warned { border-color: #d9480f; background: #fff4e5 }
.verdict.failed { border-color: #cf222e; background: #ffebe9 }
summary { cursor: pointer; font-size: .85rem } details li { font-size: .85rem }
dl { display: grid; grid-template-columns: max-content auto; gap: .2rem 1rem } dt { font-weight: 600 } dd { margin: 0 }
@media (max-width: 40rem) {
  dl { display: block } dd { margin-bottom: .5rem } img.wide { max-width: 44rem }
  tr:has(.prose) { display: flex; flex-wrap: wrap; border-bottom: 1px solid #e5e8eb }
  tr:has(.prose) > * { border: 0; font-weight: 600 } tr > td.prose { flex-basis: 100%; min-width: 0; font-weight: 400 }
}
"""
MOCK_NOTICE = '<p class="notice">Everything on this page comes from mock data. None of it is a measurement.</p>'
LONG = 25  # rows, beyond which a table starts folded
WIDE = 7.5  # inches, beyond which a figure scrolls on a narrow screen, and does not shrink
TERMS = "Symbols and terms"


def _items(texts: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def _folded(summary: str, markup: str) -> str:
    return f"<details><summary>{escape(summary)}</summary>{markup}</details>"


class Page:
    """A report as it is being made. The sections in `order` come first. One appears only if something is put in it."""

    def __init__(self, title: str, mock: bool, order: Sequence[str] = (), names: Sequence[str] = ()) -> None:
        self.title = title
        self.mock = mock
        self.files: dict[str, bytes] = {}
        # The opening paragraph is these three in turn, and then the verdict.
        self.introduction = ""
        self.result = ""
        self.further_results: list[str] = []
        self.failures: dict[str, dict[str, str]] = {}  # each failed check's messages, by what has failed it
        self.notices: list[str] = []
        self._names = names  # of the config's maps, pairs and so on
        self._verdict_word = ""
        self._headline = ""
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
        self._add(f"<h3><span>{escape(title)}</span>{links}</h3>")

    def verdict(self, word: str, headline: str) -> None:
        """Set the verdict at the top of the page. `word` is "passed", "failed" or "unchecked"."""
        self._verdict_word = word
        self._headline = headline

    def add_failure(self, check: str, subject: str, message: str) -> None:
        """Note a failed check, which is explained beside the verdict."""
        self.failures.setdefault(check, {}).setdefault(subject, message)

    def verbatim(self, title: str, summary: str, text: str, files: dict[str, bytes]) -> None:
        """Add text as it is, folded under a `summary`, with some `files` by suffix."""
        self._heading(title, None, files)
        self._add(_folded(summary, f"<pre>{escape(text)}</pre>"))

    def folded_list(self, summary: str, texts: Sequence[str]) -> None:
        """Add a list, unless it is empty, folded under a `summary`."""
        if texts:
            self._add(_folded(summary, _items(texts)))

    def figure(self, title: str, figure: Figure, caption: str, *, name: str | None = None) -> None:
        """Add a figure, and keep it as a PDF file. Its caption says what to look for."""
        png = io.BytesIO()
        pdf = io.BytesIO()
        figure.savefig(png, format="png", dpi=130, metadata={"Software": None})
        figure.set_layout_engine("none")  # the layout is settled, and is the slow part
        figure.savefig(pdf, format="pdf")
        self._heading(title, name, {"pdf": pdf.getvalue()})
        kind = ' class="wide"' if figure.get_figwidth() > WIDE else ""
        image = (
            f'<img alt="{escape(title)}"{kind} width="{figure.get_figwidth() * 100:.0f}" '
            f'src="data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}">'
        )
        self._add(f'<figure><div class="scroll">{image}</div><figcaption>{escape(caption)}</figcaption></figure>')

    def table(
        self, title: str, table: Table, caption: str, *, name: str | None = None, saved: Table | None = None
    ) -> None:
        """Add a table, unless it is empty. Keep it, or a fuller one that is to be `saved`, as CSV and LaTeX files."""
        if not table.rows:
            return
        saved = saved or table
        if self.mock:
            saved = saved.labelled_mock()
        latex = with_caption(saved.latex(), title, caption)
        self._heading(title, name, {"csv": saved.csv().encode(), "tex": latex.encode()})
        markup = f'<div class="scroll">{table.html()}</div>'
        if len(table.rows) > LONG:
            markup = _folded(f"{len(table.rows)} rows", markup)
        self._add(f"<figure><figcaption>{escape(caption)}</figcaption>{markup}</figure>")

    def _failures(self) -> str:
        """Return each failed check once, with its first message, and with the others folded away."""
        markup = ""
        for check in causes_first(self.failures):
            messages = self.failures[check]
            message, *others = messages.values()
            remedy = escape(remedy_for(check).replace("`", ""))
            where = first_few(list(messages), most=1)
            markup += f"<p><strong>{escape(check)}</strong> failed for {escape(where)}. {remedy}</p>"
            if len(self.failures) == 1 and not others:
                markup += f"<p>{escape(message)}</p>"
            else:
                markup += _folded("What was found", _items([f"{name}: {text}" for name, text in messages.items()]))
        return markup

    def _banner(self, warnings: Sequence[str]) -> str:
        """Return the verdict, with the failures and the warnings."""
        if not self._headline and not warnings:
            return ""
        markup = f"<strong>{escape(self._headline)}</strong>{self._failures()}"
        distinct = one_of_each_kind(warnings, self._names)
        if distinct:
            markup += f"<p><strong>{'Warnings' if len(distinct) > 1 else 'Warning'}</strong></p>{_items(distinct)}"
        if len(distinct) < len(warnings):
            markup += _folded(f"All {len(warnings)} warnings", _items(warnings))
        warned = " warned" if warnings or self.failures else ""
        return f'<div class="verdict {self._verdict_word}{warned}">{markup}</div>'

    def _opening(self, warning_count: int) -> str:
        """Return the paragraph that says what was analysed, how, with what result, and whether to trust it."""
        trust = {
            "passed": "The checks found no reason to distrust the result.",
            "unchecked": "The maps have not been checked, so the result rests on trust in its inputs.",
            "failed": "Do not use a result that is marked FAILED: the reasons are below.",
        }
        sentences = [self.introduction, self.result, *self.further_results, trust.get(self._verdict_word, "")]
        if warning_count and self._verdict_word != "failed":
            sentences.append(f"Read the {'warnings' if warning_count > 1 else 'warning'} below before you use it.")
        return f'<p class="opening">{escape(" ".join(filter(None, sentences)))}</p>'

    def html(self) -> str:
        """Return the whole page."""
        title = escape(f"MOCK: {self.title}" if self.mock else self.title)
        warnings = list(dict.fromkeys(self.notices))
        top = (MOCK_NOTICE if self.mock else "") + self._opening(len(warnings)) + self._banner(warnings)
        sections = {name: "\n".join(parts) for name, parts in self._sections.items() if parts}
        words = re.sub(r"<[^>]*>", " ", top + "".join(sections.values()))
        definitions = [f"<dt>{escape(term.name)}</dt><dd>{escape(term.meaning)}</dd>" for term in terms_in(words)]
        sections[TERMS] = f"<dl>{''.join(definitions)}</dl>"
        links = " ".join(f'<a href="#s{place}">{escape(name)}</a>' for place, name in enumerate(sections))
        body = [
            f'<h2 id="s{place}">{escape(name)}</h2>\n{parts}' for place, (name, parts) in enumerate(sections.items())
        ]
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, '
            f'initial-scale=1"><title>{title}</title><style>{CSS}</style></head>\n'
            f"<body><h1>{title}</h1>{top}<nav>{links}</nav>\n" + "\n".join(body) + "\n</body></html>\n"
        )
