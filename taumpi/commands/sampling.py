"""The work of tau-mcmc: fit a surrogate where the posterior is, sample with it, and check it against CAMB.

Every rank runs the same sampler with the same random numbers, and they share the evaluations.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from taumpi.arrays import Array, Matrix, Vector, generator
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.errors import UserError
from taumpi.files.config import AmplitudePrior
from taumpi.files.getdist import write_getdist
from taumpi.files.likelihoods import read_likelihood
from taumpi.files.products import Tree
from taumpi.files.trees import to_tree
from taumpi.inference.chain import Chain, advance
from taumpi.inference.lcdm import DERIVED, HIGH_ELL, OURS, PARAMETERS, Problem
from taumpi.inference.surrogate import Region, Surrogate, exponents
from taumpi.parallel import consecutive

FITS, CHECKS, PILOT_STEPS = 3, 24, 250
MAX_OUTSIDE = 0.01  # of the samples, beyond the surrogate's region


def _problem(run: Run) -> Problem:
    settings, ours = run.config.mcmc, run.plan.chain_likelihood()
    assert settings is not None
    likelihoods = dict(settings.cobaya)
    packages = settings.packages_path or os.environ.get("COBAYA_PACKAGES_PATH")
    if likelihoods and not (packages and Path(packages).is_dir()):
        raise UserError(
            "mcmc.cobaya needs Cobaya's data, and "
            f"{f'{packages} is not a folder' if packages else 'no folder is named'}.\n"
            "Set COBAYA_PACKAGES_PATH or mcmc.packages_path. To fetch them: cobaya-install "
            f"{' '.join(likelihoods)} -p DIR"
        )
    if ours:
        likelihoods[OURS] = {"file": str(ours.path if isinstance(ours, Target) else ours)}
    if not likelihoods:
        raise UserError("[mcmc] names no likelihood. Give mcmc.likelihood, mcmc.cobaya, or both.")
    problem = Problem(likelihoods, packages and str(packages), run.config.theory.camb)
    if max(problem.spectra.values()) < HIGH_ELL:
        prior = settings.amplitude_prior or AmplitudePrior()
        run.log(f"mcmc: no high-ℓ data, so τ and A_s vary under the prior 10⁹ A_s e^(−2τ) = {prior.mean} ± {prior.std}")
        return replace(problem, amplitude_prior=(prior.mean, prior.std))
    if settings.amplitude_prior:
        raise UserError("mcmc.amplitude_prior stands in for high-ℓ data, and mcmc.cobaya has some. Remove one of them.")
    if ours and "A_planck" in problem.sampled:
        return replace(problem, likelihoods=likelihoods | {OURS: likelihoods[OURS] | {"calibration_param": "A_planck"}})
    return problem


class Sampling:
    """All its methods are collective."""

    def __init__(self, run: Run, target: Target) -> None:
        assert run.config.mcmc is not None
        self.run, self.target, self.settings, self.world = run, target, run.config.mcmc, run.world
        self.problem, self.camb_calls = _problem(run), 0
        self.dimensions, sampled = len(self.problem.cosmological), len(self.problem.sampled)
        count = self.settings.walkers or max(32, 4 * sampled)
        if count < 2 * sampled + 2:
            raise UserError(f"mcmc.walkers must be at least {2 * sampled + 2} for {sampled} parameters.")
        self.walkers = self.problem.starting_points(count, self._rng("start"))
        if self.settings.theory == "surrogate" and (names := self.problem.beyond_spectra()):
            raise UserError(
                f'{", ".join(names)} needs more than the spectra that the surrogate gives. Set mcmc.theory = "camb".'
            )
        self._refuse_double_counting()

    def _rng(self, *labels: object) -> np.random.Generator:
        return generator(self.run.config.seed, "mcmc", *labels)

    def _refuse_double_counting(self) -> None:
        if OURS in self.problem.likelihoods and self.settings.cobaya:
            point, ours = self.walkers.mean(axis=0), read_likelihood(self.problem.likelihoods[OURS]["file"])
            if found := self.world.once(
                lambda: self.problem.double_counted(ours, self.problem.call_camb(point), point)
            ):
                raise UserError(
                    f"mcmc.cobaya: {'; '.join(found)}, as {self.settings.likelihood} does. The same multipoles "
                    "would count twice.\nRemove it, or give it an lmin above ours."
                )

    def _remembered(self, part: str, compute: Callable[[], Tree]) -> Tree:
        """Return a checkpoint of work that all the ranks do together."""
        tree = self.world.once(lambda: self.run.checkpoint(self.target, part))
        if tree is None:
            tree = compute()
            if self.world.is_root:
                self.run.checkpointed(self.target, part, lambda: tree)
        return tree

    def _shared(self, label: str, function: Callable[[Vector], Tree], points: Matrix) -> list[Tree]:
        """Make one call to CAMB at each point."""
        self.camb_calls += len(points)
        return self.world.map(
            lambda i: self.run.checkpointed(self.target, f"{label}-{i}", partial(function, points[i])),
            range(len(points)),
            f"CAMB, {label}",
        )

    def _segment(self, model: Any, label: str, walkers: Matrix, steps: int) -> Array:
        def evaluate(points: Matrix) -> Matrix:
            mine = [
                self.problem.evaluate(model, points[i])
                for i in consecutive(len(points), self.world.size)[self.world.rank]
            ]
            return np.array([row for rows in self.world.gather(mine) for row in rows])

        return self._remembered(label, lambda: {"steps": advance(evaluate, walkers, steps, self._rng(label))})["steps"]

    def _chain(self, segments: Sequence[Array]) -> Chain:
        steps, count = np.concatenate(segments), len(self.problem.sampled)
        names = [*self.problem.sampled, *DERIVED, "As", "clamp"]
        values = np.delete(steps, count, axis=-1)
        keep = [
            place < count or np.ptp(values[-1, :, place]) > 1e-9 * abs(values[-1, 0, place])
            for place in range(len(names))
        ]
        return Chain(
            [name for name, kept in zip(names, keep, strict=True) if kept], count, values[..., keep], steps[..., count]
        )

    def _sample(self, model: Any, label: str, steps: int) -> Chain:
        """Run until the chain has converged."""
        segments: list[Array] = []
        resumed = self.world.once(lambda: self.run.checkpoint(self.target, f"{label}-0") is not None)
        self.run.log(f"mcmc: {'resuming the chain' if resumed else 'sampling'}")
        while True:
            walkers = segments[-1][-1, :, : len(self.problem.sampled)] if segments else self.walkers
            segments.append(self._segment(model, f"{label}-{len(segments)}", walkers, steps))
            chain = self._chain(segments)
            state = (
                f"{len(chain.values)} steps, autocorrelation time {chain.autocorrelation_time:.0f}, "
                f"{chain.effective_samples:.0f} of {self.settings.effective_samples} effective samples"
            )
            if chain.has_converged(self.settings.effective_samples):
                return chain
            if len(chain.values) >= self.settings.max_steps:
                raise UserError(
                    f"the chain has not converged: {state}.\nRaise mcmc.max_steps and run again; it continues "
                    "from here."
                )
            if len(segments) % 5 == 0:
                self.run.log(f"mcmc: {state}")

    def _fit(self, attempt: int, region: Region) -> Surrogate:
        rough, count = attempt == 0, (attempt + 1) * len(exponents(self.dimensions, rough=False))
        points = region.star() if rough else region.design(count, self._rng("design", attempt))
        low, high = np.array([PARAMETERS[name][:2] for name in self.problem.cosmological]).T
        points = np.where(points < low, 2 * low - points, np.minimum(points, high))
        nuisance = np.tile(self.walkers[:, self.dimensions :].mean(axis=0), (len(points), 1))
        results = self._shared(
            f"fit {attempt}", lambda point: {"theory": self.problem.call_camb(point)}, np.hstack([points, nuisance])
        )
        return Surrogate.fit(region, points, [result["theory"] for result in results], rough=rough)

    def _chi2_errors(self, attempt: int, chain: Chain) -> Vector:
        """Return the surrogate's χ² minus CAMB's at samples of the chain."""
        samples, claimed = chain.samples()[:, : chain.sampled], chain.thinned(chain.log_posterior)
        chosen = self._rng("check", attempt).choice(len(samples), min(CHECKS, len(samples)), replace=False)
        direct = self._shared(
            f"check {attempt}",
            lambda point: {"row": self.problem.evaluate(self.problem.direct, point)},
            samples[chosen],
        )
        return 2 * (np.array([result["row"][0] for result in direct]) - claimed[chosen])

    def _with_surrogate(self) -> Tree:
        start, width = np.array([PARAMETERS[name][2:] for name in self.problem.cosmological]).T
        region, fault = Region(start, np.diag(width)), ""
        for attempt in range(FITS + 1):  # the first is rough, and only finds the posterior
            model = self.problem.stand_in(self._fit(attempt, region))
            pilot = self._segment(model, f"pilot {attempt}", self.walkers, PILOT_STEPS)
            # A walker stuck far down a tail restarts from where a better one has been.
            best = pilot[PILOT_STEPS // 2 :].reshape(-1, pilot.shape[-1])
            best = best[
                best[:, len(self.problem.sampled)]
                > best[:, len(self.problem.sampled)].max() - 10 - len(self.problem.sampled)
            ]
            best = np.unique(best, axis=0)[:, : len(self.problem.sampled)]
            if len(best) < len(self.walkers):
                raise UserError(
                    "the sampler cannot move. Check that the likelihoods agree with ΛCDM and with one another."
                )
            self.walkers, samples = self._rng("restart", attempt).choice(best, len(self.walkers), replace=False), best
            if attempt and region.share_outside(samples[:, : self.dimensions]) <= MAX_OUTSIDE:
                chain = self._sample(model, f"chain {attempt}", 100)
                samples = chain.samples()
                if region.share_outside(samples[:, : self.dimensions]) <= MAX_OUTSIDE:
                    errors = self._chi2_errors(attempt, chain)
                    if (rms := float(np.sqrt(np.mean(errors**2)))) <= self.settings.surrogate_tolerance:
                        return {"chain": chain, "chi2_error": errors, "chi2_rms": rms, "camb_calls": self.camb_calls}
                    fault = f"its rms error in χ² is {rms:.2g}, above mcmc.surrogate_tolerance"
            if attempt:
                outside = region.share_outside(samples[:, : self.dimensions])
                fault = (
                    f"{outside:.0%} of the samples left the region where it holds" if outside > MAX_OUTSIDE else fault
                )
                self.run.log(f"mcmc: the surrogate is rejected, as {fault}")
            region = Region.of(samples[:, : self.dimensions])
        raise UserError(f'no surrogate was good enough after {FITS} fits: {fault}. Set mcmc.theory = "camb".')

    def finish(self) -> None:
        direct = self.settings.theory == "camb"
        tree = {"chain": self._sample(self.problem.direct, "chain", 5)} if direct else self._with_surrogate()
        chain = tree.pop("chain")
        if self.world.is_root:
            ranges = {name: PARAMETERS[name][:2] for name in self.problem.cosmological}
            write_getdist(self.target.path.with_suffix(""), chain, ranges, mock=self.run.plan.mock)
            self.run.write(self.target, to_tree(chain) | tree)
