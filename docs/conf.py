"""The settings with which Sphinx builds the manual. Its source is the whole project, with the README."""

import re
from pathlib import Path
from typing import Any

from docutils.nodes import Element, Node, SkipNode, math_block
from latex2mathml.converter import convert as to_mathml
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective
from sphinx.writers.html5 import HTML5Translator

from taumpi import __version__

project = "taumpi"
author = "The taumpi developers"
release = __version__
html_title = f"taumpi {release}"
html_theme = "furo"
html_show_copyright = False
html_extra_path = ["site"]
html_math_renderer = "mathml"

extensions = ["myst_parser", "sphinx.ext.autodoc"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs", "docs/*.md"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give shapes and units, which say more
autodoc_preserve_defaults = True
autodoc_mock_imports = ["tensorflow"]
toc_object_entries_show_parents = "hide"


class PublicNumerics(SphinxDirective):
    """Documents the names that the tables of reference.md list, but for the old ones, which are marked with †."""

    def run(self) -> list[Node]:
        listing = Path(__file__).with_name("reference.md").read_text(encoding="utf-8")
        lines = ["```{eval-rst}"]
        for module, names in re.findall(r"^\| `([\w.]+)` \| .* \| (.*) \|$", listing, re.MULTILINE):
            members = ", ".join(re.findall(r"`(\w+)`(?!†)", names))
            if members:
                lines += [f".. rubric:: taumpi.{module}", f".. automodule:: taumpi.{module}"]
                lines += [f"   :members: {members}", "   :no-index:", ""]
        return self.parse_text_to_nodes("\n".join([*lines, "```"]))


def _as_plain_text(app: Sphinx, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Keep the signs of a docstring's equations, such as | and *, from being read as markup."""
    for number, line in enumerate(lines):
        outside_and_inside_code = line.split("`")
        outside_and_inside_code[::2] = [
            re.sub(r"([|*]|_\b|--)", r"\\\1", text) for text in outside_and_inside_code[::2]
        ]
        lines[number] = "`".join(outside_and_inside_code).lstrip()


def _write_mathml(page: HTML5Translator, equation: Element) -> None:
    """Write an equation as MathML, which a browser draws with no script, so that the manual can be read offline."""
    display = "block" if isinstance(equation, math_block) else "inline"
    page.body.append(to_mathml(equation.astext().strip(), display=display))
    raise SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_write_mathml, None), (_write_mathml, None))
    app.add_directive("public-numerics", PublicNumerics)
    app.connect("autodoc-process-docstring", _as_plain_text)
