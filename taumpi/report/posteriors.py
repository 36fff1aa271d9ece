"""Figures of the τ posteriors."""

from collections.abc import Callable, Sequence
from typing import Any

from taumpi.inference.scan import Curve
from taumpi.report.figure import Figure, legend, panels
from taumpi.report.tau_verdicts import worst_verdict_mark

# Low-ℓ EE alone: τ, and its errors downward and upward.
PUBLISHED = {
    "Planck 2018": (0.0506, 0.0086, 0.0086),
    "Pagano et al. 2020": (0.0566, 0.0062, 0.0053),
    "de Belsunce et al. 2021": (0.0581, 0.0055, 0.0055),
}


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
            name = curve.likelihood if curve.method == "table" else label(curve)
            axis.plot(
                curve.posterior.tau,
                density / density.max(),
                "--" if curve.method == "table" else "-",
                lw=1.3,
                label=f"{name}: {curve.stated}{worst_verdict_mark([curve])}",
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
