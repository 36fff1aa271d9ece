"""tau-train."""

from collections.abc import Sequence
from functools import lru_cache, partial
from importlib import import_module
from importlib.util import find_spec

import numpy as np

from taumpi.arrays import Matrix, generator
from taumpi.commands.context import Run
from taumpi.commands.estimates import DELFI_SAMPLES
from taumpi.commands.likelihoods import as_one_sky, check_data, multipoles, observed, write_likelihood
from taumpi.commands.plan import Target
from taumpi.commands.spectra import read_estimator
from taumpi.errors import UserError
from taumpi.files.config import DelfiSettings
from taumpi.files.products import Tree
from taumpi.files.trees import from_tree, to_tree
from taumpi.likelihoods.base import select
from taumpi.likelihoods.compression import Compression, momento_scores, variance_gamma_scores
from taumpi.likelihoods.delfi import Delfi, Network, Schedule, training_set
from taumpi.likelihoods.flow import Architecture
from taumpi.likelihoods.marginals import Marginals, fit_marginals, standardise
from taumpi.report.tables import Table

NO_TENSORFLOW = (
    "tau-train needs TensorFlow. Install taumpi with its `delfi` extra: pip install '.[delfi]' in its folder."
)


def targets(run: Run) -> list[Target]:
    found = run.likelihood_targets("delfi")
    if not all(target.path.exists() for target in found) and not find_spec("tensorflow"):
        raise UserError(NO_TENSORFLOW)
    return found


def _settings(run: Run, target: Target) -> DelfiSettings:
    settings = run.config.likelihoods[target.key[1]]
    assert isinstance(settings, DelfiSettings)
    return settings


def _compression(run: Run, target: Target) -> Compression:
    settings, ell, tree = _settings(run, target), multipoles(run, target), run.read(run.plan.spectra(target.key[0]))
    if settings.compression == "variance_gamma":
        noise = tree.get("EE_noise", np.zeros((2, len(tree["ell"]))))
        return variance_gamma_scores(run.theory, noise, settings.spectra, ell)
    if settings.compression == "momento":
        return momento_scores(run.theory, read_estimator(run, target.key[0]), settings.spectra, ell)
    return Compression(np.eye(len(settings.spectra) * len(ell)))


def prepare_samples(run: Run, target: Target) -> tuple[Compression, Marginals, Matrix]:
    """Return what precedes the flows, and their training set: the first realisations at each τ."""
    settings, ell, tau = _settings(run, target), multipoles(run, target), run.theory.tau
    compression, simulations = _compression(run, target), run.read(run.plan.simulations(target.key[0]))
    count = max(50, -(-(settings.samples or DELFI_SAMPLES) // len(tau)))
    inputs = select({name: simulations[name][:, :count] for name in settings.spectra}, list(settings.spectra), ell)
    statistics = compression(inputs.reshape(-1, inputs.shape[-1])).reshape(*inputs.shape[:2], -1)
    at_theory = compression(np.hstack([run.theory.spectra[name][:, ell] for name in settings.spectra]))
    marginals = (
        fit_marginals(tau, statistics, at_theory) if settings.standardise == "quantiles" else standardise(statistics)
    )
    return (
        compression,
        marginals,
        training_set(tau, statistics, marginals, generator(run.config.seed, "split", *target.key)),
    )


def build(run: Run, stale: Sequence[Target]) -> None:
    check_data(run, stale)
    samples_of = lru_cache(1)(partial(prepare_samples, run))
    tasks = run.world.once(
        lambda: [
            (target, place)
            for target in stale
            for place in range(len(_settings(run, target).networks))
            if run.checkpoint(target, place) is None
        ]
    )
    run.log(f"train: {len(tasks)} of {sum(len(_settings(run, target).networks) for target in stale)} networks to train")

    @lru_cache(1)
    def tensorflow() -> object:
        try:
            training = import_module("taumpi.likelihoods.training")
        except ImportError:
            raise UserError(NO_TENSORFLOW) from None
        run.log(f"train: on the {training.use_resources(run.world.threads, run.world.node_rank)}")
        return training

    def train(target: Target, place: int) -> Tree:
        settings, rng = _settings(run, target), generator(run.config.seed, "train", *target.key, place)
        architecture, schedule = Architecture(**dict(settings.networks[place])), Schedule(**dict(settings.training))
        return to_tree(tensorflow().train(architecture, samples_of(target)[2], schedule, rng))  # type: ignore[attr-defined]

    networks = [_settings(run, target).networks[place] for target, place in tasks]
    for target, place in run.world.share(tasks, "train", costs=[n.mades * n.layers * n.units for n in networks]):
        run.checkpointed(target, place, partial(train, target, place))
    for target in run.world.share(stale, "stacking"):
        _stack(run, target, *samples_of(target)[:2])


def _stack(run: Run, target: Target, compression: Compression, marginals: Marginals) -> None:
    settings, ell = _settings(run, target), multipoles(run, target)
    networks = [from_tree(Network, part) for part in run.parts(target, range(len(settings.networks)))]
    likelihood = Delfi(
        spectra=list(settings.spectra),
        lmin=int(ell[0]),
        lmax=int(ell[-1]),
        tau=run.theory.tau,
        compression=compression,
        marginals=marginals,
        networks=networks,
    )
    if not likelihood.stack:
        raise UserError(
            f"likelihoods.{target.key[1]}: every network diverged for {target.key[0]}. Lower training.learning_rate."
        )
    warnings = [
        f"{' '.join(target.key)}: network {place + 1} ({network.flow.architecture}) diverged, and is left out "
        "of the stack."
        for place, network in enumerate(networks)
        if network.diverged
    ]
    curves = likelihood.scan_networks(as_one_sky(observed(run, target)))[:, 0]
    labels = [
        f"{place + 1}: {network.flow.architecture}" for place, network in enumerate(networks) if not network.diverged
    ]
    write_likelihood(
        run, target, likelihood, {"warnings": warnings, "network_curves": curves, "network_labels": labels}
    )


def read_networks(run: Run, target: Target) -> list[Network]:
    trees = run.read(target, ["networks"])["networks"]
    return [from_tree(Network, trees[str(place)]) for place in range(len(trees))]


def report(run: Run, targets: Sequence[Target]) -> None:
    rows = [
        [
            *target.key,
            str(network.flow.architecture),
            len(network.history),
            "diverged" if network.diverged else network.loss,
            network.cpu_seconds,
        ]
        for target in targets
        for network in read_networks(run, target)
    ]
    columns = {"pair": "", "likelihood": "", "network": "", "epochs": "", "validation loss": ".4f", "CPU s": ".0f"}
    if not run.brief:
        run.show("DELFI", Table(columns, rows).text())
