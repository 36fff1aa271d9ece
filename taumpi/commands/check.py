"""tau-check."""

import json
import textwrap
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from taumpi.arrays import Spectra, Vector, generator
from taumpi.commands import noise_sources
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.sources import MOSTLY
from taumpi.commands.spectra import pixels_of
from taumpi.commands.trust import checks_in, failures_of
from taumpi.errors import UserError, blame
from taumpi.files.likelihoods import export_table, failure_stamp, likelihood_from, stamped_failures
from taumpi.files.masks import read_weights
from taumpi.files.products import Tree, read_stamp, restamp
from taumpi.files.trees import from_tree, to_tree
from taumpi.inference.checks.noise_modes import MapNoise
from taumpi.inference.checks.reference import Reference
from taumpi.inference.checks.setups import SharedTemplate
from taumpi.inference.checks.suite import PairOfMaps, run_checks
from taumpi.inference.checks.verdicts import Check
from taumpi.likelihoods.simlow import SimLow
from taumpi.report.tables import Table
from taumpi.sky.cleaning import noise_bias
from taumpi.spectra.estimator import Estimator, build_estimator
from taumpi.spectra.simulation import Simulator, build_simulator
from taumpi.spectra.theory import SPECTRA

SMALLEST_PTE = 1e-9  # that is shown; beyond it the tails are guesses


def targets(run: Run) -> list[Target]:
    """The checks fit τ, which takes a grid."""
    return [run.plan.checks(pair) for pair in run.pairs if len(run.config.theory.tau.values) > 2]


def _has_maps(run: Run, pair: str) -> bool:
    return bool(run.plan.maps(pair)) and run.config.needs_polarisation


def _spectra(run: Run, pair: str) -> tuple[Estimator, Simulator, Spectra]:
    """Maps are checked in EE and BB, whichever spectra the analysis itself estimates."""
    config, tree, spectra = run.config, run.read(run.plan.estimator(pair)), run.read(run.plan.spectra(pair))
    estimator, simulator = from_tree(Estimator, tree), from_tree(Simulator, tree["simulator"])
    data = {name: spectra[name] for name in spectra["spectra"]}
    for needed in ({"EE", "BB"}, {"EE"}) if _has_maps(run, pair) else ():
        if needed <= set(data):
            break
        with suppress(UserError):  # a small sky may not tell E from B
            wanted = [name for name in SPECTRA if name in {*needed, *data}]
            noise, fiducial = noise_sources.weighting_covariances(run, pair), run.fine_theory.fiducial
            estimator = build_estimator(run.geometry, noise, fiducial, spectra=wanted, lmax=config.lmax)
            simulator = build_simulator(estimator.modes, estimator.unmixing, fiducial)
            modes = (
                estimator.weigh(w, *pixels_of(run, name)) for w, name in zip("AB", config.pairs[pair].maps, strict=True)
            )
            data = {name: values[0] for name, values in estimator.unmixing.estimate(*modes).items()}
    return estimator, simulator, data


def _shared_templates(run: Run, pair: str) -> list[SharedTemplate]:
    first, second = (noise_sources.coefficients_of(run, name) for name in run.config.pairs[pair].maps)
    mask, shared = run.geometry.polarisation_mask, []
    for a, b in run.plan.shared_templates(pair):
        if weight := first[a] * second[b]:
            pixels = run.read(run.plan.degraded("templates", a))["P"]["maps"][:, mask].ravel()
            samples = (noise_sources.template_samples(run, name, mask) for name in (a, b))
            shared.append(SharedTemplate(a, weight, pixels, next((s for s in samples if s is not None), None)))
    return shared


def _cleaning_bias(run: Run, noise: MapNoise) -> Vector | None:
    settings, tree = run.config.maps[noise.name], run.read(run.plan.map(noise.name))["polarisation"]
    free = [template for template, error in zip(settings.clean_with, tree["errors"], strict=True) if error]
    if settings.is_weighted or not free:
        return None
    templates = np.array([run.read(run.plan.degraded("templates", template))["P"]["maps"] for template in free])
    mask, variance = run.mask("cleaning_mask") & (tree["unset_share"] <= MOSTLY), noise.covariance.diagonal().mean()
    residual = noise_bias(tree["uncleaned"], templates, mask, tree["coefficients"], variance)
    return residual[:, run.geometry.polarisation_mask].ravel()


