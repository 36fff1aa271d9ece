"""Write one HTML page of whatever the run holds, with figures as PDF and tables as CSV and LaTeX. Serial."""

import json
import warnings
from pathlib import Path

import numpy as np

from taumpi.engine.staleness import Fault, Staleness
from taumpi.errors import UserError
from taumpi.products.hdf5 import read_stamp, versions
from taumpi.products.writing import write_whole
from taumpi.report.figure import styled
from taumpi.report.tables import Table
from taumpi.stages.shared import Choice
from taumpi.stages.shared.base import Page, Target, View

MANIFEST = ".files.json"  # what the last report wrote, so that only those files are ever removed
SUFFIXES = (".pdf", ".csv", ".tex")  # of those files
SECTIONS = (
    "τ",
    "Variants",
    "Forecast",
    "Checks",
    "Reionization history",
    "Cosmology",
    "Spectra",
    "Maps and noise",
    "Fits",
    "Validation",
)  # any others follow


def _earlier_files(folder: Path) -> list[Path]:
    """Return the figures and tables in `folder` that its manifest lists. A damaged manifest lists none.

    The folder may be a copy of someone else's, so a name is only matched against the folder's files, never followed.
    """
    try:
        names = json.loads((folder / MANIFEST).read_bytes())
    except (OSError, ValueError, RecursionError):
        return []
    if not isinstance(names, list):
        return []
    return [path for path in folder.iterdir() if path.name in names and path.suffix in SUFFIXES and path.is_file()]


class Report(View):
    needs_data = False
    choice: Choice
    staleness: Staleness

    def _page(self) -> Page:
        title = (self.config.title or self.choice.name) + f", variant {self.plan.name}" * bool(self.plan.name)
        page, made_with = Page(title, self.plan.mock, SECTIONS), set()

        def held(targets: list[Target]) -> list[Target]:
            """Return the products that can be shown, and note their warnings and the stale or damaged ones."""
            problems = self.staleness.problems(targets)
            for problem in (problem for problem in problems.values() if problem.fault is not Fault.MISSING):
                self.console.warn(f"{problem.message} It is left out of the report.")
                page.notices.append(f"Left out: {problem.message}")
            for stamp in (read_stamp(target.path) for target in targets if target not in problems):
                page.notices += stamp.get("warnings", [])
                made_with.update(json.loads(stamp["versions"]).items())
            return [target for target in targets if target not in problems]

        for stage in self.plan.stages.values():
            stage.illustrate(page, held)
        page.section("Warnings")
        page.list_notices()
        page.section("Settings and versions")
        rows = sorted(map(list, made_with or versions().items()))
        page.table("Versions", Table({"package": "", "version": ""}, rows))
        settings = self.config.model_dump(exclude_none=True, warnings=False)
        text = json.dumps(settings, indent=1, default=str, ensure_ascii=False)
        page.verbatim("Every setting, defaults included", text)
        return page

    def present(self) -> None:
        folder = self.config.output / "report"
        if not any(self.plan.family[""].output.glob("**/*.h5")):
            raise UserError(f"{self.config.output} holds no products. Make them with {self.console.how_to_run(None)}.")
        with warnings.catch_warnings(), np.errstate(all="ignore"), styled():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
            page = self._page()
        earlier = _earlier_files(folder)
        for name, content in (page.files | {"index.html": page.html().encode()}).items():
            write_whole(folder / name, content)
        for path in earlier:
            if path.name not in page.files:
                path.unlink(missing_ok=True)
        write_whole(folder / MANIFEST, json.dumps(list(page.files)))
        self.console.tell(f"Report: {folder / 'index.html'}")
