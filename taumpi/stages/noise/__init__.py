"""Fit each map's noise covariance and mean template to its simulations, or take the noise that is given."""

from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from taumpi.config.maps import SourceKey
from taumpi.config.noise import Noise
from taumpi.dataset.residuals import hold_out
from taumpi.dataset.sizes import FLOPS
from taumpi.dataset.sky import WINDOW_KEYS
from taumpi.dataset.stated_noise import StatedNoise
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, SidePart, Target, of_kind
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import BAND_NOISE, MAP, NOISE, SEEN_BAND_NOISE, SIMULATED
from taumpi.report import captions
from taumpi.report.page import Page
from taumpi.report.summaries import noise_table
from taumpi.stages.noise.fitting import SimulationFit, require_enough_simulations
from taumpi.stages.noise.from_maps import measured_noise
from taumpi.stages.noise.given import SMALL_NSIDE, given_noise
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, Stage


class FitNoise(Stage):
    """Makes each map's noise: given, measured from the maps, or fitted to simulations."""

    doing = "Modelling the noise"
    needs_data = False

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.sky = context.sky
        self.sources = context.sources
        self.pair_maps = context.pair_maps
        self.sizes = context.sizes
        self.observations = context.observations
        self.source_noise = context.source_noise

    def _settings(self, name: str) -> Noise:
        noise = self.config.maps[name].noise
        if noise is None:
            raise LookupError(f"maps.{name} has no noise")
        return noise

    def _with_partner(self, name: str) -> list[str]:
        """Return the two maps from whose difference a map's noise is measured."""
        return [name, self.config.partner(name) or name]

    @makes(NOISE)
    def noise(self, name: str) -> Recipe:
        noise = self._settings(name)
        bands = self.config.bands_of(name)
        is_fitted = bool(self.config.simulations_of(name))
        described = noise.for_fingerprint()
        parents = self.plan.find_each(SIMULATED, [("maps", name)])
        if is_fitted:
            described["hold_out"] = hold_out(self.config, self.plan.inputs, name)
            require_enough_simulations(self.config, self.plan.inputs, name, noise)
        settings = self.sky.of(name).settings(*WINDOW_KEYS, "polarisation_mask") | {"noise": described}
        settings["removed"] = StatedNoise(self.sky, noise, self.config.maps[name]).removed_smoothing()
        settings["white"] = self.config.sky.regularisation_uk.polarisation
        if bands and noise.follows_the_weights:
            parents += [*self.sources.weight_targets(name), *self.sources.simulation_targets(bands, name)]
            settings["templates"] = self.sources.noise_settings(bands, name) or None
            if any(self.sources.is_observed_by(band, name) for band in bands):
                parents += self.observations.targets(name)
        parents += self.observations.noise_targets(name)
        for map_name in self._with_partner(name) if noise.from_maps else [name]:
            if noise.from_maps:
                parents += [self.plan(MAP, map_name), *self.observations.targets(map_name)]
            parents += self.sources.marginalised_targets(map_name)
        light = noise.is_given and all(parent.light for parent in parents)

        # The paper's model has no name in a fingerprint, since 1bc0f9e knew no other.
        with_paper_model = Recipe(settings | {"noise": settings["noise"] | {"model": None}}, parents, light=light)
        recipe = with_paper_model
        if is_fitted and noise.model != "paper":
            recipe = Recipe(settings, parents, superseded=with_paper_model)

        # Revision 2 follows the seed, from which the templates' noise in the held-out simulations is drawn.
        if self.sources.draws_held_out_noise(name):
            return replace(recipe, side_part=SidePart({"seed": self.config.seed}, revisions=[2]))
        return replace(recipe, unaffected_by=[2])

    @makes(BAND_NOISE)
    def band_noise(self, section: str, name: str) -> Recipe:
        band = SourceKey(section, name)
        settings = self.sky.settings(*WINDOW_KEYS, "polarisation_mask") | {"noise": self.sources.noise_settings([band])}
        return Recipe(settings, self.plan.find_each(SIMULATED, [band]), light=True)

    @makes(SEEN_BAND_NOISE)
    def seen_band_noise(self, section: str, map_name: str, name: str) -> Recipe:
        band = SourceKey(section, name)
        settings = self.sky.of(map_name).settings(*WINDOW_KEYS, "polarisation_mask")
        settings["noise"] = self.sources.noise_settings([band], map_name)
        settings["own window"] = self.config.band(band).window or self.config.sky.window
        settings["observed"] = self.sources.is_observed_by(band, map_name)
        if section == "channels":
            settings["channel"] = self.config.channels[name].without("file")
        parents = [*self.sources.simulation_targets([band], map_name), *self.observations.targets(map_name)]
        return Recipe(settings, parents, light=True)

    def _targets_of_maps(self) -> list[Target]:
        if not self.config.needs_polarisation:
            return []
        return [self.plan(NOISE, name) for name, settings in self.selection.maps.items() if settings.noise]

    def targets(self) -> list[Target]:
        targets = self._targets_of_maps()
        for combination in self.selection.combinations:
            shared = self.pair_maps.shared_noise_targets(combination)
            targets += of_kind(BAND_NOISE, shared) + of_kind(SEEN_BAND_NOISE, shared)
        return targets

    def cost(self, target: Target) -> Cost:
        name = target.key[0]
        pixels = self.sizes.pixels
        matrix_bytes = 8 * pixels**2
        if target.product == NOISE and self.sources.is_isotropic(name):
            stored_matrix_bytes = matrix_bytes if self.config.sky.nside <= SMALL_NSIDE else 0
            return Cost(seconds=0.1, memory=6e7, disk=16 * pixels + stored_matrix_bytes)
        if target.light or not (self.config.simulations_of(name) or self._settings(name).from_maps):
            memory = 4 * matrix_bytes + 8 * pixels * self.sizes.sky_modes
            return Cost(seconds=3e-7 * pixels**2, memory=memory, disk=matrix_bytes)
        seconds = 1e-6 * pixels**2 + 25 * pixels**3 / FLOPS
        if self._settings(name).from_maps:
            seconds /= 3
        elif self._settings(name).model == "paper":
            seconds /= 2
        return Cost(seconds=seconds, memory=12 * matrix_bytes, disk=matrix_bytes)

    def _write(self, name: str, tree: Tree) -> None:
        noise = self._settings(name)
        mask = self.sky.of(name).mask("polarisation")
        if noise.follows_the_weights:
            absent = ", ".join(band.name for band in self.config.bands_of(name) if not self.sources.has_noise(band))
            warnings = [f"the noise of {name} leaves out that of {absent}, which have no `noise`."] if absent else []
            tree["warnings"] = warnings + tree.get("warnings", [])
        defaults = {"mean_template": np.zeros(2 * mask.sum()), "alpha": 1.0, "beta": 0.0}
        marginalised = self.sources.marginalised(name, mask)
        self.plan(NOISE, name).write(defaults | tree | {"marginalised": marginalised if len(marginalised) else None})

    def _fit(self, names: list[str]) -> None:
        """Fit at most one map a rank. All the ranks first share the sums over each map's simulations."""
        fits = [SimulationFit(name, self._settings(name), self.source_noise) for name in names]
        moments = [fit.moments(self.world, owner) for owner, fit in enumerate(fits)]
        for owner in self.world.share(range(len(fits)), "fitting", costs=[1] * len(fits)):
            self._write(names[owner], fits[owner].finish(*moments[owner]))

    def build(self, stale: list[Target]) -> None:
        for target in self.world.share(of_kind(BAND_NOISE, stale) + of_kind(SEEN_BAND_NOISE, stale), "templates"):
            if target.product == BAND_NOISE:
                target.write({"covariance": self.source_noise.covariance(SourceKey(*target.key))})
            else:
                section, map_name, band_name = target.key
                target.write({"root": self.source_noise.root(SourceKey(section, band_name), map_name)})

        names = [target.key[0] for target in of_kind(NOISE, stale)]
        fitted = [name for name in names if self.config.simulations_of(name)]
        # One measurement serves both maps.
        measured = lru_cache(1)(partial(measured_noise, self.sources, self.observations))
        for name in self.world.share([name for name in names if name not in fitted], "noise"):
            if self._settings(name).from_maps:
                self._write(name, measured(*sorted(self._with_partner(name)))[name])
            else:
                self._write(name, given_noise(name, self._settings(name), self.source_noise))
        for start in range(0, len(fitted), self.world.size):
            self._fit(fitted[start : start + self.world.size])

    def summary(self, targets: list[Target]) -> Summary:
        of_maps = of_kind(NOISE, targets)
        text = {"Noise": noise_table({target.key[0]: target.read() for target in of_maps}).text()}
        return Summary(text, brief={} if all(target.light for target in of_maps) else text)

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Maps and noise")
        trees = {target.key[0]: target.read() for target in available(self._targets_of_maps())}
        page.table("Noise", noise_table(trees), captions.NOISE)
