"""Compute lensed CAMB spectra over the τ grid, at fixed A_s exp(-2τ), and the tensors' if there is an r."""

from functools import partial

import numpy as np

from taumpi.config.theory import TauGrid
from taumpi.errors import blame
from taumpi.products import layouts
from taumpi.products.camb_cache import CachedCosmology
from taumpi.spectra.theory import SPECTRA, TheoryGrid, assemble, plan_calls
from taumpi.stages.shared import Made
from taumpi.stages.shared.base import Cost, Effort, Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import FINE_THEORY, TENSORS, THEORY

UNLENSED, LENSED, CACHED = 0.5, 2.4, 0.01  # seconds a call
REDSHIFTS = 50  # values of z_re to a task


class ComputeTheory(Stage):
    needs_data, pooled = False, True
    made: Made

    def _recipe(self, grid: TauGrid, *, of_tensors: bool = False) -> Recipe:
        theory = self.config.theory
        settings = theory.of_fiducial | {"tau": grid}
        parents = []
        if of_tensors:
            settings["fiducial_r"] = None
        elif theory.fiducial_r:
            parents.append(self.plan(TENSORS))
        # Revision 2 follows the contents of the files that theory.camb names.
        return Recipe(settings, parents, unaffected_by=[] if theory.camb_files else [2])

    @makes(THEORY)
    def theory(self) -> Recipe:
        return self._recipe(self.config.theory.tau)

    @makes(FINE_THEORY)
    def fine_theory(self) -> Recipe | Target:
        """It is the theory itself unless theory.tau is coarse."""
        grid = self.config.theory.tau
        return self._recipe(grid.refined) if grid.subdivisions > 1 else self.plan(THEORY)

    @makes(TENSORS)
    def tensors(self) -> Recipe:
        return self._recipe(self.config.theory.tau.refined, of_tensors=True)

    def targets(self) -> list[Target]:
        return [self.plan(THEORY), self.plan(FINE_THEORY), *self.made.tensors()]

    def wanted(self) -> bool:
        return bool(self.config.pairs or self.config.likelihoods)

    def _grid(self, target: Target) -> TauGrid:
        return self.config.theory.tau if target.product == THEORY else self.config.theory.tau.refined

    @property
    def _cosmology(self) -> CachedCosmology:
        return CachedCosmology(self.config.theory.amplitude, self.config.theory.camb)

    def _calls(self, target: Target) -> list[tuple[float, bool]]:
        """The fiducial has its own call, so that the estimator does not depend on the grid."""
        calls, fiducial = plan_calls(self._grid(target).values), self.config.theory.fiducial_tau
        if target.product == TENSORS:
            return [*(call for call in calls if not call[1]), (fiducial, False)]
        return [*calls, (fiducial, True)]

    def _seconds(self, target: Target) -> list[float]:
        """The fine theory follows the theory, so it finds that one's calls in the cache."""
        holds = partial(self._cosmology.holds, tensors=target.product == TENSORS)
        made = self._calls(self.plan(THEORY)) if target.product == FINE_THEORY else []
        return [
            CACHED if (tau, lensed) in made or holds(tau, lensed=lensed) else LENSED if lensed else UNLENSED
            for tau, lensed in self._calls(target)
        ]

    def cost(self, target: Target) -> Cost:
        seconds = self._seconds(target)
        return Cost(len(seconds), sum(seconds), 2e8, disk=4200 * len(self._grid(target).values))

    def build(self, stale: list[Target]) -> None:
        for target in stale:
            self._build(target, self._grid(target).values)

    def _build(self, target: Target, tau: list[float]) -> None:
        settings, cosmology, calls = self.config.theory, self._cosmology, self._calls(target)

        def call(value: float, lensed: bool) -> Tree:
            if target.product == TENSORS:
                return {"cl": cosmology.tensors(value)}
            return {"cl": cosmology.spectra(value, lensed=lensed)}

        with blame("theory"):
            pieces = [tau[start : start + REDSHIFTS] for start in range(0, len(tau), REDSHIFTS)]
            found = self.world.map(cosmology.redshifts, [*pieces, [settings.fiducial_tau]], "redshifts")
            efforts = list(map(Effort, self.world.once(lambda: self._seconds(target))))
        for index in self.pool.take(range(len(calls)), "theory", efforts):
            with blame("theory"):
                target.checkpoints.keep(index, call, *calls[index])
        if self.world.is_root:
            *results, last = (part["cl"] for part in target.checkpoints.read(range(len(calls))))
            spectra, fiducial = assemble(calls[:-1], results, np.array(tau)), dict(zip(SPECTRA, last, strict=True))
            grid = TheoryGrid(np.array(tau), np.concatenate(found[:-1]), spectra, settings.fiducial_tau, fiducial)
            for tensors in (layouts.THEORY.unpack(parent.read()) for parent in target.parents):
                grid = grid.plus(tensors.only(np.searchsorted(tensors.tau, grid.tau - 1e-9)), settings.fiducial_r)
            target.write(layouts.THEORY.pack(grid))

    def summary(self, targets: list[Target]) -> Summary:
        tau, z = (self.plan(THEORY).read([name])[name] for name in ("tau", "z_re"))
        title = f"Theory: {len(tau)} values of τ from {tau[0]:g} to {tau[-1]:g}, z_re from {z[0]:.1f} to {z[-1]:.1f}"
        return Summary({title: ""})
