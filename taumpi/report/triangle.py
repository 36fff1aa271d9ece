"""The triangle plot of one chain or several, from GetDist's densities."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from taumpi.arrays import Vector
from taumpi.inference.chain import Chain
from taumpi.report.figure import Figure, panels

PLOTTED = ("tau", "logA", "ombh2", "omch2", "theta_MC_100", "ns", "H0", "sigma8")
SMOOTHING = {"smooth_scale_1D": 0.3, "smooth_scale_2D": 0.4}


def _draw(axis: Any, chain: Any, x: str, y: str, place: int) -> None:
    """Draw one chain in one panel. The first chain's contours are filled."""
    if x == y:
        density = chain.get1DDensity(x)
        axis.plot(density.x, density.P, color=f"C{place}")
        return
    density = chain.get2DDensity(x, y)
    levels = sorted(density.getContourLevels([0.68, 0.95]))
    if place:
        axis.contour(density.x, density.y, density.P, levels, colors=f"C{place}", linewidths=1)
    else:
        axis.contourf(density.x, density.y, density.P, [*levels, 2 * density.P.max()], colors=["#b5d0ea", "#3c7ebf"])


def _plotted_columns(chain: Chain) -> dict[str, Vector]:
    return {name: column for name, column in zip(chain.names, chain.samples().T, strict=True) if name in PLOTTED}


def _range_of(name: str, samples: list[dict[str, Vector]]) -> tuple[float, float]:
    """Return the range of a parameter that holds nearly all of every chain."""
    ends = np.array([np.quantile(columns[name], [0.0005, 0.9995]) for columns in samples if name in columns])
    return ends.min(), ends.max()


def triangle(sampled: Mapping[str, Chain], *, mock: bool) -> Figure:
    """Show the chains, which come by label. Contours hold 68% and 95%."""
    from getdist import MCSamples, chains
    from matplotlib.lines import Line2D

    chains.print_load_details = False
    samples = [_plotted_columns(chain) for chain in sampled.values()]
    smoothed = []
    names: list[str] = []
    for columns in samples:
        values = np.transpose(list(columns.values()))
        smoothed.append(MCSamples(samples=values, names=list(columns), sampler="uncorrelated", settings=SMOOTHING))
        names += [name for name in columns if name not in names]
    ranges = [_range_of(name, samples) for name in names]
    side = max(1.25, 5 / len(names))
    figure, axes = panels(len(names) ** 2, columns=len(names), size=(side, side), mock=mock)
    for (row, column), axis in zip(np.ndindex(len(names), len(names)), axes, strict=True):
        if column > row:
            axis.remove()
            continue
        for place, (columns, chain) in enumerate(zip(samples, smoothed, strict=True)):
            if names[column] in columns and names[row] in columns:
                _draw(axis, chain, names[column], names[row], place)
        axis.set_xlim(*ranges[column])
        if column < row:
            axis.set_ylim(*ranges[row])
        axis.locator_params(nbins=3)
        axis.ticklabel_format(useOffset=False)
        bottom = row == len(names) - 1
        left = column == 0 and row > 0
        axis.tick_params(labelsize=7, labelbottom=bottom, labelleft=left, left=column < row)
        axis.tick_params(axis="x", labelrotation=45)
        axis.set(xlabel=names[column] if bottom else "", ylabel=names[row] if left else "")
    if len(sampled) > 1:
        lines = [Line2D([], [], color=f"C{place}") for place in range(len(sampled))]
        figure.legend(lines, [" " + label for label in sampled], loc="upper right", bbox_to_anchor=(0.98, 0.93))
    return figure
