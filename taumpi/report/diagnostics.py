"""Figures of the maps, the spectra, and the fits behind the likelihoods."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from taumpi.arrays import Array, Mask, Vector, dl_factor
from taumpi.inference.checks.noise import DifferenceSpectrum
from taumpi.likelihoods.delfi import Network
from taumpi.likelihoods.simlow import SimLow
from taumpi.report.figure import Figure, legend, panels
from taumpi.sky.harmonics import grid, nside_of
from taumpi.sky.observation import Observation
from taumpi.spectra.theory import TheoryGrid

NEIGHBOUR_STEP = 0.02  # in τ, between the model of a spectrum and those that are drawn for comparison


def draw_map(axis: Any, values: Vector, title: str, **colours: Any) -> Any:
    """Draw a map in Mollweide's projection, with longitude rising to the left."""
    x, y = np.meshgrid(np.linspace(-2, 2, 480), np.linspace(-1, 1, 240))
    inside = x**2 / 4 + y**2 < 1
    angle = np.arcsin(y)
    colatitude = np.arccos(np.clip((2 * angle + np.sin(2 * angle)) / np.pi, -1, 1))
    longitude = np.where(inside, -np.pi * x / (2 * np.maximum(np.cos(angle), 1e-9)), 0) % (2 * np.pi)
    image = values[grid(nside_of(len(values))).ang2pix(np.stack([colatitude, longitude], axis=-1))]
    axis.imshow(np.where(inside, 0.25, np.nan), cmap="Greys", vmin=0, vmax=1, origin="lower", interpolation="nearest")
    axis.set_title(title)
    axis.set_axis_off()
    return axis.imshow(np.where(inside, image, np.nan), origin="lower", interpolation="nearest", **colours)


def masks(by_name: Mapping[str, Mask], *, mock: bool) -> Figure:
    """Show each mask, with its sky fraction."""
    figure, axes = panels(len(by_name), columns=3, size=(3.4, 2), mock=mock)
    for axis, (name, mask) in zip(axes, by_name.items(), strict=True):
        title = f"{name}: sky fraction {mask.mean():.2f}"
        draw_map(axis, np.where(mask, 0.7, np.nan), title, cmap="Blues", vmin=0, vmax=1)
    return figure


def views(by_map: Mapping[str, Observation], lmax: int, *, mock: bool) -> Figure:
    """Show each map's mask beside the share of E's and B's power that its filter and transfer function keep."""
    figure, axes = panels(2 * len(by_map), columns=2, size=(4.4, 2.3), mock=mock)
    ell = np.arange(2, lmax + 1)
    for (name, observation), left, right in zip(by_map.items(), axes[::2], axes[1::2], strict=True):
        mask = observation.mask
        title = f"{name}: sky fraction {mask.mean():.2f}"
        draw_map(left, np.where(mask, 0.7, np.nan), title, cmap="Blues", vmin=0, vmax=1)
        for field, kept, style in zip(observation.fields, observation.kept, ("o-", "x--"), strict=True):
            right.plot(ell, kept[ell], style, ms=3, lw=1, label=field)
        right.set(title=name, xlabel="ℓ", ylabel="share of power kept", ylim=(0, max(1.08, right.get_ylim()[1])))
        right.locator_params(axis="x", integer=True)
    legend(axes[1], loc="lower right")
    return figure


def _draw_fluctuations(axis: Any, values: Vector, mask: Mask, title: str, scale: float) -> Any:
    """Draw a map on its mask and less its mean, in colours that suit an rms of `scale`."""
    limit = 2.5 * scale or 1
    shown = np.where(mask, values - values[mask].mean(), np.nan)
    return draw_map(axis, shown, f"{title}: rms {values[mask].std():.3g} µK", cmap="RdBu_r", vmin=-limit, vmax=limit)


def maps(name: str, stokes: Mapping[str, tuple[Vector, Mask]], *, mock: bool) -> Figure:
    """Show each Stokes parameter of a map, on its mask and less its mean."""
    figure, axes = panels(len(stokes), columns=len(stokes), size=(3.4, 2.4), mock=mock)
    for axis, (label, (values, mask)) in zip(axes, stokes.items(), strict=True):
        image = _draw_fluctuations(axis, values, mask, f"{name} {label}", values[mask].std())
        figure.colorbar(image, ax=axis, orientation="horizontal", shrink=0.6, label="µK")
    return figure


