"""The tables and the figure of a chain of reionization histories."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from taumpi.inference.checks.verdicts import Check, Trust
from taumpi.inference.histories import Histories
from taumpi.report.figure import Figure, legend, panels
from taumpi.report.page import Page
from taumpi.report.summaries import check_table
from taumpi.report.tables import Table

PRIORS = "How much the prior matters"
FLAT_IN = {"tau": "flat in τ", "knots": "flat in the knots"}
FROM_TAU = "from τ and the prior alone"


def title(found: Histories) -> str:
    return f"The history of reionization, under a prior {FLAT_IN[found.prior]}"


def table(found: Histories, trust: Trust) -> Table:
    rows = [[name, *values.values(), str(trust) * (name == "tau")] for name, values in found.summary().items()]
    columns = dict.fromkeys(("mean", "width", "68% from", "to", "95% below"), ".4f")
    return Table({"parameter": ""} | columns | {"trust": ""}, rows)


def _labels(found: Histories) -> list[str]:
    return [FLAT_IN[found.prior], *(label for name, label in FLAT_IN.items() if name != found.prior)]


def prior_table(found: Histories) -> Table:
    """The last row shows what the limit would be if the data knew τ and nothing of its timing."""
    summaries, early = (found.summary(), found.summary(other=True)), found.early_from_tau
    rows: list[list[Any]] = [
        [label, own["tau"]["mean"], own["tau"]["std"], *(own["tau_15_30"][key] for key in ("mean", "std", "upper_95"))]
        for label, own in zip(_labels(found), summaries, strict=True)
    ]
    rows.append(
        [
            f"{FLAT_IN[found.prior]}, with τ(15, 30) {FROM_TAU}",
            "",
            "",
            early.mean(),
            early.std(),
            np.quantile(early, 0.95),
        ]
    )
    return Table({"prior": ""} | dict.fromkeys(("τ", "±", "τ(15, 30)", "its width", "95% below"), ".4f"), rows)


def draw_band(axis: Any, found: Histories, **style: Any) -> None:
    (line,) = axis.plot(found.z, found.band[2], **style)
    for low, high in ((0, 4), (1, 3)):
        axis.fill_between(found.z, found.band[low], found.band[high], color=line.get_color(), alpha=0.22, lw=0)
    axis.set(xlabel="z", ylabel="x_e", xlim=(5, 30), ylim=(0, 1.12))


def figure(found: Histories, *, mock: bool) -> Figure:
    drawn, (band, *axes) = panels(3, columns=3, size=(3.7, 3.2), mock=mock)
    draw_band(band, found, label="median, 68% and 95%")
    band.set_yscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))  # a tail is a few per cent
    band.set_yticks(ticks := [0, 0.01, 0.05, 0.1, 0.2, 0.5, 1], list(map(str, ticks)))
    band.set(ylabel="x_e, on a square-root scale", ylim=(0, 1.12))
    legend(band, fontsize=7)
    for column, (axis, name) in enumerate(zip(axes, ("τ", "τ(15, 30)"), strict=True)):
        samples = dict(
            zip(_labels(found), (own.samples()[:, column] for own in (found.chain, found.other)), strict=True)
        )
        samples |= {FROM_TAU: found.early_from_tau} if column else {}
        low, high = np.quantile(np.concatenate(list(samples.values())), [0, 0.9995])
        edges = np.linspace(low, high, 36)
        for (label, values), style in zip(samples.items(), ("-", "--", ":"), strict=False):
            heights = np.histogram(values, edges, density=True)[0]
            axis.plot(edges, np.append(heights, heights[-1]), style, drawstyle="steps-post", label=label)
        axis.set(xlabel=name, ylabel="posterior density", ylim=(0, 1.3 * axis.dataLim.y1))
        legend(axis, fontsize=7, loc="upper right")
    return drawn


def illustrate(page: Page, found: Histories, trust: Trust, checks: Sequence[Check], variant: str) -> None:
    label, made = f"{variant}: " * bool(variant), [check for check in checks if check.verdict != "not_applicable"]
    page.figure(f"{label}x_e(z), τ and τ(15, 30)", figure(found, mock=page.mock), name=f"history {variant}")
    page.table(label + title(found), table(found, trust), name=f"history {variant}")
    page.table(label + PRIORS, prior_table(found), name=f"history priors {variant}")
    rows = [("history", check) for check in made]
    page.table(f"{label}Checks at the best history", check_table(rows), name=f"history checks {variant}")
