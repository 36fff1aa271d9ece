"""tau-noise."""

from collections.abc import Callable, Sequence

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.prepare import check_simulation_counts
from taumpi.errors import UserError, blame
from taumpi.files.config import Noise, NoiseModel
from taumpi.files.covariances import read_covariance
from taumpi.files.maps import read_variance
from taumpi.files.products import Tree
from taumpi.files.spectra import read_noise_spectrum
from taumpi.files.trees import to_tree
from taumpi.files.units import BELIEVABLE, challenge
from taumpi.noise import models
from taumpi.noise.fit import fit_noise, large_scale_modes, reduced_chi2
from taumpi.report.tables import Table
from taumpi.sky.degrade import fill_unset
from taumpi.sky.harmonics import nside_of
from taumpi.sky.masks import regrade

BATCH = 100  # simulations in memory at once
BITS = 17  # of a simulation that are kept below its rms


def targets(run: Run) -> list[Target]:
    names = [name for name in run.map_names if run.config.maps[name].noise and run.config.needs_polarisation]
    for name in names:
        if run.plan.simulated("maps", name):
            check_simulation_counts(run, name)
    return [run.plan.noise(name) for name in names]


def _settings(run: Run, target: Target) -> Noise:
    noise = run.config.maps[target.key[0]].noise
    assert noise is not None
    return noise


def _given(run: Run, model: NoiseModel, mask: Mask) -> Matrix:
    sky = run.config.sky
    if model.covariance:
        return read_covariance(model.covariance, mask, sky.regularisation_uk.polarisation)
    if model.spectrum is None:
        return models.from_spectrum(models.white_spectrum(model.white_uk_arcmin or 0, sky.lmax), mask, run.window[1])
    covariance = models.from_spectrum(read_noise_spectrum(model.spectrum, sky.lmax), mask, run.window[1])
    if model.spectrum.check_unit:
        challenge(f"the pixel noise from {model.spectrum.path}", np.sqrt(covariance[0, 0]), BELIEVABLE["maps", "P"])
    return covariance


def _from_variance(run: Run, noise: Noise, mask: Mask) -> Matrix | None:
    if noise.variance is None:
        return None
    variance, fine = read_variance(noise.variance.path, noise.variance), 2 * nside_of(len(mask))
    for component in variance:
        fill_unset(component)
    density = np.array([regrade(component, fine) for component in models.noise_density(variance, fine)])
    covariance = models.from_variance(density, mask, run.window[1])
    if noise.variance.check_unit:
        challenge(
            f"the noise rms from {noise.variance.path}",
            np.sqrt(np.median(covariance.diagonal())),
            BELIEVABLE["maps", "P"],
        )
    return covariance


def _cleaned_simulations(run: Run, target: Target, mask: Mask) -> tuple[Callable[[int, int], Matrix], int]:
    """Return a reader of a range of simulations (simulation, pixel), cleaned as the data were, and their number."""
    (name,), templates = target.key, run.config.maps[target.key[0]].clean_with
    coefficients = run.read(run.plan.map(name))["polarisation"]["coefficients"] if templates else np.zeros(0)
    terms = [(1 + coefficients.sum(), run.read(target.parents[0], ["QU"])["QU"])]
    for template, coefficient in zip(templates, coefficients, strict=True):
        if simulated := run.plan.simulated("templates", template):
            terms.append((-coefficient, run.read(simulated, ["QU"])["QU"]))

    def read(start: int, stop: int) -> Matrix:
        total = np.sum([weight * maps[start:stop][..., mask].astype(float) for weight, maps in terms], axis=0)
        if np.isnan(total).any():
            raise UserError(
                f"maps.{name}.noise: a simulation has unset pixels inside sky.polarisation_mask. Mask them."
            )
        return total.reshape(stop - start, 2 * mask.sum())

    return read, len(terms[0][1])


