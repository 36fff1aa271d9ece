"""The tables and the figure of a chain of reionization histories."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from taumpi.arrays import Vector
from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.inference.histories import Histories
from taumpi.report import captions
from taumpi.report.checks import show_checks
from taumpi.report.figure import Figure, legend, panels
from taumpi.report.page import Page
from taumpi.report.tables import Table

PRIORS = "How much the prior matters"
FLAT_IN = {"tau": "flat in τ", "knots": "flat in the knots"}
FROM_TAU = "from τ and the prior alone"


def title(histories: Histories) -> str:
    """Return the title of `table`."""
    return f"The history of reionization, under a prior {FLAT_IN[histories.prior]}"


def table(histories: Histories, trust: Trust) -> Table:
    """Return a row for each parameter. τ's has the verdict."""
    rows = []
    for name, values in histories.summary().items():
        numbers = [values[key] for key in ("mean", "std", "lower", "upper", "upper_95")]
        rows.append([name, *numbers, str(trust) if name == "tau" else ""])
    columns = dict.fromkeys(("mean", "width", "68% from", "to", "95% below"), ".4f")
    return Table({"parameter": ""} | columns | {"trust": ""}, rows, errors={"mean": "width"})


def _prior_labels(histories: Histories) -> tuple[str, str]:
    """Name the prior that was chosen, and the other."""
    other = "knots" if histories.prior == "tau" else "tau"
    return FLAT_IN[histories.prior], FLAT_IN[other]


def prior_table(histories: Histories) -> Table:
    """Return τ and τ(15, 30) under each prior.

    The last row shows what the limit would be if the data knew τ and nothing of its timing.
    """
    chosen, other = _prior_labels(histories)
    rows: list[list[Any]] = []
    for label, summary in ((chosen, histories.summary()), (other, histories.summary(other=True))):
        tau = summary["tau"]
        early = summary["tau_15_30"]
        rows.append([label, tau["mean"], tau["std"], early["mean"], early["std"], early["upper_95"]])
    from_tau = histories.early_from_tau
    label = f"{chosen}, with τ(15, 30) {FROM_TAU}"
    rows.append([label, "", "", from_tau.mean(), from_tau.std(), np.quantile(from_tau, 0.95)])
    columns = {"prior": ""} | dict.fromkeys(("τ", "±", "τ(15, 30)", "its width", "95% below"), ".4f")
    return Table(columns, rows, errors={"τ": "±", "τ(15, 30)": "its width"})


def draw_band(axis: Any, histories: Histories, **style: Any) -> None:
    """Draw the median of x_e(z), with its 68% and 95% bands."""
    band = histories.band
    (line,) = axis.plot(histories.z, band[2], **style)
    for low, high in ((0, 4), (1, 3)):
        axis.fill_between(histories.z, band[low], band[high], color=line.get_color(), alpha=0.22, lw=0)
    axis.set(xlabel="z", ylabel="x_e", xlim=(5, 30), ylim=(0, 1.12))


def _draw_histograms(axis: Any, name: str, samples: dict[str, Vector]) -> None:
    low, high = np.quantile(np.concatenate(list(samples.values())), [0, 0.9995])
    edges = np.linspace(low, high, 36)
    for (label, values), style in zip(samples.items(), ("-", "--", ":"), strict=False):
        heights = np.histogram(values, edges, density=True)[0]
        axis.plot(edges, np.append(heights, heights[-1]), style, drawstyle="steps-post", label=label)
    axis.set(xlabel=name, ylabel="posterior density", ylim=(0, 1.3 * axis.dataLim.y1))
    legend(axis, fontsize=7, loc="upper right")


def figure(histories: Histories, *, mock: bool) -> Figure:
    """Show x_e(z), and the posteriors of τ and τ(15, 30) under each prior."""
    drawn, (band, of_tau, of_early) = panels(3, columns=3, size=(3.7, 3.2), mock=mock)
    draw_band(band, histories, label="median, 68% and 95%")
    band.set_yscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))  # a tail is a few per cent
    ticks = [0, 0.01, 0.05, 0.1, 0.2, 0.5, 1]
    band.set_yticks(ticks, [str(tick) for tick in ticks])
    band.set(ylabel="x_e, on a square-root scale", ylim=(0, 1.12))
    legend(band, fontsize=7)

    chosen, other = _prior_labels(histories)
    samples = {chosen: histories.chain.samples(), other: histories.other.samples()}
    _draw_histograms(of_tau, "τ", {label: columns[:, 0] for label, columns in samples.items()})
    early = {label: columns[:, 1] for label, columns in samples.items()}
    _draw_histograms(of_early, "τ(15, 30)", early | {FROM_TAU: histories.early_from_tau})
    return drawn


def illustrate(page: Page, histories: Histories, trust: Trust, checks: Sequence[Check], variant: str) -> None:
    """Put the figure and the tables on the page."""
    prefix = f"{variant}: " if variant else ""
    drawn = figure(histories, mock=page.mock)
    page.figure(f"{prefix}x_e(z), τ and τ(15, 30)", drawn, captions.HISTORY, name=f"history {variant}")
    page.table(prefix + title(histories), table(histories, trust), captions.HISTORY_TABLE, name=f"history {variant}")
    page.table(prefix + PRIORS, prior_table(histories), captions.HISTORY_PRIORS, name=f"history priors {variant}")
    rows = [("history", check) for check in checks]
    show_checks(page, f"{prefix}Checks at the best history", rows, name=f"history checks {variant}")
    if not variant:
        tau = histories.summary()["tau"]
        page.further_results.append(
            f"With the history of reionization left free, τ = {tau['mean']:.4f} ± {tau['std']:.4f} ({trust})."
        )
