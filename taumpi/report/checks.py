"""The table of checks."""

from collections import Counter
from collections.abc import Sequence

from taumpi.inference.checks.verdicts import Check
from taumpi.report import captions
from taumpi.report.page import Page
from taumpi.report.tables import Table

SMALLEST_PTE = 1e-9  # that is shown; beyond it the tails are guesses


def _pte_cell(pte: float | None) -> float | str:
    if pte is None:
        return ""
    return pte if pte > SMALLEST_PTE else f"< {SMALLEST_PTE:g}"


def check_table(checks: Sequence[tuple[str, Check]], *, messages: bool = True) -> Table:
    """Return a row for each check, which comes with its pair."""
    columns = {"pair": "", "check": "", "verdict": "", "PTE": ".2g"}
    if messages:
        columns["finding"] = ""
    counts = Counter((pair, check.name, check.lmin) for pair, check in checks)
    rows = []
    for pair, check in checks:
        is_repeated_by_kind = counts[pair, check.name, check.lmin] > 1 and bool(check.kinds)
        name = f"{check.name} ({', '.join(check.kinds)})" if is_repeated_by_kind else check.name
        verdict = "FAILED" if check.failed else check.verdict.replace("_", " ")
        row = [pair, name, verdict, _pte_cell(check.pte)]
        rows.append([*row, check.message] if messages else row)
    return Table(columns, rows)


def show_checks(page: Page, title: str, checks: Sequence[tuple[str, Check]], *, name: str) -> None:
    """Put the checks that apply on the page, failures first, and fold away those that do not."""
    made = [entry for entry in checks if entry[1].verdict != "not_applicable"]
    made.sort(key=lambda entry: not entry[1].failed)
    page.table(title, check_table(made), captions.CHECKS, name=name, saved=check_table(checks))
    skipped = [f"{check.name}: {check.message}" for _, check in checks if check.verdict == "not_applicable"]
    page.folded_list(f"{len(skipped)} checks do not apply", skipped)
