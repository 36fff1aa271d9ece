"""The fit of one map's noise to its simulations."""

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector
from taumpi.config.noise import Noise
from taumpi.errors import UserError, blame
from taumpi.files.maps import read_variance
from taumpi.files.units import BELIEVABLE, challenge
from taumpi.noise.components import Components
from taumpi.noise.fit import NoiseFit, fit_noise, large_scale_modes, reduced_chi2
from taumpi.noise.learnt import LearntNoise, learn_noise
from taumpi.noise.models import from_variance, noise_density
from taumpi.products.layouts import LEARNT_NOISE, NOISE_FIT
from taumpi.sky.degrade import fill_unset
from taumpi.sky.harmonics import mode_count, nside_of
from taumpi.sky.masks import regrade
from taumpi.stages.shared import Templates
from taumpi.stages.shared.base import Config, Plan, Tree, World
from taumpi.stages.shared.kinds import SIMULATED
from taumpi.stages.shared.sky import on_mask

BATCH = 100  # simulations in memory at once
BITS = 17  # of a simulation that are kept below its rms


def check_counts(config: Config, plan: Plan, name: str, noise: Noise) -> None:
    assert noise.simulations
    if (count := len(plan.inputs.files(noise.simulations.path))) - noise.hold_out <= (
        modes := 2 * mode_count(noise.lmax)
    ):
        raise UserError(
            f"maps.{name}.noise.simulations: too few simulations. {noise.simulations.path} matches {count}, "
            f"hold_out takes {noise.hold_out}, and the fit needs more than its {modes} large-scale modes.\n"
            "Give more simulations, or lower hold_out or noise.lmax."
        )
    for template in config.maps[name].clean_with:
        spec = getattr(config.templates[template].noise, "simulations", None)
        if spec and len(files := plan.inputs.files(spec.path)) < count:
            raise UserError(
                f"templates.{template}.noise.simulations: too few simulations. {len(files)} files such as "
                f"{files[0]} cannot be paired with the {count} of maps.{name}."
            )


class Fitting:
    def __init__(self, name: str, noise: Noise, templates: Templates, mask: Mask) -> None:
        self.name, self.noise, self.templates, self.sky, self.mask = name, noise, templates, templates.sky, mask
        coefficients, self.unsimulated = templates.coefficients(name), {}
        self.terms = [(1 + sum(coefficients.values()), templates.plan(SIMULATED, "maps", name).read(["QU"])["QU"])]
        for template, coefficient in coefficients.items():
            if simulated := templates.plan.find(SIMULATED, "templates", template):
                self.terms.append((-coefficient, simulated.read(["QU"])["QU"]))
            else:
                self.unsimulated[template] = coefficient
        self.count = len(self.terms[0][1]) - noise.hold_out

    def _read(self, start: int, stop: int | None = None) -> Matrix:
        """Return simulations (simulation, pixel), cleaned as the data were: by default, a batch of the fitted ones."""
        rows = slice(start, stop or min(start + BATCH, self.count))
        return np.sum([w * on_mask(maps[rows], self.mask, f"maps.{self.name}") for w, maps in self.terms], axis=0)

    def sums(self, world: World, owner: int) -> tuple[Vector, Matrix]:
        """Return the mean of x and of x xᵀ over the simulations that are not held out, on rank `owner`. Collective."""
        # Rounded to a common step, the sums are exact, and so do not depend on how the ranks share them.
        step = 2.0 ** (np.ceil(np.log2(max(np.abs(self._read(0, 1)).mean(), 1e-30))) - BITS)
        total, products = np.zeros(2 * self.mask.sum()), np.zeros((2 * self.mask.sum(),) * 2)
        for start in world.share(range(0, self.count, BATCH), f"summing {self.name}"):
            batch = np.rint(self._read(start) / step) * step
            total += batch.sum(axis=0)
            products += batch.T @ batch
        world.sum_to(owner, total)
        world.sum_to(owner, products)
        return (total / self.count, products / self.count) if world.rank == owner else (total, np.empty((0, 0)))

    def _from_variance(self) -> Matrix | None:
        if (spec := self.noise.variance) is None:
            return None
        variance, fine = read_variance(spec.path, spec), 2 * nside_of(len(self.mask))
        for component in variance:
            fill_unset(component)
        density = np.array([regrade(component, fine) for component in noise_density(variance, fine)])
        covariance = from_variance(density, self.mask, self.sky.window[1])
        if spec.check_unit:
            rms = np.sqrt(np.median(covariance.diagonal()))
            challenge(f"the noise rms from {spec.path}", rms, BELIEVABLE["maps", "P"])
        return covariance

    def _fit(self, mean: Vector, moment: Matrix) -> NoiseFit:
        noise, key, white = self.noise, f"maps.{self.name}.noise", self.sky.config.sky.regularisation_uk.polarisation
        with blame(f"{key}.base"):
            base, subtract = self.sky.noise(noise.base, self.mask), noise.subtract_mean
        with blame(f"{key}.variance"):
            extra = self._from_variance()
        with blame(key):
            if np.trace(moment) - subtract * mean @ mean <= 1e-9 * np.trace(moment):
                raise UserError("the simulations are all the same, so they hold no noise to fit.")
            if noise.model == "paper":
                modes = large_scale_modes(self.mask, noise.lmax)
                return fit_noise(mean, moment, base, extra, modes, subtract_mean=subtract, regularisation=white)
            batches = map(self._read, range(0, self.count, BATCH))
            parts = Components.on(self.mask, self.sky.window[1], [base] if extra is None else [base, extra])
            return learn_noise(
                mean, moment, batches, self.count, parts, regularisation=white, lmax=noise.lmax, subtract_mean=subtract
            )

    def finish(self, mean: Vector, second_moment: Matrix) -> Tree:
        """Fit, add the templates whose noise is given, and try the model on the simulations that it has not seen."""
        fit, hold_out = self._fit(mean, second_moment), self.noise.hold_out
        held_out = self._read(self.count, self.count + hold_out) - fit.mean_template
        for template, coefficient in self.unsimulated.items():
            if (added := self.templates.covariance(template, self.mask)) is not None:
                fit.covariance[:] += coefficient**2 * added
                held_out -= coefficient * self.templates.draws(template, added, hold_out)
        tree = LEARNT_NOISE.pack(fit) if isinstance(fit, LearntNoise) else NOISE_FIT.pack(fit)
        tree["fitted"] = self.count
        if hold_out:
            tree |= {"held_out": held_out, "held_out_chi2": reduced_chi2(fit, held_out)}
            if abs(np.log(chi2 := tree["held_out_chi2"].mean())) > 0.1:
                finding = f"fits its held-out simulations badly: χ²/dof = {chi2:.2f}"
                tree["warnings"] = [f"the noise model of {self.name} {finding}."]
        return tree
