"""Forecast the errors of τ and r from the noise and the mask alone. It makes whatever it needs."""

import numpy as np

from taumpi.arrays import Matrix, Spectra, Vector
from taumpi.dataset.sizes import FLOPS
from taumpi.dataset.sky import WINDOW_KEYS
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import MAIN, makes
from taumpi.engine.targets import Recipe, Target
from taumpi.errors import UserError, error_prefix
from taumpi.inference import forecast
from taumpi.inference.checks.verdicts import MAX_WIDTH_ERROR
from taumpi.likelihoods.joint_pixel import without_maps
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import ESTIMATOR, FINE_THEORY, FORECAST
from taumpi.report import captions
from taumpi.report.forecasts import HEADINGS, TITLE, forecast_sentence, forecast_table
from taumpi.report.page import Page
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, Stage

METHODS = ("momento", "pixel")


class Forecast(Stage):
    """Makes a Fisher forecast for each pair's momento and pixel likelihoods, at the fiducial."""

    doing = "Forecasting the errors"
    needs_pairs = True
    needs_data = False
    makes_its_parents = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.stored = context.stored
        self.sky = context.sky
        self.sizes = context.sizes
        self.pair_maps = context.pair_maps
        self.observations = context.observations

    @makes(FORECAST)
    def forecast(self, pair: str, name: str) -> Recipe:
        theory = self.config.theory
        likelihood = self.config.likelihoods[name]
        if not theory.tau.min <= theory.fiducial_tau <= theory.tau.max:
            raise UserError("a forecast is made at theory.fiducial_tau, which is outside theory.tau.")
        ell = list(self.config.multipoles(likelihood))
        settings = {"method": likelihood.method, "spectra": likelihood.spectra, "ell": ell}
        parents = [self.plan(FINE_THEORY), *self.stored.plane_targets()]
        if likelihood.method != "pixel":
            return Recipe(settings, [*parents, self.plan(ESTIMATOR, pair)])
        settings |= self.sky.settings(*WINDOW_KEYS, "regularisation_uk")
        if "TT" in likelihood.spectra:
            settings |= self.sky.settings("temperature_mask")
        settings["maps"] = self.pair_maps.by_file(pair)
        parents += [*self.stored.noise_targets(pair), *self.pair_maps.shared_noise_targets(pair)]
        return Recipe(settings, parents + self.observations.targets_of_pair(pair))

    def _forecast_targets(self) -> list[Target]:
        targets = []
        for pair in self.selection.described_pairs:
            for name, settings in self.config.likelihoods_of(pair).items():
                if name in self.selection.likelihoods and settings.method in METHODS:
                    targets.append(self.plan(FORECAST, pair, name))
        return targets

    def targets(self) -> list[Target]:
        targets = self._forecast_targets()
        if not targets and self.plan.name == MAIN:
            raise UserError(
                'a forecast is of momento or pixel likelihoods. Add one, as in [likelihoods.ee] method = "momento".'
            )
        return targets

    def wanted(self) -> bool:
        return self.config.is_forecast

    def cost(self, target: Target) -> Cost:
        pair, name = target.key
        settings = self.config.likelihoods[name]
        if settings.method != "pixel":
            return Cost(tasks=0, seconds=0.1, disk=1e4)
        sizes = self.sizes.of(pair)
        pixels = sizes.joined_pixels + (self.sky.geometry.temperature_mask.sum() if "TT" in settings.spectra else 0)
        fields = len(set(settings.spectra) - {"TE"})
        modes = fields * sizes.sky_modes / 2
        operations = pixels**2 * (5 * (sizes.maps - 1) * sizes.pixels + sizes.sky_modes + (2 + sizes.maps) * modes)
        operations += 3 * pixels * modes**2
        return Cost(
            seconds=operations / FLOPS + 2,
            memory=8 * ((3 + 2 * sizes.maps) * pixels**2 + 6 * pixels * modes + 5 * modes**2),
            shared=8 * sizes.maps * sizes.pixels**2,
            disk=1e4,
        )

    def _slopes(self) -> list[Spectra]:
        """Return the derivative of the spectra in τ, and in r if that is free."""
        slopes: list[Spectra] = [self.stored.fine_theory.interpolate(self.config.theory.fiducial_tau, derivative=1)]
        if self.config.theory.r:
            slopes.append(self.stored.tensor_theory.fiducial)
        return slopes

    def _of_maps(self, pair: str, name: str, spectra: list[str], ell: Vector) -> tuple[Matrix, list[str]]:
        """Return the covariance of the parameters from the pixel likelihood, and any warning."""
        maps = self.pair_maps.distinct(pair)
        noise = self.stored.weighting_matrices(maps)
        shared = self.pair_maps.shared_noise(pair, maps)
        fiducial = self.stored.fine_theory.fiducial
        geometry = self.observations.geometry(pair, maps)
        likelihood = without_maps(geometry, noise, fiducial, spectra=spectra, ell=ell, shared=shared)
        covariance, of_posterior = forecast.of_maps(likelihood, self._slopes())
        excess = np.sqrt(of_posterior.diagonal() / covariance.diagonal()).max() - 1
        warnings = []
        if excess > MAX_WIDTH_ERROR:
            warnings.append(
                f"{pair} {name}: the posterior would be {excess:.0%} wider than this scatter, because "
                "sky.regularisation_uk is not small beside the noise. Lower it."
            )
        return covariance, warnings

    def _forecast(self, pair: str, name: str) -> Tree:
        settings = self.config.likelihoods[name]
        spectra: list[str] = list(settings.spectra)
        ell = np.array(self.config.multipoles(settings))
        if settings.method == "pixel":
            covariance, warnings = self._of_maps(pair, name, spectra, ell)
        else:
            covariance = forecast.of_spectra(self.stored.estimator(pair), self._slopes(), spectra, ell)
            warnings = []
        theory = self.config.theory
        errors = np.sqrt(covariance.diagonal()).tolist()
        tree = {"spectra": spectra, "tau": theory.fiducial_tau, "sigma_tau": errors[0], "covariance": covariance}
        if theory.r:
            tree |= {"r": theory.fiducial_r, "sigma_r": errors[1]}
        return tree | {"warnings": warnings}

    def build(self, stale: list[Target]) -> None:
        costs = self.world.on_root(lambda: [self.cost(target).seconds for target in stale])
        for target in self.world.share(stale, "forecast", costs=costs):
            pair, name = target.key
            with error_prefix(f"likelihoods.{name}"):
                target.write(self._forecast(pair, name))

    def _entry(self, target: Target) -> Tree:
        pair, name = target.key
        tree = target.read()
        numbers = {key: tree[key] for key in HEADINGS if key in tree}
        return {"pair": pair, "likelihood": name, **numbers, "variant": self.plan.name or None}

    def entries(self, available: Available = list) -> list[Tree]:
        """Return what --json gives: this analysis's forecasts, and those in which its variants differ."""
        entries = [self._entry(target) for target in available(self._forecast_targets())]
        for variant in self.context.variants:
            stage = variant.stage(Forecast)
            if stage.wanted():
                targets = available(stage._forecast_targets())
                entries += [stage._entry(target) for target in targets if target.owner != MAIN]
        return entries

    def _warnings_of_shared_noise(self) -> list[str]:
        warnings = []
        for pair in self.selection.described_pairs:
            shared = self.context.sources.shared(pair) if pair in self.config.pairs else []
            if shared:
                names = ", ".join(band.label for band, _ in shared)
                warnings.append(f"the forecast leaves out the noise that the maps of {pair} share through {names}.")
        return warnings

    def summary(self, targets: list[Target]) -> Summary:
        for warning in self._warnings_of_shared_noise():
            self.console.warn(warning)
        entries = self.entries()
        title = f"{TITLE}, each marginalised over the other" if self.config.theory.r else TITLE
        text = {title: forecast_table(entries).text()}
        if not self.context.request.variants:
            entries = [entry for entry in entries if entry["variant"] == (self.plan.name or None)]
        return Summary(text, brief=text, result=text, data=entries)

    def illustrate(self, page: Page, available: Available) -> None:
        folder = (self.config.output / FORECAST.path).parents[1]
        if folder.exists() or self.wanted():
            page.section("Forecast")
            page.notices += self._warnings_of_shared_noise()
            entries = self.entries(available)
            page.table(TITLE, forecast_table(entries), captions.FORECAST, name="forecast")
            if self.wanted():
                page.result = forecast_sentence(entries)
