"""Build the exact Gaussian likelihood of each pair's maps."""

from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from taumpi.arrays import Array
from taumpi.config.dataset import DatasetConfig
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.dataset.sizes import FLOPS
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target
from taumpi.likelihoods.joint_pixel import without_maps
from taumpi.likelihoods.pixel import build_pixel
from taumpi.products.kinds import FINE_THEORY, LIKELIHOOD
from taumpi.products.layouts import JOINT_PIXEL, PIXEL
from taumpi.sky.harmonics import mode_count
from taumpi.spectra.theory import GRID_NODES
from taumpi.workflow.context import Context
from taumpi.workflow.likelihood_stage import LikelihoodStage


class PixelSettings(LikelihoodSettings):
    """The keys of a likelihood with method = "pixel"."""

    takes = ("TT", "TE", "EE", "BB")
    uses_every_multipole = True

    @property
    def is_joint(self) -> bool:
        """Whether it varies more than EE."""
        return self.spectra != ["EE"]

    @property
    def layout(self) -> str:
        return "joint pixel" if self.is_joint else "pixel"

    @property
    def estimated(self) -> list[str]:
        return [name for name in self.spectra if name != "BB"]

    def with_free_r(self) -> Self:
        """Add BB. Q and U hold the tensors' B modes too, and a cut sky mixes them with E."""
        return self.model_copy(update={"spectra": [*self.estimated, "BB"]})

    def problems(self, config: DatasetConfig) -> Iterator[str]:
        if "EE" not in self.spectra or ("TT" in self.spectra) != ("TE" in self.spectra):
            yield ".spectra: a map holds whole fields, so pixel takes EE, with BB, with both TT and TE, or with all."
        for pair in self.pairs or config.all_pairs:
            for name in config.members(pair):
                if config.is_measured(name):
                    yield f" needs maps, and pairs.{name} has only a measured table. List the other pairs in `pairs`."


class BuildPixel(LikelihoodStage):
    """Builds the pixel likelihoods, one to a rank."""

    doing = "Building the pixel likelihood"
    method = "pixel"
    Settings = PixelSettings
    layouts: ClassVar = {"pixel": PIXEL, "joint pixel": JOINT_PIXEL}

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.sky = context.sky
        self.pair_maps = context.pair_maps
        self.observations = context.observations

    @makes(LIKELIHOOD)
    def recipe(self, pair: str, name: str) -> Recipe | None:
        recipe = super().recipe(pair, name)
        if recipe is None:
            return None
        # 1bc0f9e held EE above lmax at the fiducial, and so had no need of the fine theory.
        return replace(recipe, superseded=replace(recipe, parents=recipe.parents[:3]))

    def further_parents(self, pair: str) -> list[Target]:
        return [self.plan(FINE_THEORY)]

    def reads(self, pair: str) -> list[Target]:
        maps = self.stored.map_targets(pair) if self.config.needs_temperature else []
        noise = [*self.stored.noise_targets(pair), *self.pair_maps.shared_noise_targets(pair)]
        return [*maps, *noise, *self.observations.targets_of_pair(pair)]

    def as_one_sky(self, target: Target) -> dict[str, Array]:
        sky = super().as_one_sky(target)
        if "TT" in self.settings(target).spectra:
            sky["temperature"] = self.stored.temperature(target.key[0])[None]
        return sky

    def _joint_pixels(self, target: Target) -> float:
        has_temperature = "TT" in self.settings(target).spectra
        polarised = self.sizes.of(target.key[0]).joined_pixels
        return polarised + (self.sky.geometry.temperature_mask.sum() if has_temperature else 0)

    def seconds_to_scan(self, target: Target) -> float:
        nodes = min(GRID_NODES, self.sizes.taus)
        if not self.settings(target).is_joint:
            e_modes = self.sizes.sky_modes / 2
            return nodes * e_modes**2 * (e_modes + 2400) / FLOPS
        pixels = self._joint_pixels(target)
        if self.config.theory.r:
            return nodes * pixels**2 * (16 * pixels + 2 * self.sizes.sky_modes) / FLOPS
        return nodes * self.seconds_to_evaluate(target)

    def seconds_to_evaluate(self, target: Target) -> float:
        if not self.settings(target).is_joint:
            varied_modes = float(mode_count(int(self.multipoles(target)[-1])))
            return 2 * varied_modes**3 / FLOPS + 1e-4
        pixels = self._joint_pixels(target)
        return pixels**2 * (2 * pixels + self.sizes.sky_modes) / FLOPS

    def cost(self, target: Target) -> Cost:
        sizes = self.sizes.of(target.key[0])
        pixels = sizes.joined_pixels
        sky_modes = sizes.sky_modes
        maps = len(self.pair_maps.distinct(target.key[0])) if pixels == sizes.pixels else 1  # stacked, they are one
        noise_bytes = 8 * maps * pixels**2
        seconds = ((12 + 4 * (maps - 1) ** 2) * pixels**3 + 40 * (sky_modes / 2) ** 3) / FLOPS + 0.6
        memory = 8 * pixels * ((2 * maps**2 - 1) * pixels + (0.5 + maps) * sky_modes)
        if not self.settings(target).is_joint:
            disk = 4 * sky_modes * (maps * pixels + sky_modes)
            return Cost(seconds=seconds, memory=memory, shared=noise_bytes, disk=disk)
        joint_pixels = self._joint_pixels(target)
        memory_to_scan = noise_bytes + 8 * joint_pixels * (8 * joint_pixels + 2 * sky_modes) + 1e9
        return Cost(
            seconds=seconds + self.seconds_to_scan(target), memory=max(memory, memory_to_scan), disk=noise_bytes
        )

    def _build(self, target: Target) -> None:
        pair, _ = target.key
        settings = self.settings(target)
        ell = self.multipoles(target)
        pixels = self.observed(target)["pixels"]
        maps = self.pair_maps.distinct(pair)
        noise = self.stored.weighting_matrices(maps)
        shared = self.pair_maps.shared_noise(pair, maps)
        geometry = self.observations.geometry(pair, maps)
        theory = self.stored.fine_theory
        if settings.is_joint:
            joint = without_maps(
                geometry, noise, theory.fiducial, spectra=list(settings.spectra), ell=ell, shared=shared
            )
            observed = joint.statistics(self.as_one_sky(target))[:, 0]
            self.write(target, replace(joint, observed=observed, grid=self.stored.theory))
        else:
            likelihood = build_pixel(geometry, noise, theory, pixels, ell=ell, shared=shared)
            # The stored curve is on the config's grid, as the other likelihoods' are.
            curve = np.array([likelihood.log_likelihood({"ee": cl}) for cl in self.stored.theory.spectra["EE"]])
            self.write(target, likelihood, curve=curve)

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share(stale, "pixel"):
            self._build(target)