def _sums(run: Run, target: Target, mask: Mask, owner: int) -> tuple[Vector, Matrix]:
    """Return the mean of x and of x xᵀ over the simulations that are not held out, on rank `owner`. Collective."""
    read, count = _cleaned_simulations(run, target, mask)
    count -= _settings(run, target).hold_out
    # Rounded to a common step, the sums are exact, and so do not depend on how the ranks share them.
    step = 2.0 ** (np.ceil(np.log2(max(np.abs(read(0, 1)).mean(), 1e-30))) - BITS)
    total, products = np.zeros(2 * mask.sum()), np.zeros((2 * mask.sum(),) * 2)
    for start in run.world.share(range(0, count, BATCH), f"summing {target.key[0]}"):
        batch = np.rint(read(start, min(start + BATCH, count)) / step) * step
        total += batch.sum(axis=0)
        products += batch.T @ batch
    run.world.sum_to(owner, total)
    run.world.sum_to(owner, products)
    return (total / count, products / count) if run.world.rank == owner else (total, np.empty((0, 0)))


def _fit(run: Run, target: Target, mask: Mask, mean: Vector, second_moment: Matrix) -> Tree:
    (name,), noise = target.key, _settings(run, target)
    with blame(f"maps.{name}.noise.base"):
        base = _given(run, noise.base, mask)
    with blame(f"maps.{name}.noise.variance"):
        extra = _from_variance(run, noise, mask)
    with blame(f"maps.{name}.noise"):
        fit = fit_noise(
            mean,
            second_moment,
            base,
            extra,
            large_scale_modes(mask, noise.lmax),
            subtract_mean=noise.subtract_mean,
            regularisation=run.config.sky.regularisation_uk.polarisation,
        )
    read, count = _cleaned_simulations(run, target, mask)
    tree, warnings = to_tree(fit) | {"fitted": count - noise.hold_out}, []
    if noise.hold_out:
        held_out = read(count - noise.hold_out, count) - fit.mean_template
        tree |= {"held_out": held_out, "held_out_chi2": reduced_chi2(fit, held_out)}
        if abs(np.log(chi2 := tree["held_out_chi2"].mean())) > 0.1:
            warnings.append(f"the noise model of {name} fits its held-out simulations badly: χ²/dof = {chi2:.2f}.")
    if absent := [t for t in run.config.maps[name].clean_with if not run.plan.simulated("templates", t)]:
        warnings.append(f"the noise of {name} leaves out that of {', '.join(absent)}, which have no noise simulations.")
    return tree | {"warnings": warnings}


def build(run: Run, stale: Sequence[Target]) -> None:
    mask, world = run.mask("polarisation_mask"), run.world
    for target in world.share([target for target in stale if target.light], "noise"):
        with blame(f"maps.{target.key[0]}.noise"):
            covariance = _given(run, _settings(run, target), mask)
        run.write(
            target, {"covariance": covariance, "mean_template": np.zeros(len(covariance)), "alpha": 1.0, "beta": 0.0}
        )
    fitted = [target for target in stale if not target.light]
    for start in range(0, len(fitted), world.size):  # each rank fits one map at a time
        group = fitted[start : start + world.size]
        sums = [_sums(run, target, mask, owner) for owner, target in enumerate(group)]
        for owner in world.share(range(len(group)), "fitting", costs=[1] * len(group)):
            run.write(group[owner], _fit(run, group[owner], mask, *sums[owner]))


def noise_table(trees: dict[str, Tree]) -> Table:
    rows = []
    for name, tree in trees.items():
        chi2 = tree.get("held_out_chi2", [])
        rows.append(
            [
                name,
                np.sqrt(tree["covariance"].diagonal().mean()),
                tree.get("fitted", "given"),
                tree["alpha"],
                tree["beta"],
                len(chi2),
                *([np.mean(chi2), np.std(chi2)] if len(chi2) else ["", ""]),
            ]
        )
    columns = {
        "map": "",
        "rms (µK)": ".3f",
        "simulations": "",
        "α": ".4g",
        "β": ".4g",
        "held out": "",
        "χ²/dof": ".3f",
        "scatter": ".3f",
    }
    return Table(columns, rows)


def report(run: Run, targets: Sequence[Target]) -> None:
    if not (run.brief and all(target.light for target in targets)):
        run.show("Noise", noise_table({target.key[0]: run.read(target) for target in targets}).text())
