"""Train DELFI's flows on the simulations."""

import math
from functools import cached_property, lru_cache
from importlib.util import find_spec
from typing import Any, ClassVar

import numpy as np

from taumpi.arrays import Array, Mask, Matrix, generator
from taumpi.dataset.sizes import FLOPS
from taumpi.engine.allocation import gpus_given, may_have_gpu
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.targets import Target
from taumpi.errors import UserError
from taumpi.likelihoods import backpropagation, training
from taumpi.likelihoods.base import gaps_in, select
from taumpi.likelihoods.compression import Compression, momento_scores, variance_gamma_scores
from taumpi.likelihoods.delfi import Delfi, Network, Schedule, training_set, validation_samples
from taumpi.likelihoods.flow import Architecture
from taumpi.likelihoods.marginals import Marginals, fit_marginals, standardise
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import SIMULATIONS, SPECTRA
from taumpi.products.layouts import COMPRESSION, DELFI, MARGINALS, NETWORK
from taumpi.report import captions, diagnostics
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.spectra.sharing import Sharing
from taumpi.stages.train.settings import DelfiSettings, NetworkSettings
from taumpi.workflow.likelihood_stage import LikelihoodStage
from taumpi.workflow.stage import Available

DEFAULT_SAMPLES = 200_000  # over the whole τ grid
FEWEST_PER_TAU = 50
COLUMNS = {"pair": "", "likelihood": "", "network": "", "epochs": "", "validation loss": ".4f", "CPU s": ".0f"}


def _stored_networks(target: Target) -> list[Network]:
    return NETWORK.unpack_list(target.read(["networks"])["networks"])


