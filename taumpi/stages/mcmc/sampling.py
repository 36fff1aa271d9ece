"""The work of tau-mcmc: fit a surrogate where the posterior is, sample with it, and check it against CAMB."""

from typing import Any

import numpy as np

from taumpi.arrays import Array, Vector
from taumpi.engine.ranks import World
from taumpi.errors import UserError
from taumpi.inference.chain import Chain
from taumpi.inference.lcdm import DERIVED, OURS, PARAMETERS, CambFailure, Problem
from taumpi.inference.surrogate import Region, Surrogate, exponents
from taumpi.products.exports import write_getdist
from taumpi.products.layouts import CHAIN
from taumpi.stages.shared.base import Config, Target, Tree
from taumpi.stages.shared.sampler import Evaluate, Sampler
from taumpi.tracing import untraced

FITS, CHECKS, PILOT_STEPS = 3, 24, 250
MAX_OUTSIDE = 0.01  # of the samples, beyond the surrogate's region
MAX_FAILED = 0.1  # of the points of a fit, at which CAMB may fail
TRIES = 8  # starting points at which the posterior may be zero before the run is refused


def export_chain(target: Target, chain: Chain) -> None:
    """Write a chain beside its product, for GetDist, with the prior ranges of its cosmological parameters."""
    sampled = chain.names[: chain.sampled]
    ranges = {name: PARAMETERS[name][:2] for name in sampled if name in PARAMETERS}
    write_getdist(target.path.with_suffix(""), chain, ranges, mock=target.mock)


