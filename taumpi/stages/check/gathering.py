"""Gathering what the checks of a pair look at."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TypeAlias

import numpy as np

from taumpi.arrays import Mask, Matrix, Spectra, Vector
from taumpi.config.schema import Config
from taumpi.dataset.coverage import Coverage, coverage_of, lacks_a_region
from taumpi.dataset.residuals import Residuals
from taumpi.dataset.sky import MAX_UNSET_SHARE, AnalysisSky
from taumpi.dataset.stored import StoredProducts
from taumpi.dataset.template_noise import NoiseOfTemplates
from taumpi.dataset.templates import Templates
from taumpi.engine.plan import Plan
from taumpi.errors import UserError, error_prefix
from taumpi.files.maps import read_map
from taumpi.files.masks import read_weights
from taumpi.inference.checks.noise_modes import MapNoise
from taumpi.inference.checks.setups import SharedTemplate
from taumpi.inference.checks.suite import PairOfMaps
from taumpi.products.kinds import DEGRADED, MAP, NOISE, SPECTRA
from taumpi.products.layouts import noise_in
from taumpi.sky.cleaning import noise_bias
from taumpi.sky.harmonics import nside_of
from taumpi.spectra.estimator import Estimator, build_estimator
from taumpi.spectra.residuals import simulator_with_residuals
from taumpi.spectra.simulation import Simulator, build_simulator
from taumpi.spectra.theory import SPECTRA as SPECTRUM_NAMES

Measured: TypeAlias = tuple[Estimator, Simulator, Spectra]


@dataclass
class EvidenceGatherer:
    """Reads a pair's spectra, maps, noise and templates into the forms that the checks take."""

    config: Config
    plan: Plan
    sky: AnalysisSky
    stored: StoredProducts
    templates: Templates
    template_noise: NoiseOfTemplates
    residuals: Residuals
    # What does not depend on the maps is kept, by pair and lmin, for when many skies are checked.
    _estimators: dict[tuple[str, int], Estimator | None] = field(default_factory=dict)
    _simulators: dict[tuple[str, int, bool], Simulator] = field(default_factory=dict)

    def forget(self) -> None:
        """Free the estimators and simulators that are kept."""
        self._estimators.clear()
        self._simulators.clear()

    def _has_maps(self, pair: str) -> bool:
        return pair in self.config.pairs and not self.config.is_measured(pair) and self.config.needs_polarisation

    def _built_afresh(self, pair: str, spectra: set[str], project_below: int) -> Estimator:
        first, second = self.config.maps_of(pair)
        return build_estimator(
            self.stored.estimator(pair).geometry,
            [self.stored.weighting_noise(first), self.stored.weighting_noise(second)],
            self.stored.fine_theory.fiducial,
            spectra=[spectrum for spectrum in SPECTRUM_NAMES if spectrum in spectra],
            lmax=self.config.lmax,
            project_below=project_below,
        )

    def _special_estimator(self, pair: str, lmin: int) -> Estimator | None:
        """Return the estimator with which a pair is checked from `lmin` up, unless that is the stored one.

        Maps are checked in EE and BB, and without the multipoles below `lmin`, whatever the analysis itself estimates.
        A small sky may not tell so many modes apart, and then BB is given up first, and the projection next.
        """
        if not self._has_maps(pair):
            return None
        estimated = set(self.config.spectra.estimate)
        stored_projection = self.config.spectra.project_below
        projections = dict.fromkeys([max(lmin, stored_projection), stored_projection])
        for project_below, needed in product(projections, [{"EE", "BB"}, {"EE"}]):
            if needed <= estimated and project_below == stored_projection:
                break
            with suppress(UserError):
                return self._built_afresh(pair, estimated | needed, project_below)
        return None

    def _simulator(self, pair: str, special: Estimator | None, with_residuals: bool) -> Simulator:
        fiducial = self.stored.fine_theory.fiducial
        if with_residuals:
            return simulator_with_residuals(special or self.stored.estimator(pair), fiducial, self.residuals.of(pair))
        return build_simulator(special.modes, special.unmixing, fiducial) if special else self.stored.simulator(pair)

    def spectra(self, pair: str, lmin: int, *, with_residuals: bool = False) -> Measured:
        """Return the estimator, the simulator and the data's spectra with which a pair is checked from `lmin` up."""
        if (pair, lmin) not in self._estimators:
            self._estimators[pair, lmin] = self._special_estimator(pair, lmin)
        special = self._estimators[pair, lmin]
        if (pair, lmin, with_residuals) not in self._simulators:
            self._simulators[pair, lmin, with_residuals] = self._simulator(pair, special, with_residuals)
        simulator = self._simulators[pair, lmin, with_residuals]
        if special is None:
            return self.stored.estimator(pair), simulator, self.stored.spectra(pair)

        pixels_a, pixels_b = self.stored.pixels_of_pair(pair)
        estimates = special.unmixing.estimate(special.weigh("A", *pixels_a), special.weigh("B", *pixels_b))
        return special, simulator, {spectrum: of_skies[0] for spectrum, of_skies in estimates.items()}

    def _mask(self, map_name: str) -> Mask:
        return self.sky.of(map_name).mask("polarisation")

    def _template(self, name: str, map_name: str) -> Matrix:
        """Return a template's Q and U on the whole sky, as one map sees it."""
        return self.templates.degraded(name, map_name).read()["P"]["maps"]

    def _shared_templates(self, pair: str, with_residuals: bool) -> list[SharedTemplate]:
        """Return the templates that clean both maps. The residuals hold the noise of those that have simulations."""
        first, second = self.config.maps_of(pair)
        alpha_a = self.templates.coefficients(first)
        alpha_b = self.templates.coefficients(second)
        shared = []
        for name_in_a, name_in_b in self.templates.shared(pair):
            weight = alpha_a[name_in_a] * alpha_b[name_in_b]
            are_simulated = self.templates.simulated(name_in_a, first) and self.templates.simulated(name_in_b, second)
            if not weight or (with_residuals and are_simulated):
                continue
            noise = self.template_noise.samples(name_in_a, pair) or self.template_noise.samples(name_in_b, pair)
            noise_in_a, noise_in_b = noise or (None, None)
            pixels_in_a = self._template(name_in_a, first)[:, self._mask(first)].ravel()
            pixels_in_b = self._template(name_in_b, second)[:, self._mask(second)].ravel()
            in_second = SharedTemplate(name_in_b, weight, pixels_in_b, noise_in_b)
            shared.append(SharedTemplate(name_in_a, weight, pixels_in_a, noise_in_a, in_second))
        return shared

    def _cleaning_bias(self, noise: MapNoise) -> Vector | None:
        """Return the foreground that a map's noise makes the plain cleaning fit leave in it, if it has such a fit."""
        settings = self.config.maps[noise.name]
        cleaning = self.plan(MAP, noise.name).read()["polarisation"]
        fitted = [template for template, error in zip(settings.clean_with, cleaning["errors"], strict=True) if error]
        if settings.is_weighted or not fitted:
            return None
        templates = np.array([self._template(name, noise.name) for name in fitted])
        variance = noise.covariance.diagonal().mean()
        mask = self.sky.mask("cleaning") & (cleaning["unset_share"] <= MAX_UNSET_SHARE)
        residual = noise_bias(cleaning["uncleaned"], templates, mask, cleaning["coefficients"], variance)
        return residual[:, self._mask(noise.name)].ravel()

    def _map_with_noise(self, name: str, pixels: Vector) -> MapNoise:
        tree = self.plan(NOISE, name).read()
        no_maps = np.empty((0, len(pixels)))
        return MapNoise(
            name,
            pixels,
            covariance=noise_in(tree),
            mean_template=tree["mean_template"],
            marginalised=tree.get("marginalised", no_maps),
            held_out=tree.get("held_out", no_maps),
            fitted=tree.get("fitted", 0),
            from_maps="partner" in tree,
            whole_mean="spectra" in tree and bool(tree["mean_template"].any()),
        )

    def _processing_mask(self) -> list[Vector] | None:
        """Return the processing mask for T and for P, finely enough to show what it does to the analysis."""
        spec = self.config.sky.processing_mask
        if spec is None:
            return None
        nside = 4 * self.config.sky.nside
        with error_prefix("sky.processing_mask"):
            return [read_weights(spec, nside, "galactic", polarised=polarised) for polarised in (False, True)]

    def _filled_regions(self, name: str) -> Coverage | None:
        """Return the coverage of a map whose unobserved regions have been filled, and not modelled."""
        settings = self.config.maps[name]
        sky = self.sky.of(name)
        degraded = self.plan(DEGRADED, "maps", name).read()
        if not lacks_a_region(degraded["P"]["unset_share"]):
            return None
        if settings.file is None or sky.may_have_edges or not sky.is_transformed:
            return None
        file = degraded.get("file", settings.file.path)  # one that stands in for the analysis's own names its file
        with error_prefix(f"maps.{name}.file"):
            return coverage_of(read_map(file, settings.file, temperature=False), self.config.sky.nside)

    def _unset(self, names: list[str]) -> list[Mask | None]:
        coverages = [self._filled_regions(name) for name in names]
        nside = max((nside_of(len(coverage.observed)) for coverage in coverages if coverage), default=0)
        return [coverage.on(nside, "galactic") < 0.5 if coverage else None for coverage in coverages]

    def smoothing_of_noise(self, pair: str, name: str) -> Vector:
        """Return a smoothing from ℓ = 0 under which a map's N_ℓ would not fall towards low ℓ, unless it is filtered."""
        settings = self.config.maps[name]
        beam = settings.beam if self._has_maps(pair) and not settings.prepared else None
        return self.sky.of(name).window[1] * self.sky.smoothing(beam, None)[1]

    def maps(self, pair: str, data: Spectra, *, with_residuals: bool = False) -> PairOfMaps | None:
        """Return a pair's Q, U maps with all that is known of them, or None if there are none to check."""
        if not (self._has_maps(pair) and "EE" in data):
            return None
        names = self.config.maps_of(pair)
        both_maps = self.plan(SPECTRA, pair).read(["pixels"])["pixels"]
        of_each_map = np.split(both_maps, [2 * self._mask(names[0]).sum()])
        maps = [self._map_with_noise(name, pixels) for name, pixels in zip(names, of_each_map, strict=True)]
        if with_residuals:
            residuals = self.residuals.of(pair).values()
            maps = [replace(each, residuals=own) for each, own in zip(maps, residuals, strict=True)]
        prepared = [self.config.maps[name].prepared for name in names]
        return PairOfMaps(
            maps,
            prepared,
            processing_mask=None if all(prepared) else self._processing_mask(),
            shared=self._shared_templates(pair, with_residuals),
            cleaning_bias=[self._cleaning_bias(noisy_map) for noisy_map in maps],
            unset=self._unset(names),
        )