def _maps(run: Run, pair: str) -> PairOfMaps:
    names, maps = run.config.pairs[pair].maps, []
    for name, pixels in zip(names, np.split(run.read(run.plan.spectra(pair), ["pixels"])["pixels"], 2), strict=True):
        tree, none = run.read(run.plan.noise(name)), np.empty((0, len(pixels)))
        maps.append(
            MapNoise(
                name,
                pixels,
                tree["covariance"],
                tree["mean_template"],
                tree.get("marginalised", none),
                tree.get("held_out", none),
                fitted=tree.get("fitted", 0),
                from_maps="partner" in tree,
                whole_mean="spectra" in tree and bool(tree["mean_template"].any()),
            )
        )
    prepared, weights = [run.config.maps[name].prepared for name in names], None
    if (spec := run.config.sky.processing_mask) and not all(prepared):
        with blame("sky.processing_mask"):
            weights = [read_weights(spec, 4 * run.config.sky.nside, "galactic", polarised=p) for p in (False, True)]
    return PairOfMaps(
        maps, prepared, _shared_templates(run, pair), weights, [_cleaning_bias(run, noise) for noise in maps]
    )


def _stamp_likelihoods(run: Run, pair: str, checks: Sequence[Check]) -> None:
    """A likelihood's file carries its failures, so one that was made before the checks may need them added."""
    for name in run.config.likelihoods_of(pair):
        target = run.plan.likelihood(pair, name)
        if not run.problem(target, thorough=False):
            failures = failures_of(run, name, checks)
            if failures != stamped_failures(read_stamp(target.path)) and not run.problem(target):
                restamp(target.path, failure_stamp(failures))
                if isinstance(likelihood := likelihood_from(run.read(target)), SimLow):
                    export_table(likelihood, target.path.with_suffix(".cobaya"), mock=run.plan.mock, failed=failures)


def _check(run: Run, pair: str) -> Tree:
    estimator, simulator, data = _spectra(run, pair)
    maps = _maps(run, pair) if _has_maps(run, pair) and "EE" in data else None
    scopes, checks, spectra = run.config.scopes_of_checks(pair), [], []
    for lmin, lmax, kinds in scopes:
        reference = Reference(
            estimator, simulator, run.fine_theory, data, lmin, lmax, generator(run.config.seed, "check", pair, lmin)
        )
        found, spectrum = run_checks(reference, maps, kinds)
        label = f"From ℓ = {lmin}: " * (len(scopes) > 1)
        checks += [replace(check, message=label + check.message) for check in found]
        spectra.append(spectrum)
    return {"checks": to_tree(checks), "difference_spectrum": to_tree(spectra[0])}


def build(run: Run, stale: Sequence[Target]) -> None:
    for target in run.world.share(stale, "check"):
        (pair,) = target.key
        with blame(f"pairs.{pair}"):
            tree = _check(run, pair)
        _stamp_likelihoods(run, pair, checks_in(tree))  # first, so that a kill cannot leave them unstamped for good
        run.write(target, tree)


def check_table(trees: dict[str, Tree], *, messages: bool = True) -> Table:
    rows = [
        [
            pair,
            check.name,
            "FAILED" if check.failed else check.verdict.replace("_", " "),
            "" if check.pte is None else check.pte if check.pte > SMALLEST_PTE else f"< {SMALLEST_PTE:g}",
            check.message,
        ]
        for pair, tree in trees.items()
        for check in checks_in(tree)
    ]
    columns = {"pair": "", "check": "", "verdict": "", "PTE": ".2g"} | ({"finding": ""} if messages else {})
    return Table(columns, [row[: len(columns)] for row in rows])


def report(run: Run, targets: Sequence[Target]) -> None:
    trees = {target.key[0]: run.read(target) for target in targets}
    checks = [(pair, check) for pair, tree in trees.items() for check in checks_in(tree)]
    run.distrusted.update(pair for pair, check in checks if check.failed)
    if run.json:
        label = {"mock": True} if run.plan.mock else {}
        rows = [
            {"pair": pair, "check": c.name, "verdict": c.verdict, "pte": c.pte, "message": c.message, **label}
            for pair, c in checks
        ]
        print(json.dumps(rows, indent=1))
    heading, *lines = check_table(trees, messages=False).text().splitlines()
    shown = [
        line + "\n" + textwrap.fill(check.message, 116, initial_indent="    ", subsequent_indent="    ")
        if check.failed or not run.brief
        else line
        for line, (_, check) in zip(lines, checks, strict=True)
        if check.verdict != "not_applicable"
    ]
    skipped = ", ".join(dict.fromkeys(check.name for _, check in checks if check.verdict == "not_applicable"))
    run.show("Checks", "\n".join([heading, *shown, *textwrap.wrap(f"Not applicable: {skipped}." * bool(skipped), 116)]))