class Sampling:
    """All its methods are collective."""

    def __init__(self, config: Config, world: World, target: Target, problem: Problem) -> None:
        assert config.mcmc is not None
        self.settings, self.world, self.target, self.problem = config.mcmc, world, target, problem
        with untraced():  # it can only cut the chain short, and then nothing is stored
            max_steps = self.settings.max_steps
        self.sampler = Sampler("mcmc", world, target, config.seed, max_steps)
        self.dimensions, sampled = len(self.problem.cosmological), len(self.problem.sampled)
        count = self.settings.walkers or max(32, 4 * sampled)
        if count < 2 * sampled + 2:
            raise UserError(f"mcmc.walkers must be at least {2 * sampled + 2} for {sampled} parameters.")
        self.walkers = self.problem.starting_points(count, self.sampler.rng("start"))
        if self.settings.theory == "surrogate" and (names := self.problem.beyond_spectra()):
            raise UserError(
                f'{", ".join(names)} needs more than the spectra that the surrogate gives. Set mcmc.theory = "camb".'
            )
        self.start = world.once(self._possible_start)
        self._refuse_double_counting()

    def _possible_start(self) -> Vector:
        """Return a starting point at which CAMB and the likelihoods work. Without one, no walker would ever move."""
        for point in self.walkers[:TRIES]:
            if np.isfinite(self.problem.evaluate(self.problem.direct, point)[0]):
                return point
        cause = self.problem.why_impossible(self.walkers[0])
        raise UserError(f"the posterior is zero at each of {TRIES} starting points. {cause}")

    def _refuse_double_counting(self) -> None:
        if OURS in self.problem.likelihoods and self.settings.cobaya:
            problem, point = self.problem, self.start
            ours = problem.direct.likelihood[OURS].product
            if found := self.world.once(lambda: problem.double_counted(ours, problem.call_camb(point), point)):
                raise UserError(
                    f"mcmc.cobaya: {'; '.join(found)}, as {self.settings.likelihood} does. The same multipoles "
                    "would count twice.\nRemove it, or give it an lmin above ours."
                )

    def _with(self, model: Any) -> Evaluate:
        return lambda points: [self.problem.evaluate(model, point) for point in points]

    def _chain(self, steps: Array) -> Chain:
        count = len(self.problem.sampled)
        names = [*self.problem.sampled, *DERIVED, "As", "clamp"]
        values = np.delete(steps, count, axis=-1)
        keep = (np.arange(len(names)) < count) | (np.ptp(values[-1], axis=0) > 1e-9 * np.abs(values[-1, 0]))
        return Chain(np.array(names)[keep].tolist(), count, values[..., keep], steps[..., count])

    def _sample(self, model: Any, label: str, steps: int) -> Chain:
        options = {"steps": steps, "samples": self.settings.effective_samples}
        return self.sampler.converge(self._with(model), self._chain, label, self.walkers, **options)[0]

    def _fit(self, attempt: int, region: Region) -> Surrogate:
        rough, count = attempt == 0, (attempt + 1) * len(exponents(self.dimensions, rough=False))
        points = region.star() if rough else region.design(count, self.sampler.rng("design", attempt))
        low, high = np.array([PARAMETERS[name][:2] for name in self.problem.cosmological]).T
        points = np.where(points < low, 2 * low - points, np.minimum(points, high))
        results = self.sampler.call("CAMB", f"fit {attempt}", self._theory, points)
        failures = [result["failure"] for result in results if "failure" in result]
        if len(failures) > (0 if rough else MAX_FAILED * len(points)):
            raise UserError(f"the surrogate lacks {len(failures)} of its {len(points)} points. {failures[0]}")
        if failures:
            self.world.console.warn(f"the surrogate leaves out {len(failures)} of {len(points)} points. {failures[0]}")
        kept = [place for place, result in enumerate(results) if "theory" in result]
        return Surrogate.fit(region, points[kept], [results[place]["theory"] for place in kept], rough=rough)

    def _theory(self, point: Vector) -> Tree:
        try:
            return {"theory": self.problem.call_camb(point)}
        except CambFailure as error:
            return {"failure": str(error)}

    def _chi2_errors(self, attempt: int, chain: Chain) -> Vector:
        """Return the surrogate's χ² minus CAMB's at samples of the chain."""
        samples, claimed = chain.samples()[:, : chain.sampled], chain.thinned(chain.log_posterior)
        chosen = self.sampler.rng("check", attempt).choice(len(samples), min(CHECKS, len(samples)), replace=False)
        evaluate, model = self.problem.evaluate, self.problem.direct
        direct = self.sampler.call(
            "CAMB", f"check {attempt}", lambda point: {"row": evaluate(model, point)}, samples[chosen]
        )
        return 2 * (np.array([result["row"][0] for result in direct]) - claimed[chosen])

    def _with_surrogate(self) -> Tree:
        start, width = np.array([PARAMETERS[name][2:] for name in self.problem.cosmological]).T
        region, fault = Region(start, np.diag(width)), ""
        for attempt in range(FITS + 1):  # the first is rough, and only finds the posterior
            model = self.problem.stand_in(self._fit(attempt, region))
            pilot = self.sampler.segment(self._with(model), f"pilot {attempt}", self.walkers, PILOT_STEPS)
            self.walkers, samples = self.sampler.restart(pilot, len(self.problem.sampled), attempt)
            if attempt and region.share_outside(samples[:, : self.dimensions]) <= MAX_OUTSIDE:
                chain = self._sample(model, f"chain {attempt}", 100)
                samples = chain.samples()
                if region.share_outside(samples[:, : self.dimensions]) <= MAX_OUTSIDE:
                    errors = self._chi2_errors(attempt, chain)
                    if (rms := float(np.sqrt(np.mean(errors**2)))) <= self.settings.surrogate_tolerance:
                        return {"chain": chain, "chi2_error": errors, "chi2_rms": rms, "camb_calls": self.sampler.calls}
                    fault = f"its rms error in χ² is {rms:.2g}, above mcmc.surrogate_tolerance"
            if attempt:
                outside = region.share_outside(samples[:, : self.dimensions])
                if outside > MAX_OUTSIDE:
                    fault = f"{outside:.0%} of the samples left the region where it holds"
                self.world.console.log(f"mcmc: the surrogate is rejected, as {fault}")
            region = Region.of(samples[:, : self.dimensions])
        raise UserError(f'no surrogate was good enough after {FITS} fits: {fault}. Set mcmc.theory = "camb".')

    def finish(self) -> None:
        direct = self.settings.theory == "camb"
        tree = {"chain": self._sample(self.problem.direct, "chain", 5)} if direct else self._with_surrogate()
        chain = tree.pop("chain")
        if self.world.is_root:
            export_chain(self.target, chain)
            self.target.write(CHAIN.pack(chain) | tree)
