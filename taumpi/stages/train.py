"""Train DELFI's flows on the simulations. Needs TensorFlow."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from importlib.util import find_spec
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from taumpi.arrays import Matrix, generator
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.section import Count, NonNegative, Positive, Section
from taumpi.engine.allocation import gpus_given
from taumpi.errors import UserError
from taumpi.likelihoods.base import select
from taumpi.likelihoods.compression import Compression, momento_scores, variance_gamma_scores
from taumpi.likelihoods.delfi import Delfi, Network, Schedule, training_set
from taumpi.likelihoods.flow import Architecture
from taumpi.likelihoods.marginals import Marginals, fit_marginals, standardise
from taumpi.products.layouts import DELFI, NETWORK
from taumpi.report import diagnostics
from taumpi.report.tables import Table
from taumpi.stages.shared import Method
from taumpi.stages.shared.base import Config, Cost, Held, Page, Summary, Target, Tree
from taumpi.stages.shared.kinds import SIMULATIONS, SPECTRA

SAMPLES = 200_000
EXTRA = "Install taumpi with its `delfi` extra: pip install '.[delfi]' in its folder."


class NetworkSettings(Section):
    mades: Count
    layers: Count = 2
    units: Count = 50


PAPER_NETWORKS = [(20, 2, 50), (10, 2, 50), (5, 2, 50), (3, 2, 75), (5, 2, 75), (10, 2, 75), (20, 2, 75), (5, 3, 35)]


class Training(Section):
    batch: Count = 512
    learning_rate: Positive = 2e-3
    decay: Annotated[float, Field(gt=0, le=1)] = 0.3
    patience: Count = 3
    tolerance: NonNegative = 1e-3
    epochs: Count = 100
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    average: bool = True


class DelfiSettings(LikelihoodSettings):
    takes, from_simulations, takes_spectra = ("TT", "TE", "EE"), True, False
    compression: Literal["none", "variance_gamma", "momento"] = "none"
    standardise: Literal["quantiles", "global"] = "quantiles"
    samples: Annotated[int, Field(ge=100)] | None = None
    networks: Annotated[list[NetworkSettings], Field(min_length=1)] = Field(
        default_factory=lambda: [NetworkSettings(mades=m, layers=n, units=u) for m, n, u in PAPER_NETWORKS]
    )
    training: Training = Training()

    def problems(self, config: Config) -> Iterator[str]:
        grid = config.theory.tau
        if self.compression != "none" and not grid.min <= config.theory.fiducial_tau <= grid.max:
            yield ".compression takes scores at theory.fiducial_tau, which is outside theory.tau."


def _networks(target: Target) -> list[Network]:
    return NETWORK.unpack_list(target.read(["networks"])["networks"])


class TrainDelfi(Method):
    method, Settings, layouts, scan_seconds = "delfi", DelfiSettings, {"delfi": DELFI}, 5

    def wanted(self) -> bool:
        """Without TensorFlow, a whole run goes on with the other likelihoods."""
        if (targets := self.targets()) and not find_spec("tensorflow"):
            self.console.warn(f"DELFI is left out, because TensorFlow is not installed. {EXTRA}")
            for name in {target.key[1] for target in targets}:
                del self.selection.likelihoods[name]
        return True

    def before_running_alone(self) -> None:
        if not all(target.path.exists() for target in self.targets()) and not find_spec("tensorflow"):
            raise UserError(f"tau-train needs TensorFlow. {EXTRA}")

    def cost(self, target: Target) -> Cost:
        settings, count = self.settings(target), len(self.multipoles(target))
        made = len(self.config.theory.tau.values) * self.config.simulations.realisations
        samples = min(settings.samples or SAMPLES, made)
        size = sum(net.mades * net.units * (net.units * net.layers + 3 * count) for net in settings.networks)
        memory = 9e8 + 50 * samples * count * len(settings.spectra)
        return Cost(len(settings.networks), size * (2e-9 * samples + 1e-4), memory, disk=4 * size)

    def _compression(self, target: Target) -> Compression:
        settings, ell, pair = self.settings(target), self.multipoles(target), target.key[0]
        if settings.compression == "variance_gamma":
            tree = self.plan(SPECTRA, pair).read()
            noise = tree.get("EE_noise", np.zeros((2, len(tree["ell"]))))
            return variance_gamma_scores(self.made.theory, noise, settings.spectra, ell)
        if settings.compression == "momento":
            return momento_scores(self.made.theory, self.made.estimator(pair), settings.spectra, ell)
        return Compression(np.eye(len(settings.spectra) * len(ell)))

    def samples(self, target: Target) -> tuple[Compression, Marginals, Matrix]:
        """Return what precedes the flows, and their training set: the first realisations at each τ."""
        settings, ell, theory = self.settings(target), self.multipoles(target), self.made.theory
        compression, simulations = self._compression(target), self.plan(SIMULATIONS, target.key[0]).read()
        count = max(50, -(-(settings.samples or SAMPLES) // len(theory.tau)))
        inputs = select({name: simulations[name][:, :count] for name in settings.spectra}, list(settings.spectra), ell)
        statistics = compression(inputs.reshape(-1, inputs.shape[-1])).reshape(*inputs.shape[:2], -1)
        at_theory = compression(np.hstack([theory.spectra[name][:, ell] for name in settings.spectra]))
        by_quantiles, rng = settings.standardise == "quantiles", generator(self.config.seed, "split", *target.key)
        marginals = fit_marginals(theory.tau, statistics, at_theory) if by_quantiles else standardise(statistics)
        return compression, marginals, training_set(theory.tau, statistics, marginals, rng)

    @cached_property
    def _training(self) -> Any:
        try:
            from taumpi.likelihoods import training
        except ImportError:
            raise UserError(f"tau-train needs TensorFlow. {EXTRA}") from None
        device = training.use_resources(self.world.threads, self.world.node_rank)
        if device == "CPU" and (given := gpus_given()):
            raise UserError(
                f"this job was given GPUs ({given}), and TensorFlow sees none.\n"
                "Install the `gpu` extra in place of `delfi`: pip uninstall tensorflow-cpu, then pip install '.[gpu]'. "
                "To train on the CPU, ask for no GPU, or set CUDA_VISIBLE_DEVICES=-1."
            )
        self.console.log(f"train: on the {device}")
        return training

    def build(self, stale: list[Target]) -> None:
        self.check_data(stale)
        samples_of = lru_cache(1)(self.samples)
        networks = {(t, place): net for t in stale for place, net in enumerate(self.settings(t).networks)}
        tasks = self.world.once(lambda: [(t, place) for t, place in networks if t.checkpoints.find(place) is None])
        self.console.log(f"train: {len(tasks)} of {len(networks)} networks to train")

        def train(target: Target, place: int) -> Tree:
            architecture = Architecture(**dict(networks[target, place]))
            schedule = Schedule(**dict(self.settings(target).training))
            rng = generator(self.config.seed, "train", *target.key, place)
            return NETWORK.pack(self._training.train(architecture, samples_of(target)[2], schedule, rng))

        costs = [net.mades * net.layers * net.units for net in map(networks.__getitem__, tasks)]
        for target, place in self.world.share(tasks, "train", costs=costs):
            target.checkpoints.keep(place, train, target, place)
        for target in self.world.share(stale, "stacking"):
            self._stack(target, *samples_of(target)[:2])

    def _stack(self, target: Target, compression: Compression, marginals: Marginals) -> None:
        (pair, name), settings, ell = target.key, self.settings(target), self.multipoles(target)
        networks = [NETWORK.unpack(part) for part in target.checkpoints.read(range(len(settings.networks)))]
        likelihood = Delfi(
            spectra=list(settings.spectra),
            lmin=int(ell[0]),
            lmax=int(ell[-1]),
            tau=self.made.theory.tau,
            compression=compression,
            marginals=marginals,
            networks=networks,
        )
        if not likelihood.stack:
            raise UserError(f"likelihoods.{name}: every network diverged for {pair}. Lower training.learning_rate.")
        warnings = [
            f"{pair} {name}: network {number} ({network.flow.architecture}) diverged, and is left out of the stack."
            for number, network in enumerate(networks, 1)
            if network.diverged
        ]
        curves = likelihood.scan_networks(self.as_one_sky(target))[:, 0]
        labels = [f"{number}: {net.flow.architecture}" for number, net in enumerate(networks, 1) if not net.diverged]
        self.write(target, likelihood, warnings=warnings, network_curves=curves, network_labels=labels)

    def summary(self, targets: list[Target]) -> Summary:
        rows = [
            [*t.key, str(n.flow.architecture), len(n.history), "diverged" if n.diverged else n.loss, n.cpu_seconds]
            for t in targets
            for n in _networks(t)
        ]
        columns = {"pair": "", "likelihood": "", "network": "", "epochs": "", "validation loss": ".4f", "CPU s": ".0f"}
        return Summary({"DELFI": Table(columns, rows).text()})

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Fits")
        for pair in self.selection.pairs:
            if networks := {t.key[1]: _networks(t) for t in held(self.targets()) if t.key[0] == pair}:
                page.figure(f"DELFI training: {pair}", diagnostics.training(networks, mock=page.mock))
