"""Forecast the errors of τ and r from the noise and the mask alone. It makes whatever it needs."""

import numpy as np

from taumpi.arrays import Spectra
from taumpi.errors import UserError, blame
from taumpi.inference import forecast
from taumpi.inference.checks.verdicts import MAX_WIDTH_ERROR
from taumpi.likelihoods.joint_pixel import without_maps
from taumpi.report.forecasts import HEADINGS, TITLE, forecast_table
from taumpi.stages.shared import FLOPS, WINDOW, Family, Made, Selection, Sharing, Sizes, Sky
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import ESTIMATOR, FINE_THEORY, FORECAST

METHODS = ("momento", "pixel")


class Forecast(Stage):
    needs_pairs, needs_data, makes_its_parents = True, False, True
    piecemeal = True
    selection: Selection
    made: Made
    sky: Sky
    sizes: Sizes
    sharing: Sharing
    family: Family

    @makes(FORECAST)
    def forecast(self, pair: str, name: str) -> Recipe:
        config, plan, own = self.config, self.plan, self.config.likelihoods[name]
        if not config.theory.tau.min <= config.theory.fiducial_tau <= config.theory.tau.max:
            raise UserError("a forecast is made at theory.fiducial_tau, which is outside theory.tau.")
        settings = {"method": own.method, "spectra": own.spectra, "ell": list(config.multipoles(own))}
        theory = [plan(FINE_THEORY), *self.made.tensors()]
        if own.method != "pixel":
            return Recipe(settings, [*theory, plan(ESTIMATOR, pair)])
        settings |= self.sky.settings(*WINDOW, "regularisation_uk", *["temperature_mask"] * ("TT" in own.spectra))
        settings["maps"] = self.sharing.by_file(pair)
        return Recipe(settings, [*theory, *self.made.noises(pair), *self.sharing.targets(pair)])

    def _keys(self) -> list[tuple[str, str]]:
        names = [name for name, settings in self.selection.likelihoods.items() if settings.method in METHODS]
        return [(p, name) for p in self.selection.described for name in names if name in self.config.likelihoods_of(p)]

    def targets(self) -> list[Target]:
        if not (keys := self._keys()) and not self.plan.name:
            raise UserError(
                'a forecast is of momento or pixel likelihoods. Add one, as in [likelihoods.ee] method = "momento".'
            )
        return [self.plan(FORECAST, *key) for key in keys]

    def wanted(self) -> bool:
        return self.config.is_forecast

    def cost(self, target: Target) -> Cost:
        settings, n = self.config.likelihoods[target.key[1]], self.sizes.of(target.key[0])
        if settings.method != "pixel":
            return Cost(0, 0.1, disk=1e4)
        pixels = n.pixels + self.sky.geometry.temperature_mask.sum() * ("TT" in settings.spectra)
        modes = n.signal / 2 * (len(settings.spectra) - ("TE" in settings.spectra))
        work = pixels**2 * (5 * (n.maps - 1) * n.pixels + n.signal + (2 + n.maps) * modes) + 3 * pixels * modes**2
        memory = 8 * ((3 + 2 * n.maps) * pixels**2 + 6 * pixels * modes + 5 * modes**2)
        return Cost(1, work / FLOPS + 2, memory, 8 * n.maps * n.pixels**2, 1e4)

    def _slopes(self) -> list[Spectra]:
        """Return the derivative of the spectra in τ, and in r if that is free."""
        slopes: list[Spectra] = [self.made.fine_theory.interpolate(self.config.theory.fiducial_tau, derivative=1)]
        if self.config.theory.r:
            slopes.append(self.made.tensor_theory.fiducial)
        return slopes

    def _forecast(self, pair: str, name: str) -> Tree:
        settings, slopes, warnings = self.config.likelihoods[name], self._slopes(), []
        spectra, ell = list[str](settings.spectra), np.array(self.config.multipoles(settings))
        if settings.method == "pixel":
            maps = self.sharing.distinct(pair)
            noise, shared = self.made.weighting_matrices(maps), self.sharing.noise(pair, maps)
            fiducial = self.made.fine_theory.fiducial
            likelihood = without_maps(self.sky.geometry, noise, fiducial, spectra=spectra, ell=ell, shared=shared)
            covariance, of_posterior = forecast.of_maps(likelihood, slopes)
            if (excess := np.sqrt(of_posterior.diagonal() / covariance.diagonal()).max() - 1) > MAX_WIDTH_ERROR:
                warnings.append(
                    f"{pair} {name}: the posterior would be {excess:.0%} wider than this scatter, because "
                    "sky.regularisation_uk is not small beside the noise. Lower it."
                )
        else:
            covariance = forecast.of_spectra(self.made.estimator(pair), slopes, spectra, ell)
        theory, errors = self.config.theory, np.sqrt(covariance.diagonal()).tolist()
        tree = {"spectra": spectra, "tau": theory.fiducial_tau, "sigma_tau": errors[0], "covariance": covariance}
        return tree | ({"r": theory.fiducial_r, "sigma_r": errors[1]} if theory.r else {}) | {"warnings": warnings}

    def build(self, stale: list[Target]) -> None:
        costs = self.world.once(lambda: [self.cost(target).seconds for target in stale])
        for target in self.world.share(stale, "forecast", costs=costs):
            with blame(f"likelihoods.{target.key[1]}"):
                target.write(self._forecast(*target.key))

    def entries(self, held: Held = list) -> list[Tree]:
        """Return what --json gives: this analysis's forecasts, and those in which its variants differ."""
        found: list[Tree] = []
        for plan in (self.plan, *self.plan.variants):
            stage = self.family.members[plan.name][Forecast]
            for target in held([plan(FORECAST, *key) for key in stage._keys() if stage is self or stage.wanted()]):
                if stage is self or target.owner:
                    stored = target.read()
                    found.append(dict(zip(("pair", "likelihood"), target.key, strict=True)))
                    found[-1] |= {key: stored[key] for key in HEADINGS if key in stored} | {
                        "variant": plan.name or None
                    }
        return found

    def summary(self, targets: list[Target]) -> Summary:
        entries, own = self.entries(), self.plan.name or None
        text = {
            TITLE + ", each marginalised over the other" * bool(self.config.theory.r): forecast_table(entries).text()
        }
        return Summary(
            text, text, [entry for entry in entries if entry["variant"] == own or self.selection.choice.variants]
        )

    def illustrate(self, page: Page, held: Held) -> None:
        if (self.config.output / FORECAST.path).parents[1].exists() or self.wanted():
            page.section("Forecast")
            page.table(TITLE, forecast_table(self.entries(held)), name="forecast")
