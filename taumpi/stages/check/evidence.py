"""Gathering what the checks of a pair look at."""

from contextlib import suppress
from itertools import product

import numpy as np

from taumpi.arrays import Spectra, Vector
from taumpi.errors import UserError, blame
from taumpi.files.masks import read_weights
from taumpi.inference.checks.noise_modes import MapNoise
from taumpi.inference.checks.setups import SharedTemplate
from taumpi.inference.checks.suite import PairOfMaps
from taumpi.products.layouts import noise_in
from taumpi.sky.cleaning import noise_bias
from taumpi.spectra.estimator import Estimator, build_estimator
from taumpi.spectra.simulation import Simulator, build_simulator
from taumpi.spectra.theory import SPECTRA as SPECTRUM_NAMES
from taumpi.stages.shared import MOSTLY, Made, Sky, Templates
from taumpi.stages.shared.base import Service
from taumpi.stages.shared.kinds import DEGRADED, MAP, NOISE, SPECTRA

Measured = tuple[Estimator, Simulator, Spectra]


class Evidence(Service):
    sky: Sky
    made: Made
    templates: Templates

    def _has_maps(self, pair: str) -> bool:
        return pair in self.config.pairs and not self.config.is_measured(pair) and self.config.needs_polarisation

    def _estimated_afresh(self, pair: str, spectra: set[str], project_below: int) -> Measured:
        geometry = self.sky.geometry
        fiducial = self.made.fine_theory.fiducial
        names = self.config.maps_of(pair)
        estimator = build_estimator(
            geometry,
            [self.made.weighting_noise(name) for name in names],
            fiducial,
            spectra=[spectrum for spectrum in SPECTRUM_NAMES if spectrum in spectra],
            lmax=self.config.lmax,
            project_below=project_below,
        )
        modes = [estimator.weigh(letter, *self.made.pixels(name)) for letter, name in zip("AB", names, strict=True)]
        data = {spectrum: values[0] for spectrum, values in estimator.unmixing.estimate(*modes).items()}
        return estimator, build_simulator(estimator.modes, estimator.unmixing, fiducial), data

    def spectra(self, pair: str, lmin: int) -> Measured:
        """Return the estimator, the simulator and the data's spectra with which a pair is checked from `lmin` up.

        Maps are checked in EE and BB, and without the multipoles below `lmin`, whatever the analysis itself estimates.
        """
        tree = self.plan(SPECTRA, pair).read()
        estimated = set(tree["spectra"])
        own_projection = self.config.spectra.project_below
        projections = dict.fromkeys([max(lmin, own_projection), own_projection]) if self._has_maps(pair) else {}
        for project_below, needed in product(projections, [{"EE", "BB"}, {"EE"}]):
            if needed <= estimated and project_below == own_projection:
                break
            with suppress(UserError):  # a small sky may not tell so many modes apart
                return self._estimated_afresh(pair, estimated | needed, project_below)
        return self.made.estimator(pair), self.made.simulator(pair), {name: tree[name] for name in tree["spectra"]}

    def _template(self, name: str) -> Vector:
        return self.plan(DEGRADED, "templates", name).read()["P"]["maps"]

    def _shared_templates(self, pair: str) -> list[SharedTemplate]:
        first, second = map(self.templates.coefficients, self.config.pairs[pair].maps)
        mask, shared = self.sky.geometry.polarisation_mask, []
        for a, b in self.templates.shared(pair):
            if weight := first[a] * second[b]:
                samples = next((s for name in (a, b) if (s := self.templates.samples(name, mask)) is not None), None)
                shared.append(SharedTemplate(a, weight, self._template(a)[:, mask].ravel(), samples))
        return shared

    def _cleaning_bias(self, noise: MapNoise) -> Vector | None:
        settings, tree = self.config.maps[noise.name], self.plan(MAP, noise.name).read()["polarisation"]
        free = [template for template, error in zip(settings.clean_with, tree["errors"], strict=True) if error]
        if settings.is_weighted or not free:
            return None
        templates, variance = np.array([self._template(name) for name in free]), noise.covariance.diagonal().mean()
        mask = self.sky.mask("cleaning") & (tree["unset_share"] <= MOSTLY)
        residual = noise_bias(tree["uncleaned"], templates, mask, tree["coefficients"], variance)
        return residual[:, self.sky.geometry.polarisation_mask].ravel()

    def _noise(self, name: str, pixels: Vector) -> MapNoise:
        tree, none = self.plan(NOISE, name).read(), np.empty((0, len(pixels)))
        arrays = noise_in(tree), tree["mean_template"], tree.get("marginalised", none), tree.get("held_out", none)
        fitted, whole_mean = tree.get("fitted", 0), "spectra" in tree and bool(tree["mean_template"].any())
        return MapNoise(name, pixels, *arrays, fitted=fitted, from_maps="partner" in tree, whole_mean=whole_mean)

    def maps(self, pair: str, data: Spectra) -> PairOfMaps | None:
        if not (self._has_maps(pair) and "EE" in data):
            return None
        names, pixels = self.config.pairs[pair].maps, self.plan(SPECTRA, pair).read(["pixels"])["pixels"]
        maps = list(map(self._noise, names, np.split(pixels, 2)))
        prepared, weights, fine = [self.config.maps[name].prepared for name in names], None, 4 * self.config.sky.nside
        spec = None if all(prepared) else self.config.sky.processing_mask
        if spec:
            with blame("sky.processing_mask"):
                weights = [read_weights(spec, fine, "galactic", polarised=polarised) for polarised in (False, True)]
        return PairOfMaps(maps, prepared, self._shared_templates(pair), weights, list(map(self._cleaning_bias, maps)))
