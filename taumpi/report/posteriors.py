"""Figures and tables of the τ posteriors."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from taumpi.inference.scan import Curve
from taumpi.report.figure import Figure, legend, panels
from taumpi.report.tables import Table

# Low-ℓ EE alone: τ, and its errors downward and upward.
PUBLISHED = {
    "Planck 2018": (0.0506, 0.0086, 0.0086),
    "Pagano et al. 2020": (0.0566, 0.0062, 0.0053),
    "de Belsunce et al. 2021": (0.0581, 0.0055, 0.0055),
}
EDGE = 0.02  # of the peak density, above which a posterior runs into the grid's edge


def _word(curves: Sequence[Curve]) -> str:
    """Return the worst of the curves' verdicts."""
    return min((curve.trust.word for curve in curves), key=("failed", "unchecked", "passed").index)


def _mark(curves: Sequence[Curve]) -> str:
    return {"failed": " (FAILED)", "unchecked": " (unchecked)", "passed": " (passed)"}[_word(curves)]


def trust_warnings(curves: Sequence[Curve]) -> list[str]:
    """Return one warning for each set of likelihoods of a pair that failed alike."""
    groups: dict[tuple[str, str], list[Curve]] = {}
    for curve in curves:
        if curve.trust.failures:
            groups.setdefault((curve.pair, repr(curve.trust.failures)), []).append(curve)
    warnings = []
    for group in groups.values():
        names = ", ".join(curve.likelihood for curve in group)
        warnings.append(group[0].trust.warning(f"{group[0].pair} {names}"))
    return warnings


def _warnings_on_r(curves: Sequence[Curve]) -> Iterator[str]:
    for curve in curves:
        if not curve.has_r or "r_edge" in curve.trust.failures:
            continue
        if not curve.surface:
            yield f"{curve.pair} {curve.likelihood} knows τ alone, so it holds r at theory.fiducial_r."
            continue
        density = curve.surface.of_r.density[0]
        height = density[-1] / density.max()
        if height > EDGE:
            yield (
                f"{curve.pair} {curve.likelihood}: the posterior of r runs into the top of its range, at {height:.0%} "
                "of its peak, so its limit, and τ, depend on theory.r.max."
            )


def edge_warnings(curves: Sequence[Curve]) -> list[str]:
    """Warn of each posterior that reaches an end of its range, unless a check has already failed for that."""
    warnings = list(_warnings_on_r(curves))
    for curve in curves:
        height = curve.posterior.at_edge[0]
        if height > EDGE and "grid_edge" not in curve.trust.failures:
            warnings.append(
                f"{curve.pair} {curve.likelihood}: the posterior runs into the edge of the τ grid, at "
                f"{height:.0%} of its peak, so its mean and width depend on theory.tau."
            )
    return warnings


def headline(curves: Sequence[Curve]) -> tuple[str, str, list[str]]:
    """Return the verdict on a whole run, a sentence that states it, and the details."""
    ours = [curve for curve in curves if curve.method != "table" or curve.trust.failures] or curves
    word = _word(ours)
    count = f"{sum(curve.trust.word == word for curve in ours)} of {len(ours)}"
    sentences = {
        "failed": f"FAILED: a check has failed for {count} values of τ, which cannot be trusted.",
        "unchecked": f"Unchecked: no check has failed, but the maps behind {count} values of τ have not been checked.",
        "passed": "Passed: the maps and spectra behind every τ of this analysis have passed their checks.",
    }
    return word, sentences[word], trust_warnings(curves)


def _draw_published(axis: Any, *, named_on_right: bool) -> None:
    """Draw the published values of τ above the curves."""
    for place, (name, (tau, down, up)) in enumerate(PUBLISHED.items()):
        height = 1.08 + 0.08 * place
        axis.errorbar(tau, height, xerr=[[down], [up]], fmt="o", ms=3, lw=1, color="0.45", label="_child")
        axis.annotate(
            name,
            (tau + up if named_on_right else tau - down, height),
            (4 if named_on_right else -4, 0),
            textcoords="offset points",
            ha="left" if named_on_right else "right",
            va="center",
            fontsize=7,
            color="0.35",
        )


