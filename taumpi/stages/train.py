"""Train DELFI's flows on the simulations."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from importlib.util import find_spec
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from taumpi.arrays import Array, Matrix, generator
from taumpi.config.likelihoods import LikelihoodSettings
from taumpi.config.section import Count, NonNegative, Positive, Section
from taumpi.engine.allocation import gpus_given, may_have_gpu
from taumpi.errors import UserError
from taumpi.likelihoods import backpropagation, training
from taumpi.likelihoods.base import select
from taumpi.likelihoods.compression import Compression, momento_scores, variance_gamma_scores
from taumpi.likelihoods.delfi import Delfi, Network, Schedule, training_set
from taumpi.likelihoods.flow import Architecture
from taumpi.likelihoods.marginals import Marginals, fit_marginals, standardise
from taumpi.products.layouts import COMPRESSION, DELFI, MARGINALS, NETWORK
from taumpi.report import diagnostics
from taumpi.report.tables import Table
from taumpi.stages.shared import FLOPS, Method
from taumpi.stages.shared.base import Config, Cost, Effort, Held, Page, Summary, Target, Tree
from taumpi.stages.shared.kinds import SIMULATIONS, SPECTRA

SAMPLES = 200_000


class NetworkSettings(Section):
    mades: Annotated[int, Field(ge=1, le=1000)]
    layers: Annotated[int, Field(ge=1, le=100)] = 2
    units: Annotated[int, Field(ge=1, le=10_000)] = 50


PAPER_NETWORKS = [(20, 2, 50), (10, 2, 50), (5, 2, 50), (3, 2, 75), (5, 2, 75), (10, 2, 75), (20, 2, 75), (5, 3, 35)]


class Training(Section):
    batch: Count = 512
    learning_rate: Positive = 2e-3
    decay: Annotated[Positive, Field(le=1)] = 0.3
    patience: Count = 3
    tolerance: NonNegative | None = None
    epochs: Count = 100
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.0
    average: bool = True

    def for_fingerprint(self) -> dict[str, Any]:
        """The default counts as 0.001, which it is in format 1, so that those networks stay up to date."""
        return dict(self) | {"tolerance": {None: 1e-3, 1e-3: "fixed"}.get(self.tolerance, self.tolerance)}


class DelfiSettings(LikelihoodSettings):
    takes, from_simulations, takes_spectra = ("TT", "TE", "EE"), True, False
    compression: Literal["none", "variance_gamma", "momento"] = "none"
    standardise: Literal["quantiles", "global"] = "quantiles"
    samples: Annotated[int, Field(ge=100, le=10**12)] | None = None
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
    method, Settings, layouts = "delfi", DelfiSettings, {"delfi": DELFI}
    pooled = True

    def _per_tau(self, target: Target) -> int:
        wanted = -(-(self.settings(target).samples or SAMPLES) // len(self.config.theory.tau.values))
        return min(max(50, wanted), self.config.simulations.realisations)

    def _dimensions(self, target: Target) -> int:
        settings = self.settings(target)
        return len(self.multipoles(target)) * len(settings.spectra) if settings.compression == "none" else 3

    def _step(self, target: Target, net: NetworkSettings) -> float:
        """Return the seconds that training spends on one sample, once."""
        return net.mades * (4.5e-7 + 4 * net.units * (net.units * net.layers + 3 * self._dimensions(target)) / FLOPS)

    def _samples(self, target: Target) -> int:
        return self._per_tau(target) * len(self.config.theory.tau.values)

    def _seconds(self, target: Target, net: NetworkSettings) -> float:
        samples = self._samples(target)
        epochs = 3.5 + (1e5 + 7e3 * self._dimensions(target)) / samples
        return min(self.settings(target).training.epochs, epochs) * samples * self._step(target, net)

    def seconds_to_scan(self, target: Target) -> float:
        steps = sum(self._step(target, net) for net in self.settings(target).networks)
        return 0.05 + 240 * len(self.config.theory.tau.values) * steps

    def cost(self, target: Target) -> Cost:
        settings, count = self.settings(target), len(self.multipoles(target)) * len(self.settings(target).spectra)
        samples = self._samples(target)
        size = sum(net.mades * net.units * (net.units * net.layers + 3 * count) for net in settings.networks)
        seconds = 0.3 + 1.5e-7 * samples * count + sum(self._seconds(target, net) for net in settings.networks)
        memory = 1e8 + 9e8 * may_have_gpu() + 40 * samples * count + 40 * size / len(settings.networks)
        return Cost(len(settings.networks), seconds, memory, 4 * samples * (self.config.lmax - 1) * 4, 4 * size)

    def _compression(self, target: Target) -> Compression:
        settings, ell, pair = self.settings(target), self.multipoles(target), target.key[0]
        if settings.compression == "variance_gamma":
            tree = self.plan(SPECTRA, pair).read()
            noise = tree.get("EE_noise", np.zeros((2, len(tree["ell"]))))
            return variance_gamma_scores(self.made.theory, noise, settings.spectra, ell)
        if settings.compression == "momento":
            return momento_scores(self.made.theory, self.made.estimator(pair), settings.spectra, ell)
        return Compression(np.eye(len(settings.spectra) * len(ell)))

    def _statistics(self, target: Target, compression: Compression) -> Array:
        """Return those of the first realisations at each τ, (τ, realisation, statistic)."""
        spectra, simulations = self.settings(target).spectra, self.plan(SIMULATIONS, target.key[0]).read()
        first = {name: simulations[name][:, : self._per_tau(target)] for name in spectra}
        inputs = select(first, list(spectra), self.multipoles(target))
        return compression(inputs.reshape(-1, inputs.shape[-1])).reshape(*inputs.shape[:2], -1)

    def _fit_first_layers(self, target: Target) -> Tree:
        settings, ell, theory = self.settings(target), self.multipoles(target), self.made.theory
        statistics = self._statistics(target, compression := self._compression(target))
        at_theory = compression(np.hstack([theory.spectra[name][:, ell] for name in settings.spectra]))
        by_quantiles = settings.standardise == "quantiles"
        marginals = fit_marginals(theory.tau, statistics, at_theory) if by_quantiles else standardise(statistics)
        return {"compression": COMPRESSION.pack(compression), "marginals": MARGINALS.pack(marginals)}

    def _first_layers(self, target: Target) -> tuple[Compression, Marginals]:
        """Return what precedes the flows. One rank has fitted it for all."""
        tree = target.checkpoints.keep("first layers", self._fit_first_layers, target)
        return COMPRESSION.unpack(tree["compression"]), MARGINALS.unpack(tree["marginals"])

    def samples(self, target: Target) -> tuple[Compression, Marginals, Matrix]:
        """Return what precedes the flows, and their training set."""
        (compression, marginals), rng = self._first_layers(target), generator(self.config.seed, "split", *target.key)
        statistics = self._statistics(target, compression)
        return compression, marginals, training_set(self.made.theory.tau, statistics, marginals, rng)

    @cached_property
    def _optimiser(self) -> Any:
        """TensorFlow takes seconds to start, so it is asked only where there may be a GPU."""
        if may_have_gpu() and find_spec("tensorflow"):
            from taumpi.likelihoods import on_tensorflow

            if on_tensorflow.use_resources(self.world.threads, self.world.node_rank) == "GPU":
                self.console.log("train: on the GPU")
                return on_tensorflow.Adam
        if given := gpus_given():
            raise UserError(
                f"this job was given GPUs ({given}), and TensorFlow sees none.\n"
                "Install the `gpu` extra in place of `delfi`: pip uninstall tensorflow-cpu, then pip install '.[gpu]'. "
                "To train on the CPU, ask for no GPU, or set CUDA_VISIBLE_DEVICES=-1."
            )
        self.console.log("train: on the CPU")
        return backpropagation.Adam

    def build(self, stale: list[Target]) -> None:
        self.check_data(stale)
        samples_of = lru_cache(1)(self.samples)
        networks = {(t, place): net for t in stale for place, net in enumerate(self.settings(t).networks)}
        tasks = self.world.once(lambda: [(t, place) for t, place in networks if t.checkpoints.find(place) is None])
        self.console.log(f"train: {len(tasks)} of {len(networks)} networks to train")

        def train(target: Target, place: int) -> Tree:
            architecture = Architecture(**dict(networks[target, place]))
            schedule = Schedule(**dict(self.settings(target).training))
            optimiser, rng = self._optimiser, generator(self.config.seed, "train", *target.key, place)
            return NETWORK.pack(training.train(architecture, samples_of(target)[2], schedule, rng, optimiser=optimiser))

        for target in self.world.share(stale, "marginals"):
            self._first_layers(target)
        efforts = [Effort(self._seconds(task[0], networks[task])) for task in tasks]
        for target, place in self.pool.take(tasks, "train", efforts):
            target.checkpoints.keep(place, train, target, place)
        for target in self.world.share(stale, "stacking"):
            self._stack(target, *self._first_layers(target))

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
        curves = likelihood.scan_networks(self.as_one_sky(target))
        labels = [f"{number}: {net.flow.architecture}" for number, net in enumerate(networks, 1) if not net.diverged]
        each = {"network_curves": curves[:, 0], "network_labels": labels}
        self.write(target, likelihood, curve=likelihood.stacked(curves)[0], warnings=warnings, **each)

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