class TrainDelfi(LikelihoodStage):
    """Trains each network of each stack on one rank, and then stacks them."""

    doing = "Training the DELFI likelihood"
    method = "delfi"
    Settings = DelfiSettings
    layouts: ClassVar = {"delfi": DELFI}

    def _samples_per_tau(self, target: Target) -> int:
        wanted = math.ceil((self.settings(target).samples or DEFAULT_SAMPLES) / self.sizes.taus)
        return min(max(FEWEST_PER_TAU, wanted), self.config.simulations.realisations)

    def _sample_count(self, target: Target) -> int:
        return self._samples_per_tau(target) * self.sizes.taus

    def _spectrum_values(self, target: Target) -> int:
        return len(self.asked_multipoles(target)) * len(self.settings(target).spectra)

    def _flow_dimensions(self, target: Target) -> int:
        return self._spectrum_values(target) if self.settings(target).compression == "none" else 3

    def _seconds_per_sample(self, target: Target, network: NetworkSettings) -> float:
        """Estimate the time that training spends on one sample, once."""
        weights_per_made = network.units * (network.units * network.layers + 3 * self._flow_dimensions(target))
        return network.mades * (4.5e-7 + 4 * weights_per_made / FLOPS)

    def _seconds_to_train(self, target: Target, network: NetworkSettings) -> float:
        samples = self._sample_count(target)
        epochs_to_converge = 3.5 + (1e5 + 7e3 * self._flow_dimensions(target)) / samples
        epochs = min(self.settings(target).training.epochs, epochs_to_converge)
        return epochs * samples * self._seconds_per_sample(target, network)

    def seconds_to_scan(self, target: Target) -> float:
        per_sample = sum(self._seconds_per_sample(target, network) for network in self.settings(target).networks)
        return 0.05 + 240 * self.sizes.taus * per_sample

    def cost(self, target: Target) -> Cost:
        networks = self.settings(target).networks
        values = self._spectrum_values(target)
        samples = self._sample_count(target)
        weights = sum(net.mades * net.units * (net.units * net.layers + 3 * values) for net in networks)
        tensorflow_bytes = 9e8 if may_have_gpu() else 0
        return Cost(
            tasks=len(networks),
            seconds=0.3 + 1.5e-7 * samples * values + sum(self._seconds_to_train(target, net) for net in networks),
            memory=1e8 + tensorflow_bytes + 40 * samples * values + 40 * weights / len(networks),
            shared=16 * samples * (self.config.lmax - 1),
            disk=4 * weights,
        )

    def _compression(self, target: Target) -> Compression:
        pair, _ = target.key
        settings = self.settings(target)
        ell = self.multipoles(target)
        if settings.compression == "variance_gamma":
            tree = self.plan(SPECTRA, pair).read()
            noise = tree.get("EE_noise", np.zeros((2, len(tree["ell"]))))
            return variance_gamma_scores(self.stored.theory, noise, settings.spectra, ell)
        if settings.compression == "momento":
            return momento_scores(self.stored.theory, self.stored.estimator(pair), settings.spectra, ell)
        return Compression(np.eye(len(ell) * len(settings.spectra)))

    def _sharing(self, target: Target) -> Sharing:
        """Return which of the simulations share a realisation. A file that does not say has independent ones."""
        tree = self.plan(SIMULATIONS, target.key[0]).read(())
        taus = self.sizes.taus
        return Sharing(taus, self.config.simulations.realisations, tree.get("groups", taus), tree.get("residuals", 0))

    def _validates(self, target: Target) -> Mask | None:
        """Say which samples (τ, realisation) validate. If all are independent, any tenth will do."""
        sharing = self._sharing(target)
        if sharing.is_independent:
            return None
        _, origins = sharing.spread(self._samples_per_tau(target))
        return validation_samples(origins, generator(self.config.seed, "validation", *target.key))

    def _statistics(self, target: Target, compression: Compression) -> Array:
        """Return the compressed spectra of the realisations that are used, (τ, realisation, statistic)."""
        spectra = list(self.settings(target).spectra)
        simulations = self.plan(SIMULATIONS, target.key[0]).read()
        places, _ = self._sharing(target).spread(self._samples_per_tau(target))
        points = np.arange(len(places))[:, None]
        used = {name: simulations[name][points, places] for name in spectra}
        values = select(used, spectra, self.multipoles(target))
        taus, realisations, _ = values.shape
        return compression(values.reshape(taus * realisations, -1)).reshape(taus, realisations, -1)

    def _fit_preprocessing(self, target: Target) -> Tree:
        settings = self.settings(target)
        theory = self.stored.theory
        compression = self._compression(target)
        statistics = self._statistics(target, compression)
        if settings.standardise == "quantiles":
            ell = self.multipoles(target)
            at_theory = compression(np.hstack([theory.spectra[name][:, ell] for name in settings.spectra]))
            marginals = fit_marginals(theory.tau, statistics, at_theory)
        else:
            marginals = standardise(statistics)
        return {"compression": COMPRESSION.pack(compression), "marginals": MARGINALS.pack(marginals)}

    def _preprocessing(self, target: Target) -> tuple[Compression, Marginals]:
        """Return what precedes the flows. One rank has fitted it for all."""
        tree = target.checkpoints.keep("first layers", self._fit_preprocessing, target)
        return COMPRESSION.unpack(tree["compression"]), MARGINALS.unpack(tree["marginals"])

    def training_set(self, target: Target) -> Matrix:
        """Return the samples that all of a stack's networks are trained on."""
        compression, marginals = self._preprocessing(target)
        rng = generator(self.config.seed, "split", *target.key)
        statistics = self._statistics(target, compression)
        return training_set(self.stored.theory.tau, statistics, marginals, rng, self._validates(target))

    @cached_property
    def _optimiser(self) -> Any:
        """The class that takes the steps. TensorFlow is slow to start, so it is tried only if there may be a GPU."""
        if may_have_gpu() and find_spec("tensorflow"):
            from taumpi.likelihoods import on_tensorflow

            if on_tensorflow.use_resources(self.world.threads, self.world.node_rank) == "GPU":
                self.console.log("train: on the GPU")
                return on_tensorflow.Adam
        gpus = gpus_given()
        if gpus:
            raise UserError(
                f"this job was given GPUs ({gpus}), and TensorFlow sees none.\n"
                "Install the `gpu` extra in place of `delfi`: pip uninstall tensorflow-cpu, then pip install '.[gpu]'. "
                "To train on the CPU, ask for no GPU, or set TAUMPI_DEVICE=cpu."
            )
        self.console.log("train: on the CPU")
        return backpropagation.Adam

    def _train(self, target: Target, number: int, samples: Matrix) -> Tree:
        settings = self.settings(target)
        architecture = Architecture(**dict(settings.networks[number]))
        schedule = Schedule(**dict(settings.training))
        rng = generator(self.config.seed, "train", *target.key, number)
        validates = self._validates(target)
        count = None if validates is None else int(validates.sum())
        return NETWORK.pack(
            training.train(architecture, samples, schedule, rng, optimiser=self._optimiser, validation_count=count)
        )

    def build(self, stale: list[Target]) -> None:
        self.check_data(stale)
        networks = [(target, number) for target in stale for number in range(len(self.settings(target).networks))]
        untrained = self.world.on_root(
            lambda: [(target, number) for target, number in networks if target.checkpoints.find(number) is None]
        )
        self.console.log(f"train: {len(untrained)} of {len(networks)} networks to train")
        for target in self.world.share(stale, "marginals"):
            self._preprocessing(target)
        samples_of = lru_cache(1)(self.training_set)
        costs = [self._seconds_to_train(target, self.settings(target).networks[number]) for target, number in untrained]
        for target, number in self.world.share(untrained, "train", costs=costs):
            target.checkpoints.keep(number, self._train, target, number, samples_of(target))
        for target in self.world.share(stale, "stacking"):
            self._stack(target)

    def _stack(self, target: Target) -> None:
        pair, name = target.key
        settings = self.settings(target)
        ell = self.multipoles(target)
        compression, marginals = self._preprocessing(target)
        networks = [NETWORK.unpack(part) for part in target.checkpoints.read(range(len(settings.networks)))]
        likelihood = Delfi(
            spectra=list(settings.spectra),
            lmin=int(ell[0]),
            lmax=int(ell[-1]),
            gaps=gaps_in(ell),
            tau=self.stored.theory.tau,
            compression=compression,
            marginals=marginals,
            networks=networks,
        )
        if not likelihood.stack:
            raise UserError(f"likelihoods.{name}: every network diverged for {pair}. Lower training.learning_rate.")
        labels = []
        warnings = []
        for number, network in enumerate(networks, 1):
            size = network.flow.architecture
            if network.diverged:
                warnings.append(f"{pair} {name}: network {number} ({size}) diverged, and is left out of the stack.")
            else:
                labels.append(f"{number}: {size}")
        curves = likelihood.scan_networks(self.as_one_sky(target))
        stacked = likelihood.stacked(curves)[0]
        self.write(
            target, likelihood, curve=stacked, warnings=warnings, network_curves=curves[:, 0], network_labels=labels
        )

    def summary(self, targets: list[Target]) -> Summary:
        rows = []
        for target in targets:
            for network in _stored_networks(target):
                loss = "diverged" if network.diverged else network.loss
                epochs = len(network.history)
                rows.append([*target.key, str(network.flow.architecture), epochs, loss, network.cpu_seconds])
        return Summary({"DELFI": Table(COLUMNS, rows).text()})

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Fits")
        for pair in self.selection.pairs:
            of_pair = [target for target in available(self.targets()) if target.key[0] == pair]
            if of_pair:
                networks = {target.key[1]: _stored_networks(target) for target in of_pair}
                page.figure(
                    f"DELFI training: {pair}", diagnostics.training(networks, mock=page.mock), captions.TRAINING
                )
