"""The joint posteriors of τ and r."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from taumpi.inference.scan import ONE_SIGMA, Curve
from taumpi.report.figure import Figure, legend, panels

POINTS = 241


def _span(curve: Curve, *, of_r: bool) -> tuple[float, float]:
    """Return the range of τ, or of r, that holds nearly all the posterior."""
    posterior = curve.surface.of_r if curve.surface and of_r else curve.posterior
    low, high = np.interp([1e-4, 1 - 1e-4], posterior.cumulative[0], posterior.tau)
    return low, high


def draw(axis: Any, curve: Curve, **style: Any) -> None:
    """Draw the contours that hold 68% and 95%."""
    assert curve.surface is not None
    tau = np.linspace(*_span(curve, of_r=False), POINTS)
    r = np.linspace(*_span(curve, of_r=True), POINTS)
    log_likelihood = curve.surface.on(tau, r)[0].T
    density = np.exp(log_likelihood - log_likelihood.max())
    ordered = np.sort(density, axis=None)[::-1]
    levels = np.interp([0.95, ONE_SIGMA], np.cumsum(ordered) / ordered.sum(), ordered)
    (line,) = axis.plot([], [], **style)
    axis.contour(tau, r, density, levels, colors=[line.get_color()], linewidths=[0.8, 1.5])


def tau_and_r(curves: Sequence[Curve], *, mock: bool) -> Figure:
    """Draw a panel for each pair, and for each scale of r: BB can measure it a hundred times better than EE."""
    groups: dict[str, list[Curve]] = {}
    for curve in curves:
        if curve.surface:
            scale = "with BB" if "BB" in curve.spectra else "without BB"
            groups.setdefault(f"{curve.pair}, {scale}", []).append(curve)
    figure, axes = panels(len(groups), columns=2, size=(5.4, 4), mock=mock)
    for axis, (title, group) in zip(axes, groups.items(), strict=True):
        for curve in group:
            draw(axis, curve, label=f"{curve.likelihood}: {curve.equation}, {curve.equation_of_r} ({curve.trust.word})")
        highest_r = max(_span(curve, of_r=True)[1] for curve in group)
        axis.set(title=title, xlabel="τ", ylabel="r", ylim=(0, 1.2 * highest_r))
        legend(axis, loc="upper right", fontsize=7)
    return figure
