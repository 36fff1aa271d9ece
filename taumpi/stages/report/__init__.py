"""Write one HTML page of whatever the run holds, with figures as PDF and tables as CSV and LaTeX. Serial."""

import json
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from taumpi.engine.staleness import Fault
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.products.hdf5 import read_stamp, versions
from taumpi.products.writing import write_whole
from taumpi.report import captions
from taumpi.report.figure import styled
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.stages.report.introduction import introduction
from taumpi.stages.report.settings import show_settings
from taumpi.workflow.context import Context
from taumpi.workflow.stage import View

MANIFEST = ".files.json"  # what the last report wrote, so that only those files are ever removed
SUFFIXES = (".pdf", ".csv", ".tex", ".json")  # of those files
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
    """Lets every stage add what it holds to one page."""

    needs_data = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.request = context.request
        self.staleness = context.staleness

    def _page(self) -> Page:
        title = self.config.title or self.request.name
        if self.plan.name:
            title += f", variant {self.plan.name}"
        page = Page(title, self.plan.mock, SECTIONS, self.config.names)
        versions_used: set[tuple[str, str]] = set()

        def available(targets: Sequence[Target]) -> list[Target]:
            """Return the products that can be shown, and note their warnings and the stale or damaged ones."""
            problems = self.staleness.problems(targets)
            for problem in problems.values():
                if problem.fault is not Fault.MISSING:
                    self.console.warn(f"{problem.message} It is left out of the report.")
                    page.notices.append(f"Left out: {problem.message}")
            sound = [target for target in targets if target not in problems]
            for target in sound:
                stamp = read_stamp(target.path)
                page.notices += [target.owner_prefix + warning for warning in stamp.get("warnings", [])]
                versions_used.update(json.loads(stamp["versions"]).items())
            return sound

        for stage in self.plan.stages.values():
            stage.illustrate(page, available)
        page.introduction = introduction(self.config, self.selection)
        page.section("Settings and versions")
        show_settings(page, self.config, self.selection)
        rows = [[package, version] for package, version in sorted(versions_used or versions().items())]
        page.table("Versions", Table({"package": "", "version": ""}, rows), captions.VERSIONS)
        return page

    def present(self) -> None:
        folder = self.config.output / "report"
        if not any(self.plan.main.output.glob("**/*.h5")):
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