def _figure(
    curves: Sequence[Curve], panel: Callable[[Curve], str], label: Callable[[Curve], str], mock: bool
) -> Figure:
    """Draw one panel for each value of `panel`. Published tables are drawn in every one."""
    tables = [curve for curve in curves if curve.method == "table"]
    ours = [curve for curve in curves if curve.method != "table"]
    titles = list(dict.fromkeys(map(panel, ours))) or ["published tables"]
    figure, axes = panels(len(titles), columns=2, size=(7, 3.8) if len(titles) == 1 else (6, 3), mock=mock)
    low = min(0.028, *(curve.summary["mean"] - 4 * curve.summary["std"] for curve in curves))
    high = max(0.07, *(curve.summary["mean"] + 4 * curve.summary["std"] for curve in curves))
    for axis, title in zip(axes, titles, strict=True):
        drawn = [curve for curve in ours if panel(curve) == title] + tables
        room = 0.35 if len(drawn) < 4 else 0.85  # for the legend
        for curve in drawn:
            density = curve.posterior.density[0]
            summary = curve.summary
            name = curve.likelihood if curve.method == "table" else label(curve)
            axis.plot(
                curve.posterior.tau,
                density / density.max(),
                "--" if curve.method == "table" else "-",
                lw=1.3,
                label=f"{name}: {summary['mean']:.4f} ± {summary['std']:.4f}{_mark([curve])}",
            )
        _draw_published(axis, named_on_right=high > 0.13)  # a wide range leaves no room on their left
        axis.set(
            title=title,
            xlabel="τ",
            ylabel="posterior / peak",
            ylim=(0, 1.32),
            yticks=[0, 0.5, 1],
            xlim=(max(low - 0.005, 0), high + room * (high - low)),
        )
        legend(axis, loc="upper right", fontsize=7)
    return figure


def posteriors_by_pair(curves: Sequence[Curve], *, mock: bool) -> Figure:
    """Show the posteriors in a panel for each pair."""
    return _figure(curves, lambda curve: curve.pair, lambda curve: curve.likelihood, mock)


def posteriors_by_likelihood(curves: Sequence[Curve], *, mock: bool) -> Figure:
    """Show the posteriors in a panel for each likelihood."""
    return _figure(curves, lambda curve: curve.likelihood, lambda curve: curve.pair, mock)


def posterior_table(curves: Sequence[Curve]) -> Table:
    """Return a row for each curve: τ, z_re, r if the analysis has it, and the verdict."""
    columns = {"pair": "", "likelihood": "", "spectra": ""}
    columns |= dict.fromkeys(("mean τ", "width", "peak", "68% from", "to"), ".4f")
    columns |= {"z_re": ".2f", "±": ".2f"}
    if any(curve.has_r for curve in curves):
        columns |= dict.fromkeys(("mean r", "its width", "95% below"), ".3g")
    rows = []
    for curve in curves:
        names = curve.pair, curve.likelihood, " ".join(curve.spectra)
        r = ["" if value is None else value for value in curve.r_summary.values()]
        rows.append([*names, *curve.summary.values(), *curve.redshift, *r, str(curve.trust)])
    return Table(columns | {"trust": ""}, rows)


def pair_table(curves: Sequence[Curve], in_mean: Sequence[str]) -> Table:
    """Return τ by pair and likelihood. The last row averages the means, and the widths, of the pairs `in_mean`."""
    ours = {(curve.pair, curve.likelihood): curve for curve in curves if curve.method != "table"}
    pairs = list(dict.fromkeys(pair for pair, _ in ours))
    names = list(dict.fromkeys(name for _, name in ours))

    def cell(members: Sequence[str], name: str) -> str:
        group = [ours[pair, name] for pair in members if (pair, name) in ours]
        if not group:
            return ""
        mean, std = np.mean([(curve.summary["mean"], curve.summary["std"]) for curve in group], axis=0)
        return f"{mean:.4f} ± {std:.4f}{_mark(group)}"

    members_by_label = {pair: [pair] for pair in pairs}
    averaged = [pair for pair in pairs if pair in in_mean]
    if len(averaged) > 1:
        members_by_label[f"mean of {len(averaged)}"] = averaged
    rows = []
    for label, members in members_by_label.items():
        rows.append([label, *(cell(members, name) for name in names)])
    heading = "pair " if "pair" in names else "pair"  # headings must differ, and a likelihood may be called "pair"
    return Table(dict.fromkeys([heading, *names], ""), rows)