def cleaning(name: str, stokes: Mapping[str, tuple[Vector, Vector, Mask]], *, mock: bool) -> Figure:
    """Show each Stokes parameter before and after cleaning, on its mask and less its mean.

    The two share a colour scale, unless the cleaned map would hardly show on it.
    """
    figure, axes = panels(2 * len(stokes), columns=len(stokes), size=(3.4, 2.3), mock=mock)
    for place, (label, (before, after, mask)) in enumerate(stokes.items()):
        column = axes[place :: len(stokes)]
        share_a_scale = after[mask].std() > before[mask].std() / 4
        for axis, values, stage in zip(column, (before, after), ("before", "after"), strict=True):
            scale = (before if share_a_scale else values)[mask].std()
            image = _draw_fluctuations(axis, values, mask, f"{name} {label} {stage}", scale)
            if not share_a_scale or stage == "after":
                figure.colorbar(image, ax=axis, orientation="horizontal", shrink=0.6, label="µK")
    return figure


@dataclass(frozen=True)
class DrawnModel:
    """The theory that is drawn over measured spectra: one τ of a grid, and the legend's words for it."""

    theory: TheoryGrid
    tau: float
    label: str

    def of_pair(self, pair: str) -> "DrawnModel":
        """Return the same, labelled as that of one pair among several."""
        return replace(self, label=f"{pair}: {self.label}")

    def dl(self, name: str, ell: Vector, step: float = 0) -> Vector:
        """Return a spectrum as D_ℓ, at a `step` in τ from the model's."""
        if len(self.theory.tau) < 2:
            return self.theory.fiducial[name][ell] * dl_factor(ell)
        return self.theory.interpolate(self.tau + step)[name][ell] * dl_factor(ell)


