"""tau-noise."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from taumpi.arrays import Mask, Matrix, Vector
from taumpi.commands import noise_sources as sources
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.prepare import check_simulation_counts
from taumpi.commands.sources import refuse_bad_pixels
from taumpi.errors import UserError, blame
from taumpi.files.config import Noise
from taumpi.files.products import Tree
from taumpi.files.trees import to_tree
from taumpi.noise.components import Components
from taumpi.noise.fit import NoiseFit, fit_noise, large_scale_modes, reduced_chi2
from taumpi.noise.learnt import learn_noise
from taumpi.noise.measured import measure_noise
from taumpi.report.tables import Table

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


def _write(run: Run, target: Target, mask: Mask, tree: Tree) -> None:
    unfitted = {"mean_template": np.zeros(len(tree["covariance"])), "alpha": 1.0, "beta": 0.0}
    templates = sources.uncertain_templates(run, target.key[0], mask)
    run.write(target, unfitted | tree | {"marginalised": templates if len(templates) else None})


def _undescribed_templates(run: Run, name: str) -> list[str]:
    noises = {t: run.config.templates[t].noise for t in run.config.maps[name].clean_with}
    absent = ", ".join(t for t, noise in noises.items() if not (noise and (noise.is_given or noise.simulations)))
    return [f"the noise of {name} leaves out that of {absent}, which have no `noise`."] if absent else []


def _given(run: Run, target: Target, mask: Mask) -> Tree:
    """A raw channel's noise is cleaned as its map is: (1 + Σα)² N + Σ α² N_template."""
    (name,), noise = target.key, _settings(run, target)
    with blame(f"maps.{name}.noise"):
        covariance = sources.given(run, noise, mask)
    if not noise.raw:
        return {"covariance": covariance}
    coefficients = sources.coefficients_of(run, name)
    covariance *= (1 + sum(coefficients.values())) ** 2
    for template, coefficient in coefficients.items():
        if (added := sources.template_covariance(run, template, mask)) is not None:
            covariance += coefficient**2 * added
    return {"covariance": covariance, "warnings": _undescribed_templates(run, name)}


def _measure_pair(run: Run, mask: Mask, *names: str) -> dict[str, Tree]:
    pixels = []
    for name in names:
        tree = run.read(run.plan.map(name))
        with blame(f"maps.{name}.file"):
            if "polarisation" not in tree:
                raise UserError("it has no polarisation, which noise.from_maps needs.")
            refuse_bad_pixels(run, "it", "P", tree["polarisation"]["unset_share"])
        pixels.append(np.concatenate([tree[stokes][mask] for stokes in "QU"]))
    ignored = np.concatenate([sources.uncertain_templates(run, name, mask) for name in names])
    with blame(f"noise.from_maps of {' and '.join(names)}"):
        measured = measure_noise(pixels[0], pixels[1], mask, run.window[1], ignored)
    return {
        name: to_tree(noise) | {"partner": other}
        for name, other, noise in zip(names, names[::-1], measured, strict=True)
    }


def _cleaned_simulations(run: Run, target: Target, mask: Mask) -> tuple[Callable[[int, int], Matrix], int]:
    """Return a reader of a range of simulations (simulation, pixel), cleaned as the data were, and their number."""
    (name,), coefficients = target.key, sources.coefficients_of(run, target.key[0])
    terms = [(1 + sum(coefficients.values()), run.read(target.parents[0], ["QU"])["QU"])]
    for template, coefficient in coefficients.items():
        if simulated := run.plan.simulated("templates", template):
            terms.append((-coefficient, run.read(simulated, ["QU"])["QU"]))

    def read(start: int, stop: int) -> Matrix:
        return np.sum([w * sources.on_mask(maps[start:stop], mask, f"maps.{name}") for w, maps in terms], axis=0)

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


def _fit(run: Run, target: Target, mask: Mask, mean: Vector, second_moment: Matrix) -> NoiseFit:
    (name,), noise = target.key, _settings(run, target)
    with blame(f"maps.{name}.noise.base"):
        base = sources.given(run, noise.base, mask)
    with blame(f"maps.{name}.noise.variance"):
        extra = sources.from_variance(run, noise, mask)
    white, subtract = run.config.sky.regularisation_uk.polarisation, noise.subtract_mean
    read, count = _cleaned_simulations(run, target, mask)
    count -= noise.hold_out
    with blame(f"maps.{name}.noise"):
        if np.trace(second_moment) - subtract * mean @ mean <= 1e-9 * np.trace(second_moment):
            raise UserError("the simulations are all the same, so they hold no noise to fit.")
        if noise.model == "paper":
            modes = large_scale_modes(mask, noise.lmax)
            return fit_noise(mean, second_moment, base, extra, modes, subtract_mean=subtract, regularisation=white)
        return learn_noise(
            mean,
            second_moment,
            (read(start, min(start + BATCH, count)) for start in range(0, count, BATCH)),
            count,
            Components.on(mask, run.window[1], [base] if extra is None else [base, extra]),
            regularisation=white,
            lmax=noise.lmax,
            subtract_mean=subtract,
        )


def _with_held_out(run: Run, target: Target, mask: Mask, fit: NoiseFit) -> Tree:
    """Complete a fit with the templates whose noise is given, and try it on the simulations that it has not seen."""
    (name,), hold_out = target.key, _settings(run, target).hold_out
    read, count = _cleaned_simulations(run, target, mask)
    held_out, warnings = read(count - hold_out, count) - fit.mean_template, _undescribed_templates(run, name)
    for template, coefficient in sources.coefficients_of(run, name).items():
        if not run.plan.simulated("templates", template) and (
            (added := sources.template_covariance(run, template, mask)) is not None
        ):
            fit.covariance[:] += coefficient**2 * added
            held_out -= coefficient * sources.draws_of(run, template, added, hold_out)
    tree = to_tree(fit) | {"fitted": count - hold_out}
    if hold_out:
        tree |= {"held_out": held_out, "held_out_chi2": reduced_chi2(fit, held_out)}
        if abs(np.log(chi2 := tree["held_out_chi2"].mean())) > 0.1:
            warnings.append(f"the noise model of {name} fits its held-out simulations badly: χ²/dof = {chi2:.2f}.")
    return tree | {"warnings": warnings}


def build(run: Run, stale: Sequence[Target]) -> None:
    mask, world = run.mask("polarisation_mask"), run.world
    fitted = [target for target in stale if _settings(run, target).simulations]
    measured = lru_cache(1)(partial(_measure_pair, run, mask))
    for target in world.share([target for target in stale if target not in fitted], "noise"):
        (name,) = target.key
        if _settings(run, target).from_maps:
            _write(run, target, mask, measured(*sorted([name, run.config.partner(name) or name]))[name])
        else:
            _write(run, target, mask, _given(run, target, mask))
    for start in range(0, len(fitted), world.size):  # each rank fits one map at a time
        group = fitted[start : start + world.size]
        sums = [_sums(run, target, mask, owner) for owner, target in enumerate(group)]
        for owner in world.share(range(len(group)), "fitting", costs=[1] * len(group)):
            fit = _fit(run, group[owner], mask, *sums[owner])
            _write(run, group[owner], mask, _with_held_out(run, group[owner], mask, fit))


def noise_table(trees: dict[str, Tree]) -> Table:
    rows = []
    for name, tree in trees.items():
        chi2 = tree.get("held_out_chi2", [])
        rows.append(
            [
                name,
                np.sqrt(tree["covariance"].diagonal().mean()),
                tree.get("fitted", "from maps" if "partner" in tree else "given"),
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
