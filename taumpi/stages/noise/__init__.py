"""Fit each map's noise covariance and mean template to its simulations, or take the noise that is given."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from taumpi.arrays import Mask
from taumpi.config.noise import Noise
from taumpi.errors import UserError, blame
from taumpi.noise.measured import measure_noise
from taumpi.noise.models import IsotropicNoise
from taumpi.products.layouts import ISOTROPIC_NOISE, MEASURED_NOISE
from taumpi.report.summaries import noise_table
from taumpi.stages.noise.fitting import Fitting, check_counts
from taumpi.stages.shared import FLOPS, WINDOW, Selection, Sharing, Sizes, Sky, Templates
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, SidePart, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import DEGRADED, MAP, NOISE, SIMULATED, TEMPLATE_NOISE

SMALL_NSIDE = 8  # up to here isotropic noise's matrix costs nothing, so it is stored too, for users' own programs


class FitNoise(Stage):
    needs_data, piecemeal = False, True
    selection: Selection
    sky: Sky
    templates: Templates
    sharing: Sharing
    sizes: Sizes

    def _settings(self, name: str) -> Noise:
        if (noise := self.config.maps[name].noise) is None:
            raise LookupError(f"maps.{name} has no noise")
        return noise

    @makes(NOISE)
    def noise(self, name: str) -> Recipe:
        plan, noise, templates = self.plan, self._settings(name), self.config.maps[name].clean_with
        if parents := list(filter(None, [plan.find(SIMULATED, "maps", name)])):
            check_counts(self.config, plan, name, noise)
        settings = self.sky.settings(*WINDOW, "polarisation_mask") | {"noise": noise.for_fingerprint()}
        settings["white"] = self.config.sky.regularisation_uk.polarisation
        if templates and (noise.simulations or noise.raw):
            parents += filter(None, [plan(MAP, name), *(plan.find(SIMULATED, "templates", t) for t in templates)])
            settings["templates"] = self.templates.given(templates) or None
        for member in [name, self.config.partner(name) or name] if noise.from_maps else [name]:
            parents += [plan(MAP, member)] if noise.from_maps else []
            if self.config.maps[member].marginalise:
                parents += [plan(DEGRADED, "templates", t) for t in self.config.maps[member].clean_with]
        light = noise.is_given and all(parent.light for parent in parents)

        # The paper's model has no name in a fingerprint, since 1bc0f9e knew no other.
        with_paper_model = Recipe(settings | {"noise": settings["noise"] | {"model": None}}, parents, light=light)
        recipe = with_paper_model
        if noise.simulations and noise.model != "paper":
            recipe = Recipe(settings, parents, superseded=with_paper_model)

        # Revision 2 follows the seed, from which the templates' noise in the held-out simulations is drawn.
        if self.templates.draws_held_out_noise(name):
            return replace(recipe, side_part=SidePart({"seed": self.config.seed}, revisions=[2]))
        return replace(recipe, unaffected_by=[2])

    @makes(TEMPLATE_NOISE)
    def template_noise(self, name: str) -> Recipe:
        settings = self.sky.settings(*WINDOW, "polarisation_mask") | {"noise": self.templates.given([name])}
        return Recipe(settings, list(filter(None, [self.plan.find(SIMULATED, "templates", name)])), light=True)

    def _of_maps(self) -> list[Target]:
        noisy = [name for name, settings in self.selection.maps.items() if settings.noise]
        return [self.plan(NOISE, name) for name in noisy if self.config.needs_polarisation]

    def targets(self) -> list[Target]:
        shared = [target for pair in self.selection.combinations for target in self.sharing.targets(pair)]
        return [*self._of_maps(), *(target for target in shared if target.product == TEMPLATE_NOISE)]

    def cost(self, target: Target) -> Cost:
        pixels = self.sizes.pixels
        if target.product == NOISE and self.templates.is_isotropic(*target.key):
            return Cost(1, 0.1, 6e7, disk=8 * pixels * (2 + pixels * (self.config.sky.nside <= SMALL_NSIDE)))
        memory, disk = 8 * pixels * (4 * pixels + self.sizes.signal), 8 * pixels**2
        if target.light or self._settings(*target.key).is_given:
            return Cost(1, 3e-7 * pixels**2, memory, disk=disk)
        own = self._settings(*target.key)
        seconds = 1e-6 * pixels**2 + 25 * pixels**3 / FLOPS
        return Cost(1, seconds / (3 if own.from_maps else 2 if own.model == "paper" else 1), 12 * disk, disk=disk)

    def _given(self, name: str, mask: Mask) -> Tree:
        """A raw channel's noise is cleaned as its map is: (1 + Σα)² N + Σ α² N_template."""
        own, is_isotropic = self._settings(name), self.templates.is_isotropic(name)
        alpha = self.templates.coefficients(name) if own.raw else {}
        with blame(f"maps.{name}.noise"):
            total = self.sky.checked_spectrum(own, mask) if is_isotropic else self.sky.noise(own, mask)
        total *= (1 + sum(alpha.values())) ** 2
        for template in filter(self.templates.has_noise, alpha):
            added: Any = (self.templates.spectrum if is_isotropic else self.templates.covariance)(template, mask)
            total += alpha[template] ** 2 * added
        if not is_isotropic:
            return {"covariance": total}
        noise = IsotropicNoise(total, mask, self.sky.window[1])
        matrix = np.asarray(noise) if self.config.sky.nside <= SMALL_NSIDE else None
        return {"isotropic": ISOTROPIC_NOISE.pack(noise), "covariance": matrix}

    def _measured(self, *names: str) -> dict[str, Tree]:
        mask, pixels = self.sky.mask("polarisation"), []
        for name in names:
            tree = self.plan(MAP, name).read()
            with blame(f"maps.{name}.file"):
                if "polarisation" not in tree:
                    raise UserError("it has no polarisation, which noise.from_maps needs.")
                self.sky.refuse_bad_pixels("it", "P", tree["polarisation"]["unset_share"])
            pixels.append(np.concatenate([tree[stokes][mask] for stokes in "QU"]))
        ignored = np.concatenate([self.templates.uncertain(name, mask) for name in names])
        with blame(f"noise.from_maps of {' and '.join(names)}"):
            found = measure_noise(pixels[0], pixels[1], mask, self.sky.window[1], ignored)
        return {names[own]: MEASURED_NOISE.pack(found[own]) | {"partner": names[1 - own]} for own in (0, 1)}

    def _write(self, name: str, mask: Mask, tree: Tree) -> None:
        unfitted = {"mean_template": np.zeros(2 * mask.sum()), "alpha": 1.0, "beta": 0.0}
        if self._settings(name).raw or self._settings(name).simulations:
            absent = ", ".join(t for t in self.config.maps[name].clean_with if not self.templates.has_noise(t))
            warning = f"the noise of {name} leaves out that of {absent}, which have no `noise`."
            tree["warnings"] = [warning] * bool(absent) + tree.get("warnings", [])
        uncertain = self.templates.uncertain(name, mask)
        self.plan(NOISE, name).write(unfitted | tree | {"marginalised": uncertain if len(uncertain) else None})

    def build(self, stale: list[Target]) -> None:
        mask, world, measured = self.sky.mask("polarisation"), self.world, lru_cache(1)(self._measured)
        for target in world.share([target for target in stale if target.product == TEMPLATE_NOISE], "templates"):
            target.write({"covariance": self.templates.covariance(target.key[0], mask)})
        names = [target.key[0] for target in stale if target.product == NOISE]
        fitted = [name for name in names if self._settings(name).simulations]
        for name in world.share([name for name in names if name not in fitted], "noise"):
            if self._settings(name).from_maps:
                self._write(name, mask, measured(*sorted([name, self.config.partner(name) or name]))[name])
            else:
                self._write(name, mask, self._given(name, mask))
        for start in range(0, len(fitted), world.size):  # each rank fits one map at a time
            group = [Fitting(n, self._settings(n), self.templates, mask) for n in fitted[start : start + world.size]]
            sums = [fitting.sums(world, owner) for owner, fitting in enumerate(group)]
            for owner in world.share(range(len(group)), "fitting", costs=[1] * len(group)):
                self._write(group[owner].name, mask, group[owner].finish(*sums[owner]))

    def summary(self, targets: list[Target]) -> Summary:
        targets = [target for target in targets if target.product == NOISE]
        text = {"Noise": noise_table({target.key[0]: target.read() for target in targets}).text()}
        return Summary(text, brief={} if all(target.light for target in targets) else text)

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Maps and noise")
        page.table("Noise", noise_table({target.key[0]: target.read() for target in held(self._of_maps())}))
