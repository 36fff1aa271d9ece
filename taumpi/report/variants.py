"""The table and the forest plot of the variants. Both leave out the likelihoods that a variant does not change."""

from collections.abc import Sequence
from typing import Any

from taumpi.inference.scan import Curve, Shift
from taumpi.report.figure import Figure, panels
from taumpi.report.tables import Table

TITLE = "Variants: each shift of τ, against its scatter on simulated skies"
MAIN_LABEL = "(main)"
EDGE = 5  # of the plot, in expected scatters
COLUMNS = {
    "pair": "",
    "likelihood": "",
    "variant": "",
    "mean τ": ".4f",
    "width": ".4f",
    "shift": "+.4f",
    "expected scatter": ".2g",
    "in scatters": "+.1f",
    "trust": "",
}


def _groups(shifts: Sequence[Shift]) -> list[list[Shift]]:
    """Return the variants of each pair and likelihood, under the main analysis."""
    groups: dict[tuple[str, str], list[Shift]] = {}
    for row in shifts:
        if row.changed:
            first = [Shift(MAIN_LABEL, row.base)] if row.base else []
            groups.setdefault((row.curve.pair, row.curve.likelihood), first).append(row)
    return list(groups.values())


def _in_scatters(row: Shift) -> float | None:
    return row.shift / row.scatter if row.shift is not None and row.scatter else None


def table(shifts: Sequence[Shift]) -> Table:
    """Return a row for each variant of each likelihood, under the main analysis's."""
    rows = []
    for group in _groups(shifts):
        for row in group:
            curve = row.curve
            tau = (curve.limit, "") if curve.limit else (curve.summary["mean"], curve.summary["std"])
            moved = ["" if value is None else value for value in (row.shift, row.scatter, _in_scatters(row))]
            rows.append([curve.pair, curve.likelihood, row.variant, *tau, *moved, str(curve.trust)])
    return Table(COLUMNS, rows, errors={"mean τ": "width"})


def sentence(shifts: Sequence[Shift]) -> str:
    """Return a sentence on the variant that moves τ the most for its expected scatter, or nothing if none moves it."""
    changed = [row for row in shifts if row.changed]
    moved = [row for row in changed if row.shift is not None]
    if not moved:
        return ""
    largest = max(moved, key=lambda row: (abs(_in_scatters(row) or 0), abs(row.shift or 0)))
    ratio = _in_scatters(largest)
    against_scatter = f", which is {abs(ratio):.1f} times its expected scatter" if ratio is not None else ""
    text = f"Of the variants, {largest.variant} moves τ the most: by {largest.shift:+.4f}{against_scatter}."
    failed = {row.variant for row in changed if row.curve.trust.failures}
    return text + (f" Variants that have failed a check: {len(failed)}." if failed else "")


def _colour(curve: Curve) -> str:
    return "firebrick" if curve.trust.failures else "C0"


def _mark(axis: Any, ratio: float, place: int, colour: str) -> None:
    """Mark a shift. One that is off the plot gets an arrow and its value."""
    if abs(ratio) <= EDGE:
        axis.plot(ratio, place, "o", ms=4, color=colour)
        return
    side = 1 if ratio > 0 else -1
    axis.plot(side * EDGE, place, ">" if side > 0 else "<", ms=5, color=colour)
    axis.text(side * (EDGE - 0.3), place, f"{ratio:+.0f}", ha="right" if side > 0 else "left", va="center")


def forest(shifts: Sequence[Shift], *, mock: bool) -> Figure:
    """Show each posterior's mean and width on the left, and its shift in expected scatters on the right."""
    groups = _groups(shifts)
    labels: list[str] = []
    height = 1 + 0.22 * sum(len(group) + 1 for group in groups)
    figure, (left, right) = panels(2, columns=2, size=(4.2, height), mock=mock)
    for group in groups:
        first = group[0].curve
        top = len(labels) + 1
        labels.append(f"{first.pair} {first.likelihood}")
        if group[0].variant == MAIN_LABEL:
            mean, std = first.summary["mean"], first.summary["std"]
            left.fill_betweenx([top - 0.5, top + len(group) - 0.5], mean - std, mean + std, color="0.9", lw=0)
            left.vlines(mean, top - 0.5, top + len(group) - 0.5, color="0.6", lw=0.8)
        for place, row in enumerate(group, top):
            summary = row.curve.summary
            colour = _colour(row.curve)
            labels.append(f"{row.variant} (FAILED)" if row.curve.trust.failures else row.variant)
            left.errorbar(summary["mean"], place, xerr=summary["std"], fmt="o", ms=4, lw=1.2, color=colour)
            ratio = _in_scatters(row)
            if ratio is not None:
                _mark(right, ratio, place, colour)
    for width, shade in ((2, "0.95"), (1, "0.88")):
        right.axvspan(-width, width, color=shade, lw=0, zorder=0)
    limits = len(labels) - 0.4, -0.6
    left.set(xlabel="τ", ylim=limits, yticks=range(len(labels)), yticklabels=labels)
    right.set(xlabel="shift / expected scatter", xlim=(-EDGE - 0.3, EDGE + 0.3), ylim=limits, yticks=[])
    left.tick_params(axis="y", length=0)
    place = 0
    for group in groups:
        left.get_yticklabels()[place].set_fontweight("bold")
        place += len(group) + 1
    return figure
