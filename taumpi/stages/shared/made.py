"""Earlier stages' products, as the objects that later ones work with."""

from collections.abc import Iterable

import numpy as np

from taumpi.arrays import Matrix, Vector
from taumpi.errors import UserError, blame
from taumpi.noise.models import Covariance, marginalised
from taumpi.products import layouts
from taumpi.spectra.combination import Mixture
from taumpi.spectra.estimator import Estimator
from taumpi.spectra.simulation import Simulator
from taumpi.spectra.tensors import Plane
from taumpi.spectra.theory import TheoryGrid
from taumpi.stages.shared.base import Service, Target
from taumpi.stages.shared.kinds import ESTIMATOR, FINE_THEORY, MAP, NOISE, TENSORS, THEORY
from taumpi.stages.shared.sky import FIELDS, Sky
from taumpi.tracing import traced_property


class Made(Service):
    sky: Sky

    @traced_property
    def theory(self) -> TheoryGrid:
        return layouts.THEORY.unpack(self.plan(THEORY).read())

    @traced_property
    def fine_theory(self) -> TheoryGrid:
        return layouts.THEORY.unpack(self.plan(FINE_THEORY).read())

    def tensors(self) -> list[Target]:
        """Return what `plane` reads, if r is free."""
        return [self.plan(FINE_THEORY), self.plan(TENSORS)] if self.config.theory.r else []

    def r_range(self) -> dict[str, float] | None:
        """Return what a product over `plane` depends on, besides `tensors`."""
        return {"min": r.min, "max": r.max} if (r := self.config.theory.r) else None

    @traced_property
    def tensor_theory(self) -> TheoryGrid:
        """The spectra of tensors alone, for r = 1."""
        return layouts.THEORY.unpack(self.plan(TENSORS).read())

    @traced_property
    def plane(self) -> Plane | None:
        if not (r := self.config.theory.r):
            return None
        return Plane(self.fine_theory, self.tensor_theory, self.config.theory.fiducial_r, r.min, r.max)

    def estimator(self, pair: str) -> Estimator:
        return layouts.ESTIMATOR.unpack(self.plan(ESTIMATOR, pair).read())

    def simulator(self, pair: str) -> Simulator:
        return layouts.SIMULATOR.unpack(self.plan(ESTIMATOR, pair).read(["simulator"])["simulator"])

    def mixture(self, combination: str) -> Mixture:
        return layouts.MIXTURE.unpack(self.plan(ESTIMATOR, combination).read(["mixture"])["mixture"])

    def maps(self, pair: str) -> list[Target]:
        return [self.plan(MAP, name) for name in self.config.maps_of(pair) if not self.config.is_measured(pair)]

    def noises(self, pair: str) -> list[Target]:
        return [self.plan(NOISE, name) for name in self.config.maps_of(pair) if self.config.needs_polarisation]

    def noise(self, name: str) -> Covariance:
        return layouts.noise_in(self.plan(NOISE, name).read(["covariance", "isotropic"]))

    def noise_matrix(self, name: str) -> Matrix:
        return np.asarray(self.noise(name))

    def weighting_noise(self, name: str) -> Covariance:
        """Return a map's noise as the estimator and the likelihoods take it: blind to marginalised templates."""
        templates = self.plan(NOISE, name).read(["marginalised"]).get("marginalised", np.empty(0))
        return marginalised(self.noise(name), templates)

    def weighting_matrices(self, names: Iterable[str]) -> list[Matrix]:
        return [np.asarray(self.weighting_noise(name)) for name in names]

    def temperature(self, pair: str) -> Vector:
        """Return the mean of a pair's T maps, on the mask."""
        return np.mean([np.asarray(self.pixels(name)[0])[0] for name in self.config.maps_of(pair)], axis=0)

    def pixels(self, name: str) -> tuple[Matrix | None, Matrix | None]:
        """Return a map's T, and its Q then U less the mean template, on the masks, as one sky."""
        tree, config, geometry = self.plan(MAP, name).read(), self.config, self.sky.geometry
        path = getattr(config.maps[name].file, "path", name)
        with blame(f"maps.{name}.file"):
            for field in self.sky.fields:
                if FIELDS[field] not in tree:
                    asked = f"spectra.estimate = {config.spectra.estimate}"
                    raise UserError(f"{path} has no {FIELDS[field]}, which {asked} needs.")
                self.sky.refuse_bad_pixels(path, field, tree[FIELDS[field]]["unset_share"])
            if config.needs_temperature and getattr(config.maps[name].file, "check_unit", False):
                # The map may have been prepared for an analysis that had no use for its T.
                stored = tree["temperature"]
                self.sky.refuse_wrong_unit(path, "maps", "T", stored["uncleaned"], stored["unset_share"])
        temperature = tree["T"][None, geometry.temperature_mask] if config.needs_temperature else None
        if not config.needs_polarisation:
            return temperature, None
        template = self.plan(NOISE, name).read(["mean_template"])["mean_template"]
        return temperature, np.concatenate([tree[s][geometry.polarisation_mask] for s in "QU"])[None] - template
