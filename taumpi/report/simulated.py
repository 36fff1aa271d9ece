"""Figures of the likelihoods on validation skies. Their products come by the likelihood's name."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

from taumpi.inference.scan import posteriors
from taumpi.report.figure import Figure, legend, panels

Trees = Mapping[str, Mapping[str, Any]]
SHOWN = 300  # skies at each τ, in a plot of peaks


def _span(tree: Mapping[str, Any]) -> tuple[float, float]:
    return max(0, min(tree["tau_in"]) - 0.035), max(tree["tau_in"]) + 0.03


def ranks(by_label: Trees, *, mock: bool) -> Figure:
    """Show each likelihood's peaks on the simulated skies, and the ranks of τ drawn from the prior."""
    figure, (left, right) = panels(2, columns=2, size=(5.4, 3.4), mock=mock)
    for place, (label, tree) in enumerate(by_label.items()):
        for tau, peaks_there in zip(tree["tau_in"], tree["peak"], strict=True):
            left.hist(peaks_there, np.arange(0.01, 0.2, 0.002), histtype="step", color=f"C{place}", lw=0.9)
            left.axvline(tau, color="0.4", lw=0.6, ls=":")
        ordered = np.sort(tree["prior_rank"])
        right.plot(ordered, np.linspace(0, 1, len(ordered)) - ordered, color=f"C{place}", lw=1, label=label)
        if "r" in tree:
            of_r = np.sort(tree["r"]["prior_rank"])
            right.plot(of_r, np.linspace(0, 1, len(of_r)) - of_r, "--", color=f"C{place}", lw=1, label=f"{label}, r")
    band = 1.36 / np.sqrt(len(ordered))
    right.axhspan(-band, band, color="0.93", zorder=0)
    left.set(xlabel="peak τ; inputs dotted", ylabel="skies", xlim=_span(tree))
    right.set(xlabel="rank of the true τ", ylabel="excess over uniform; 95% band in grey")
    legend(right, fontsize=7, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def curves(by_label: Trees, *, mock: bool) -> Figure:
    """Show the stored posteriors, in a panel for each likelihood and a colour for each true τ."""
    figure, axes = panels(len(by_label), columns=3, size=(3.8, 2.4), mock=mock)
    for axis, (label, tree) in zip(axes, by_label.items(), strict=True):
        for place, (tau, stored) in enumerate(zip(tree["tau_in"], tree["log_likelihood"], strict=True)):
            posterior = posteriors(tree["tau"], stored, points=381)
            scaled = posterior.density.T / posterior.density.max(axis=1)
            axis.plot(posterior.tau, scaled, color=f"C{place}", lw=0.4, alpha=0.35, rasterized=True)
            axis.axvline(tau, color="k", lw=0.8, ls=":")
        axis.set(title=label, xlabel="τ; inputs dotted", ylabel="posterior / peak", xlim=_span(tree), ylim=(0, 1.05))
    return figure


def peaks(by_label: Trees, *, mock: bool) -> Figure:
    """Show, sky by sky, each likelihood's peak against the next one's, and the last's against the first's."""
    labels = list(by_label)
    couples = list(pairwise(labels))
    if len(labels) > 2:
        couples.append((labels[-1], labels[0]))
    figure, axes = panels(len(couples), columns=3, size=(3.4, 3.2), mock=mock)
    for axis, (first, second) in zip(axes, couples, strict=True):
        for x, y in zip(by_label[first]["peak"], by_label[second]["peak"], strict=True):
            axis.plot(x[:SHOWN], y[:SHOWN], ".", ms=2)
        span = _span(by_label[first])
        axis.plot(span, span, color="0.4", lw=0.6)
        axis.set(xlabel=f"peak τ of {first}", ylabel=f"peak τ of {second}", xlim=span, ylim=span)
    return figure
