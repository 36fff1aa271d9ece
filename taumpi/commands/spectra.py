"""tau-spectra."""

from collections.abc import Sequence

import numpy as np

from taumpi.arrays import Matrix, dl_factor
from taumpi.commands.context import Run
from taumpi.commands.noise_sources import weighting_covariances
from taumpi.commands.plan import Target
from taumpi.commands.prepare import FIELDS
from taumpi.commands.sources import refuse_bad_pixels
from taumpi.errors import UserError, blame
from taumpi.files.products import Tree
from taumpi.files.spectra import read_measured
from taumpi.files.trees import from_tree, to_tree
from taumpi.report.tables import Table
from taumpi.spectra.estimator import Estimator, build_estimator
from taumpi.spectra.simulation import build_simulator

ERROR_TOLERANCE = 0.3


def targets(run: Run) -> list[Target]:
    return [run.plan.spectra(pair) for pair in run.pairs]


def read_estimator(run: Run, pair: str) -> Estimator:
    return from_tree(Estimator, run.read(run.plan.estimator(pair)))


def pixels_of(run: Run, name: str) -> tuple[Matrix | None, Matrix | None]:
    """Return a map's T, and its Q then U less the mean template, on the masks, as one sky."""
    tree, config, geometry = run.read(run.plan.map(name)), run.config, run.geometry
    file = config.maps[name].file
    with blame(f"maps.{name}.file"):
        for field, needed in (("T", config.needs_temperature), ("P", config.needs_polarisation)):
            if needed and FIELDS[field] not in tree:
                raise UserError(
                    f"{file and file.path} has no {FIELDS[field]}, which spectra.estimate = "
                    f"{config.spectra.estimate} needs."
                )
            if needed:
                refuse_bad_pixels(run, file.path if file else name, field, tree[FIELDS[field]]["unset_share"])
    temperature = tree["T"][None, geometry.temperature_mask] if config.needs_temperature else None
    if not config.needs_polarisation:
        return temperature, None
    template = run.read(run.plan.noise(name), ["mean_template"])["mean_template"]
    return temperature, np.concatenate([tree[stokes][geometry.polarisation_mask] for stokes in "QU"])[None] - template


def _data(run: Run, pair: str) -> Tree:
    """Read a pair's table or pixels. This comes before the set-up, so that a mistake in them costs no time."""
    settings = run.config.pairs[pair]
    if settings.measured is None:
        return dict(zip("AB", (pixels_of(run, name) for name in settings.maps), strict=True))
    with blame(f"pairs.{pair}.measured"):
        return read_measured(settings.measured, run.config.spectra.estimate, run.config.lmax)


def _compare_with_table(run: Run, pair: str, tree: Tree, table: Tree) -> list[str]:
    spec, warnings = run.config.pairs[pair].measured, []
    assert spec is not None
    for name in run.config.spectra.estimate:
        tree[name] = table.get(name, np.full(len(tree["ell"]), np.nan))
        if np.isnan(tree[name]).all():
            continue
        size = np.nanmedian(np.abs(tree[name]) / (np.abs(tree["fiducial"][name]) + tree[f"{name}_sigma"]))
        if spec.check_unit and size and not 1e-3 < size < 1e3:
            raise UserError(
                f"pairs.{pair}.measured: in the unit taken, {name} in {spec.path} is {size:.1g} times the size "
                'expected.\nGive the right one, as in unit = "K_CMB", or set check_unit = false.'
            )
        if size > 10:
            warnings.append(
                f"{name} in {spec.path.name} is {size:.0f} times the size expected. Is it D_ℓ taken for C_ℓ?"
            )
        if f"{name}_sigma" in table:
            tree[f"{name}_sigma_table"] = table[f"{name}_sigma"]
            with np.errstate(divide="ignore"):
                ratio = tree[f"{name}_sigma"] / table[f"{name}_sigma"]
            if (far := np.abs(ratio - 1) > ERROR_TOLERANCE).any():
                warnings.append(
                    f"{pair}: the predicted {name} errors differ from the table's by more than 30% at "
                    f"ℓ = {', '.join(map(str, tree['ell'][far]))}. Check the noise and the mask."
                )
    return warnings


def _measure(run: Run, pair: str, estimator: Estimator, data: Tree) -> Tree:
    unmixing, warnings = estimator.unmixing, []
    tree: Tree = {"ell": unmixing.ell, "spectra": unmixing.spectra, "covariance": estimator.covariance}
    tree["fiducial"] = {name: run.theory.fiducial[name][unmixing.ell] for name in unmixing.spectra}
    tree |= {f"{name}_sigma": sigma for name, sigma in unmixing.split(np.sqrt(estimator.covariance.diagonal())).items()}
    if "EA" in estimator.weights:
        tree["EE_noise"] = np.array([estimator.modes.noise_spectrum(slot) for slot in ("EA", "EB")])
    if run.config.pairs[pair].measured:
        warnings += _compare_with_table(run, pair, tree, data)
    else:
        estimates = unmixing.estimate(*(estimator.weigh(which, *data[which]) for which in "AB"))
        tree |= {name: values[0] for name, values in estimates.items()}
        if run.config.needs_polarisation:
            tree["pixels"] = np.concatenate([data[which][1][0] for which in "AB"])
    if "BB" in tree and (known := np.isfinite(tree["BB"]) & (unmixing.ell <= 29)).any():
        index, residual = unmixing.index(["BB"], unmixing.ell[known]), (tree["BB"] - tree["fiducial"]["BB"])[known]
        chi2 = float(residual @ np.linalg.solve(estimator.covariance[np.ix_(index, index)], residual))
        tree |= {"BB_chi2": chi2, "BB_dof": len(index)}
    return tree | {"warnings": warnings}


def build(run: Run, stale: Sequence[Target]) -> None:
    for pair in run.world.share(list(dict.fromkeys(target.key[0] for target in stale)), "pairs"):
        data = _data(run, pair)
        if (target := run.plan.estimator(pair)) in stale:
            noise = weighting_covariances(run, pair)
            with blame(f"pairs.{pair}"):
                estimator = build_estimator(
                    run.geometry, noise, run.theory.fiducial, spectra=run.config.spectra.estimate, lmax=run.config.lmax
                )
            simulator = build_simulator(estimator.modes, estimator.unmixing, run.theory.fiducial)
            run.write(target, to_tree(estimator) | {"simulator": to_tree(simulator)})
            del estimator, simulator
        run.write(run.plan.spectra(pair), _measure(run, pair, read_estimator(run, pair), data))


def spectra_table(tree: Tree) -> Table:
    columns, values = {"ℓ": ""}, [tree["ell"]]
    for name in tree["spectra"]:
        for suffix, label in (("", name), ("_sigma", f"σ {name}"), ("_sigma_table", f"table's σ {name}")):
            if name + suffix in tree:
                columns[label] = ".4g" if name in ("TT", "TE") else ".4f"
                values.append(tree[name + suffix] * dl_factor(tree["ell"]))
        if f"{name}_sigma_table" in tree:
            columns[f"ratio {name}"] = ".2f"
            values.append(values[-2] / values[-1])
    return Table(columns, list(map(list, zip(*values, strict=True))))


def report(run: Run, targets: Sequence[Target]) -> None:
    trees = {target.key[0]: run.read(target) for target in targets if target.role == "spectra"}
    for pair, tree in trees.items():
        if not run.brief or run.config.pairs[pair].measured:
            run.show(f"{pair}: D_ℓ in µK², with errors predicted at the fiducial", spectra_table(tree).text())
