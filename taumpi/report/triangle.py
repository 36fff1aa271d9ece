"""The triangle plot of a chain, from GetDist's densities."""

import numpy as np

from taumpi.inference.chain import Chain
from taumpi.report.figure import Figure, panels

PLOTTED = ("tau", "logA", "ombh2", "omch2", "theta_MC_100", "ns", "H0", "sigma8")


def triangle(sampled: Chain, *, mock: bool) -> Figure:
    """Contours hold 68% and 95%."""
    from getdist import MCSamples, chains

    chains.print_load_details = False
    names = [name for name in sampled.names if name in PLOTTED]
    samples = sampled.samples()[:, [sampled.names.index(name) for name in names]]
    labels = [f"p{place}" for place in range(len(names))]
    chain = MCSamples(
        samples=samples, names=labels, sampler="uncorrelated", settings={"smooth_scale_1D": 0.3, "smooth_scale_2D": 0.4}
    )
    side = max(1.25, 5 / len(names))
    figure, axes = panels(len(names) ** 2, columns=len(names), size=(side, side), mock=mock)
    limits = np.quantile(samples, [0.0005, 0.9995], axis=0).T
    for (row, column), axis in zip(np.ndindex(len(names), len(names)), axes, strict=True):
        if column > row:
            axis.remove()
            continue
        if column == row:
            density = chain.get1DDensity(labels[row])
            axis.plot(density.x, density.P)
        else:
            density = chain.get2DDensity(labels[column], labels[row])
            levels = [*sorted(density.getContourLevels([0.68, 0.95])), 2 * density.P.max()]
            axis.contourf(density.x, density.y, density.P, levels, colors=["#b5d0ea", "#3c7ebf"])
            axis.set_ylim(limits[row])
        axis.set_xlim(limits[column])
        axis.locator_params(nbins=3)
        axis.ticklabel_format(useOffset=False)
        bottom, left = row == len(names) - 1, column == 0 and row > 0
        axis.tick_params(labelsize=7, labelbottom=bottom, labelleft=left, left=column < row)
        axis.tick_params(axis="x", labelrotation=45)
        axis.set(xlabel=names[column] * bottom, ylabel=names[row] * left)
    return figure
