"""Build the exact Gaussian likelihood of each pair's maps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from taumpi.arrays import Array
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.likelihoods.joint_pixel import without_maps
from taumpi.likelihoods.pixel import build_pixel
from taumpi.products.layouts import JOINT_PIXEL, PIXEL
from taumpi.sky.harmonics import mode_count
from taumpi.spectra.theory import GRID_NODES
from taumpi.stages.shared import FLOPS, Method, Sharing, Sizes, Sky
from taumpi.stages.shared.base import Config, Cost, Recipe, Target, makes
from taumpi.stages.shared.kinds import FINE_THEORY, LIKELIHOOD


class PixelSettings(LikelihoodSettings):
    takes, uses_every_multipole = ("TT", "TE", "EE", "BB"), True

    @property
    def layout(self) -> str:
        return "pixel" if self.spectra == ["EE"] else "joint pixel"

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.spectra if name != "BB"]

    def with_free_r(self) -> Self:
        """Q and U hold the tensors' B modes too, and a cut sky mixes them with E."""
        return self.model_copy(update={"spectra": [*self.estimated, "BB"]})

    def problems(self, config: Config) -> Iterator[str]:
        if "EE" not in self.spectra or ("TT" in self.spectra) != ("TE" in self.spectra):
            yield ".spectra: a map holds whole fields, so pixel takes EE, with BB, with both TT and TE, or with all."
        for name in (member for pair in self.pairs or config.all_pairs for member in config.members(pair)):
            if config.is_measured(name):
                yield f" needs maps, and pairs.{name} has only a measured table. List the other pairs in `pairs`."


class BuildPixel(Method):
    method, Settings = "pixel", PixelSettings
    layouts = {"pixel": PIXEL, "joint pixel": JOINT_PIXEL}  # noqa: RUF012
    piecemeal = True
    sky: Sky
    sizes: Sizes
    sharing: Sharing

    @makes(LIKELIHOOD)
    def recipe(self, pair: str, name: str) -> Recipe | None:
        recipe = super().recipe(pair, name)
        if recipe is None:
            return None
        # 1bc0f9e held EE above lmax at the fiducial, and so had no need of the fine theory.
        return replace(recipe, superseded=replace(recipe, parents=recipe.parents[:3]))

    def also_needs(self, pair: str) -> tuple[list[Target], list[Target]]:
        maps = self.made.maps(pair) if self.config.needs_temperature else []
        return [self.plan(FINE_THEORY)], [*maps, *self.made.noises(pair), *self.sharing.targets(pair)]

    def as_one_sky(self, target: Target) -> dict[str, Array]:
        sky = super().as_one_sky(target)
        if "TT" in self.settings(target).spectra:
            sky["temperature"] = self.made.temperature(target.key[0])[None]
        return sky

    def _joint_pixels(self, target: Target) -> float:
        return self.sizes.pixels + self.sky.geometry.temperature_mask.sum() * ("TT" in self.settings(target).spectra)

    def seconds_to_scan(self, target: Target) -> float:
        if self.settings(target).layout == "pixel":
            return min(GRID_NODES, self.sizes.taus) * (modes := self.sizes.signal / 2) ** 2 * (modes + 2400) / FLOPS
        pixels, with_r = self._joint_pixels(target), bool(self.config.theory.r)
        each = pixels**2 * ((2 + 14 * with_r) * pixels + (1 + with_r) * self.sizes.signal) / FLOPS
        return min(GRID_NODES, self.sizes.taus) * each

    def seconds_to_evaluate(self, target: Target) -> float:
        if self.settings(target).layout == "pixel":
            return 2 * float(mode_count(int(self.multipoles(target)[-1]))) ** 3 / FLOPS + 1e-4
        return self._joint_pixels(target) ** 2 * (2 * self._joint_pixels(target) + self.sizes.signal) / FLOPS

    def cost(self, target: Target) -> Cost:
        pixels, signal = self.sizes.pixels, self.sizes.signal
        maps = len(self.sharing.distinct(target.key[0]))
        work = ((12 + 4 * (maps - 1) ** 2) * pixels**3 + 40 * (signal / 2) ** 3) / FLOPS + 0.6
        memory = 8 * pixels * ((2 * maps**2 - 1) * pixels + (0.5 + maps) * signal)
        if self.settings(target).layout != "pixel":
            joint, stored = self._joint_pixels(target), 8 * maps * pixels**2
            memory = max(memory, stored + 8 * joint * (8 * joint + 2 * signal) + 1e9)
            return Cost(1, work + self.seconds_to_scan(target), memory, disk=stored)
        return Cost(1, work, memory, 8 * maps * pixels**2, 4 * signal * (maps * pixels + signal))

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share(stale, "pixel"):
            pair, ell, pixels = target.key[0], self.multipoles(target), self.observed(target)["pixels"]
            maps = self.sharing.distinct(pair)
            noise, shared = self.made.weighting_matrices(maps), self.sharing.noise(pair, maps)
            geometry, theory, spectra = self.sky.geometry, self.made.fine_theory, list(self.settings(target).spectra)
            if spectra != ["EE"]:
                joint = without_maps(geometry, noise, theory.fiducial, spectra=spectra, ell=ell, shared=shared)
                observed = joint.statistics(self.as_one_sky(target))[:, 0]
                self.write(target, replace(joint, observed=observed, grid=self.made.theory))
                continue
            built = build_pixel(geometry, noise, theory, pixels, ell=ell, shared=shared)
            # The stored curve is on the config's grid, as the other likelihoods' are.
            curve = np.array([built.log_likelihood({"ee": cl}) for cl in self.made.theory.spectra["EE"]])
            self.write(target, built, curve=curve)