def spectra(by_pair: Mapping[str, Mapping[str, Any]], model: DrawnModel, *, mock: bool) -> Figure:
    """Show the spectra of one pair, or of several side by side, under a model."""
    trees = list(by_pair.values())
    is_one_pair = len(by_pair) == 1
    ell = trees[0]["ell"]
    names = [name for name in trees[0]["spectra"] if np.isfinite([tree[name] for tree in trees]).any()]
    if is_one_pair:
        figure, axes = panels(len(names), columns=2, size=(7, 3.4) if len(names) == 1 else (5.2, 2.9), mock=mock)
    else:
        figure, axes = panels(len(names), size=(10, 3.2), mock=mock)
    offsets = 0.75 * ((np.arange(len(trees)) + 0.5) / len(trees) - 0.5)
    for axis, name in zip(axes, names, strict=True):
        for place, (pair, tree) in enumerate(by_pair.items()):
            values, errors = dl_factor(ell) * [tree[name], tree[f"{name}_sigma"]]
            is_combination = "pairs" in tree
            colour = "k" if is_one_pair or is_combination else f"C{place}"
            points = axis.errorbar(ell + offsets[place], values, errors, fmt="o", ms=2.5, lw=0.9, color=colour)[0]
            points.set_label("_nolegend" if is_one_pair else pair)
        axis.plot(ell, model.dl(name, ell), lw=1.4, color="C3" if is_one_pair else "0.5", label=model.label)
        if is_one_pair:
            _draw_neighbours(axis, model, name, ell)
            _shade_gaps(axis, ell[np.isnan(trees[0][f"{name}_sigma"])])
        axis.axhline(0, color="0.8", lw=0.6, zorder=0)
        axis.set(title=f"{pair} {name}" if is_one_pair else name, xlabel="ℓ", ylabel="ℓ(ℓ+1)Cℓ/2π (µK²)")
        axis.locator_params(axis="x", integer=True)
    if is_one_pair:
        of_ee = axes[names.index("EE") if "EE" in names else 0]
        low, high = of_ee.get_ylim()
        of_ee.set_ylim(low, high + 0.3 * (high - low))  # room for the legend
        legend(of_ee, loc="upper left", fontsize=7)
    else:
        legend(axes[0], loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def _shade_gaps(axis: Any, gaps: Vector) -> None:
    """Mark the multipoles that a filter has removed."""
    for gap in gaps:
        axis.axvspan(gap - 0.5, gap + 0.5, color="0.9", lw=0, zorder=0)
    if len(gaps):
        style = {"rotation": 90, "ha": "center", "va": "top", "fontsize": 7, "color": "0.4"}
        axis.text(gaps[0], 0.97, "filtered out", transform=axis.get_xaxis_transform(), **style)


def _draw_neighbours(axis: Any, model: DrawnModel, name: str, ell: Vector) -> None:
    """Draw a spectrum at a lower and a higher τ than the model's, as far as those lie within the grid."""
    for step, style in ((-NEIGHBOUR_STEP, ":"), (NEIGHBOUR_STEP, "--")):
        tau = model.tau + step
        if model.theory.tau[0] <= tau <= model.theory.tau[-1]:
            axis.plot(ell, model.dl(name, ell, step), style, lw=0.9, color="0.45", label=f"τ = {tau:.3f}")


def difference(label: str, spectrum: DifferenceSpectrum, *, mock: bool) -> Figure:
    """Show the spectrum of the difference of two maps, which holds no sky, over the noise model's range."""
    figure, axes = panels(len(spectrum.fields), columns=2, size=(5.2, 3.1), mock=mock)
    for place, (axis, field) in enumerate(zip(axes, spectrum.fields, strict=True)):
        bounds = spectrum.quantiles[:, place]
        for low, high, colour in ((0, 3, "#dbe7f3"), (1, 2, "#b5d0ea")):
            axis.fill_between(spectrum.ell, bounds[low], bounds[high], step="mid", color=colour, lw=0)
        axis.plot(spectrum.ell, spectrum.model[place], color="C0", lw=1, label="noise model, with 68% and 95%")
        axis.plot(spectrum.ell, spectrum.measured[place], "ko", ms=3, label="measured")
        axis.set(title=f"{label}: {field}{field}", xlabel="ℓ", ylabel="Cℓ (µK²)", yscale="log")
        axis.yaxis.set(major_formatter="{x:g}", minor_formatter="")
        axis.locator_params(axis="y", subs=(1, 3))
        axis.locator_params(axis="x", integer=True)
    legend(axes[0])
    return figure


def simlow_fits(
    label: str, likelihood: SimLow, simulated: Array, data: Vector, theory: TheoryGrid, *, mock: bool
) -> Figure:
    """Show the densities over their histograms at the fiducial τ, and below them the fits in C_ℓ."""
    rows = [row for row in (0, 2, 5, 12) if row < len(likelihood.ell)]
    point = int(np.abs(theory.tau - theory.fiducial_tau).argmin())
    figure, axes = panels(2 * len(rows), columns=len(rows), size=(2.7, 2.4), mock=mock)
    for row, top, bottom in zip(rows, axes, axes[len(rows) :], strict=False):
        ell = likelihood.ell[row]
        densities = likelihood.densities[row]
        factor = dl_factor(ell)
        cl = likelihood.theory[row]
        heights, edges = np.histogram(simulated[point, :, ell - 2] * factor, 50, density=True)
        top.stairs(heights, edges, fill=True, color="0.8")
        top.set_yscale("log")
        top.yaxis.set(major_formatter="{x:g}", minor_formatter="")
        x = np.linspace(edges[0], edges[-1], 200)
        top.plot(x, np.exp(densities[point](x / factor)) / factor, color="C0")
        top.axvline(data[ell - 2] * factor, color="C3", lw=1)
        top.set(
            title=f"{label}\nℓ = {ell}, τ = {theory.tau[point]:g}",
            xlabel="estimated Dℓ (µK²); data in red",
            ylim=(heights[heights > 0].min() / 2, None),
        )
        points = densities(data[ell - 2])
        bottom.plot(cl * factor, points, ".", ms=3, color="0.6")
        bottom.plot(np.sort(cl) * factor, likelihood.by_multipole(np.sort(cl)[:, None])[:, row], color="C0", lw=1)
        bottom.set(xlabel="theory Dℓ (µK²)", ylim=(max(points.min(), points.max() - 8) - 0.1, points.max() + 0.2))
    axes[0].set_ylabel("density")
    axes[len(rows)].set_ylabel("ln L")
    return figure


def training(by_label: Mapping[str, Sequence[Network]], *, mock: bool) -> Figure:
    """Show the loss of each of DELFI's networks against the epoch."""
    figure, axes = panels(len(by_label), columns=2, size=(5.2, 2.9), mock=mock)
    for axis, (label, networks) in zip(axes, by_label.items(), strict=True):
        for place, network in enumerate(networks):
            epochs = np.arange(1, len(network.history) + 1)
            note = " (diverged)" if network.diverged else ""
            history = network.history * (np.nan if network.diverged else 1)
            axis.plot(epochs, history[:, 1], ".-", color=f"C{place}", lw=1, label=f"{network.flow.architecture}{note}")
            axis.plot(epochs, history[:, 0], ":", color=f"C{place}", lw=0.8)
        axis.set(title=label, xlabel="epoch", ylabel="loss: validation solid, training dotted")
        axis.ticklabel_format(useOffset=False)
        axis.locator_params(axis="x", integer=True)
        legend(axis, fontsize=6)
    return figure
