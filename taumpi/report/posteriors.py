"""Figures and tables of the τ posteriors."""

from collections.abc import Callable, Iterator, Sequence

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


def trust_warnings(found: Sequence[Curve]) -> list[str]:
    """Return one warning for each set of likelihoods of a pair that failed alike."""
    groups: dict[tuple[str, str], list[Curve]] = {}
    for curve in found:
        if curve.trust.failures:
            groups.setdefault((curve.pair, repr(curve.trust.failures)), []).append(curve)
    return [
        curves[0].trust.warning(f"{pair} {', '.join(curve.likelihood for curve in curves)}")
        for (pair, _), curves in groups.items()
    ]


def _warnings_on_r(found: Sequence[Curve]) -> Iterator[str]:
    for curve in (curve for curve in found if curve.has_r and "r_edge" not in curve.trust.failures):
        if not curve.surface:
            yield f"{curve.pair} {curve.likelihood} knows τ alone, so it holds r at theory.fiducial_r."
        elif (height := (density := curve.surface.of_r.density[0])[-1] / density.max()) > EDGE:
            yield (
                f"{curve.pair} {curve.likelihood}: the posterior of r runs into the top of its range, at {height:.0%} "
                "of its peak, so its limit, and τ, depend on theory.r.max."
            )


def edge_warnings(found: Sequence[Curve]) -> list[str]:
    return [*_warnings_on_r(found)] + [
        f"{curve.pair} {curve.likelihood}: the posterior runs into the edge of the τ grid, at "
        f"{curve.posterior.at_edge[0]:.0%} of its peak, so its mean and width depend on theory.tau."
        for curve in found
        if curve.posterior.at_edge[0] > EDGE and "grid_edge" not in curve.trust.failures
    ]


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


def _figure(
    curves: Sequence[Curve], panel: Callable[[Curve], str], label: Callable[[Curve], str], mock: bool
) -> Figure:
    """One panel for each value of `panel`. Published tables are drawn in every one."""
    tables = [curve for curve in curves if curve.method == "table"]
    ours = [curve for curve in curves if curve.method != "table"]
    titles = list(dict.fromkeys(map(panel, ours))) or ["published tables"]
    figure, axes = panels(len(titles), columns=2, size=(7, 3.8) if len(titles) == 1 else (6, 3), mock=mock)
    low = min(0.028, *(curve.summary["mean"] - 4 * curve.summary["std"] for curve in curves))
    high = max(0.07, *(curve.summary["mean"] + 4 * curve.summary["std"] for curve in curves))
    wide = high > 0.13  # the published values then leave no room on their left
    for axis, title in zip(axes, titles, strict=True):
        drawn = [curve for curve in ours if panel(curve) == title] + tables
        room = 0.35 if len(drawn) < 4 else 0.85  # for the legend
        for curve in drawn:
            density, summary = curve.posterior.density[0], curve.summary
            name = curve.likelihood if curve.method == "table" else label(curve)
            axis.plot(
                curve.posterior.tau,
                density / density.max(),
                "--" if curve.method == "table" else "-",
                lw=1.3,
                label=f"{name}: {summary['mean']:.4f} ± {summary['std']:.4f}{_mark([curve])}",
            )
        for place, (name, (tau, down, up)) in enumerate(PUBLISHED.items()):
            axis.errorbar(
                tau, 1.08 + 0.08 * place, xerr=[[down], [up]], fmt="o", ms=3, lw=1, color="0.45", label="_child"
            )
            axis.annotate(
                name,
                (tau + up if wide else tau - down, 1.08 + 0.08 * place),
                (4 if wide else -4, 0),
                textcoords="offset points",
                ha="left" if wide else "right",
                va="center",
                fontsize=7,
                color="0.35",
            )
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
    return _figure(curves, lambda curve: curve.pair, lambda curve: curve.likelihood, mock)


def posteriors_by_likelihood(curves: Sequence[Curve], *, mock: bool) -> Figure:
    return _figure(curves, lambda curve: curve.likelihood, lambda curve: curve.pair, mock)


def posterior_table(found: Sequence[Curve]) -> Table:
    columns = {"pair": "", "likelihood": "", "spectra": ""}
    columns |= dict.fromkeys(("mean τ", "width", "peak", "68% from", "to"), ".4f") | {"z_re": ".2f", "±": ".2f"}
    columns |= dict.fromkeys(("mean r", "its width", "95% below") * any(curve.has_r for curve in found), ".3g")
    rows = []
    for c in found:
        r = ["" if value is None else value for value in c.r_summary.values()]
        rows.append([c.pair, c.likelihood, " ".join(c.spectra), *c.summary.values(), *c.redshift, *r, str(c.trust)])
    return Table(columns | {"trust": ""}, rows)


def pair_table(curves: Sequence[Curve], in_mean: Sequence[str]) -> Table:
    """Pairs by likelihoods. The last row averages the means, and the widths, of the pairs `in_mean`."""
    found = {(c.pair, c.likelihood): c for c in curves if c.method != "table"}
    pairs, names = (list(dict.fromkeys(key[place] for key in found)) for place in (0, 1))

    def cell(members: Sequence[str], name: str) -> str:
        own = [found[pair, name] for pair in members if (pair, name) in found]
        values = [(curve.summary["mean"], curve.summary["std"]) for curve in own]
        return "{:.4f} ± {:.4f}".format(*np.mean(values, axis=0)) + _mark(own) if own else ""

    averaged = [pair for pair in pairs if pair in in_mean]
    rows = {pair: [pair] for pair in pairs} | ({f"mean of {len(averaged)}": averaged} if len(averaged) > 1 else {})
    heading = "pair" + " " * ("pair" in names)
    return Table(
        dict.fromkeys([heading, *names], ""),
        [[label, *(cell(members, name) for name in names)] for label, members in rows.items()],
    )
