"""The Python interface: an analysis as an object. The commands are a thin skin on it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from taumpi import results
from taumpi.config.overrides import split
from taumpi.config.reader import read_config
from taumpi.engine.agenda import Agenda
from taumpi.engine.builder import Builder
from taumpi.engine.console import Console, Terminal
from taumpi.engine.fingerprints import digest
from taumpi.engine.launch import using_threads
from taumpi.engine.notebook import Notebook, VerboseNotebook, in_notebook
from taumpi.engine.plan import Plan
from taumpi.engine.ranks import World
from taumpi.engine.services import Services
from taumpi.engine.staleness import Staleness
from taumpi.engine.targets import Product, Target
from taumpi.errors import TrustWarning, UserError
from taumpi.files.published import read_published_table
from taumpi.likelihoods.base import Likelihood
from taumpi.products import layouts
from taumpi.products.hdf5 import read_product
from taumpi.report.posteriors import trust_warnings
from taumpi.report.summaries import cost_table
from taumpi.report.tables import Table
from taumpi.stages.forecast import Forecast
from taumpi.stages.history.judging import Judging
from taumpi.stages.mcmc import Sample
from taumpi.stages.scan.curves import PUBLISHED, Curves
from taumpi.stages.scan.shifts import Shifts
from taumpi.stages.shared import kinds
from taumpi.stages.shared.assembly import assemble, methods
from taumpi.stages.shared.likelihood_files import load_likelihood
from taumpi.stages.shared.selection import Choice, chosen
from taumpi.stages.shared.sizes import slowness
from taumpi.stages.shared.trust import Verdicts


def _names(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


class Analysis:
    """A config with its folder of products. Bad input raises UserError.

    `config` is the name of a ready config, the path of a TOML file, or a dict of the same form, in which a NumPy
    array stands wherever a file does. `output`, `overrides`, `pairs`, `likelihoods` and `variant` do what --output,
    --set, --pair, --likelihood and --variant do; `overrides` may be a dict of values by key.

    Under MPI every rank must call `run` and `run_stage`. Any rank may call the rest, alone or not.
    """

    def __init__(
        self,
        config: str | PathLike[str] | Mapping[str, Any],
        *,
        output: str | PathLike[str] | None = None,
        overrides: Mapping[str, Any] | Sequence[str] = (),
        pairs: str | Sequence[str] = (),
        likelihoods: str | Sequence[str] = (),
        variant: str | None = None,
    ) -> None:
        if not isinstance(config, str | PathLike | Mapping):
            raise UserError(f"a config is a name, a path or a dict, and this is of type {type(config).__name__}.")
        changes = overrides.items() if isinstance(overrides, Mapping) else map(split, _names(overrides))
        self._main = read_config(config, methods(), changes)
        if output is not None:
            self._main = self._main.model_copy(update={"output": Path(output).expanduser().absolute()})
        name = "taumpi" if isinstance(config, Mapping) else Path(config).stem
        self._choice = Choice(name, _names(pairs), _names(likelihoods), variant=variant or "")
        self.variants = list(self._main.varied)
        self._config = (
            self._main.varied[chosen("variant", [variant], self.variants)[0]].config if variant else self._main
        )
        self.pairs = chosen("pair", self._choice.pairs, self._config.all_pairs)
        self.likelihoods = chosen("likelihood", self._choice.likelihoods, self._config.likelihoods)
        self.warnings: list[str] = []  # of the last run, on its first rank

    @property
    def output(self) -> Path:
        return self._main.output / "variants" / self._choice.variant if self._choice.variant else self._main.output

    def __repr__(self) -> str:
        return f"<taumpi.Analysis in {self.output}: pairs {self.pairs}, likelihoods {self.likelihoods}>"

    def run(self, until: str | None = None, *, verbose: bool = False) -> Self:
        """Make all that is not up to date, as tau-run does, or stop after the stage `until`.

        With `verbose` it prints what the command would. A notebook shows a progress bar either way.
        """
        with self._building(verbose, replace(self._choice, variants=True)) as builder:
            builder.run(until)
        return self

    def run_stage(self, name: str, *, verbose: bool = False) -> Self:
        """Run one stage, as its own command does. What it needs must be up to date."""
        with self._building(verbose, self._choice) as builder:
            builder.run_alone(name)
        return self

    def estimate(self, until: str | None = None) -> Table:
        """Return what `run` would cost, by stage. Nothing is written."""
        agenda = self._reading()[Agenda]
        return cost_table(agenda.estimates(agenda.work(until)), slowness())

    def inputs(self, until: str | None = None) -> list[str]:
        """Return a line for each file that `run` reads, with the columns, unit and so on that it takes from it."""
        agenda = self._reading()[Agenda]
        return agenda.files_read([target for own in agenda.work(until).values() for target in own])

    def posterior(self, pair: str | None = None, likelihood: str | None = None) -> results.Posterior:
        """Return the posterior of τ. If it has failed a check, this also gives a TrustWarning."""
        pair, name = self._one_likelihood(pair, likelihood)
        return self._posteriors(self._reading(likelihoods=[name], pairs=[pair] * (pair in self.pairs)))[0]

    def posteriors(self) -> results.Posteriors:
        """Return the posterior of every likelihood that has been made, as tau-scan lists them."""
        return self._posteriors(self._reading())

    def shifts(self) -> results.Shifts:
        """Return the posteriors of the variants that have been made, each with its shift from the main one."""
        services = self._reading()
        found = services[Shifts].beside(services[Curves].made_ones())
        for message in services[Console].warnings:
            warnings.warn(message, stacklevel=2)
        return results.Shifts(found, services[Plan].mock)

    def likelihood(self, pair: str | None = None, likelihood: str | None = None) -> Likelihood:
        """Return a likelihood, as load_likelihood does."""
        pair, name = self._one_likelihood(pair, likelihood)
        if name in self._config.likelihoods_of(pair):
            return load_likelihood(self._made(kinds.LIKELIHOOD, pair, name)[0].path)
        table: Any = self._config.likelihoods[name]
        return read_published_table(table.file, self._config.multipoles(table))

    def spectra(self, pair: str | None = None) -> results.Spectra:
        target, _ = self._made(kinds.SPECTRA, self._one_pair(pair))
        return results.Spectra(target.key[0], target.mock, read_product(target.path))

    def checks(self, pair: str | None = None) -> results.Checks:
        target, services = self._made(kinds.CHECKS, self._one_pair(pair))
        return results.Checks(target.key[0], target.mock, services[Verdicts].checks(target))

    def validation(self, pair: str | None = None, likelihood: str | None = None) -> results.Validation:
        pair, name = self._one_likelihood(pair, likelihood)
        if name not in self._config.likelihoods_of(pair):
            raise UserError(f"{name} is a published table, which cannot be validated.")
        target, _ = self._made(kinds.VALIDATION, pair, name)
        return results.Validation(pair, name, target.mock, read_product(target.path))

    def parameters(self) -> results.Parameters:
        """Return the chain that [mcmc] describes."""
        target, services = self._made(kinds.CHAIN)
        if (trust := services[Sample].trust(target)).failures:
            warnings.warn(trust.warning("this chain"), TrustWarning, stacklevel=2)
        return results.Parameters(target.mock, layouts.CHAIN.unpack(read_product(target.path)), trust)

    def history(self) -> results.History:
        """Return the chain of x_e(z) that [history] describes."""
        target, services = self._made(kinds.HISTORY)
        if (trust := services[Judging].trust(target)).failures:
            warnings.warn(trust.warning("this history"), TrustWarning, stacklevel=2)
        return results.History(target.mock, layouts.HISTORIES.unpack(read_product(target.path)), trust)

    def forecasts(self) -> results.Forecasts:
        """Return the entries of tau-forecast --json --variants."""
        services = self._reading()

        def required(targets: Sequence[Target]) -> list[Target]:
            services[Staleness].require(targets)
            return list(targets)

        required(services[Forecast].targets())
        return results.Forecasts(services[Forecast].entries(required), services[Plan].mock)

    def _world(self, *, mpi: bool, verbose: bool = False) -> World:
        consoles = (Notebook, VerboseNotebook) if mpi and in_notebook() else (Console, Terminal)
        return World(consoles[bool(verbose)](), mpi=mpi)

    @contextmanager
    def _building(self, verbose: bool, choice: Choice) -> Iterator[Builder]:
        world = self._world(mpi=True, verbose=verbose)
        self.warnings = world.console.warnings
        with using_threads(world.threads), world.together():
            if len(set(world.gather(digest([self._main, choice])))) > 1:
                raise UserError("the ranks have different configs or arrays. Seed any random numbers alike on each.")
            yield assemble(self._main, choice, world)[Builder]

    def _reading(self, **choice: Any) -> Services:
        """The inputs are surveyed afresh each time, so that a stale product is never passed off as a result."""
        return assemble(self._main, replace(self._choice, **choice), self._world(mpi=False))

    def _made(self, product: Product, *key: str) -> tuple[Target, Services]:
        services = self._reading()
        services[Staleness].require([target := services[Plan](product, *key)])
        return target, services

    def _posteriors(self, services: Services) -> results.Posteriors:
        curves = services[Curves].made_ones()
        for message in services[Console].warnings:
            warnings.warn(message, stacklevel=3)
        for message in trust_warnings(curves):
            warnings.warn(message, TrustWarning, stacklevel=3)
        plan = services[Plan]
        return results.Posteriors(results.Posterior.of(curve, plan.mock, plan.name or None) for curve in curves)

    def _one_pair(self, pair: str | None) -> str:
        if len(found := chosen("pair", [pair] if pair else [], self.pairs)) != 1:
            raise UserError(f"say which pair: {', '.join(found)}." if found else "the config has no [pairs].")
        return found[0]

    def _one_likelihood(self, pair: str | None, likelihood: str | None) -> tuple[str, str]:
        """Return the only (pair, likelihood) that fits what is given."""
        config, names = self._config, chosen("likelihood", [likelihood] if likelihood else [], self.likelihoods)
        known = [(own, name) for own in self.pairs for name in config.likelihoods_of(own) if name in names]
        known += [(PUBLISHED, name) for name in names if config.likelihoods[name].method == "table"]
        if len(found := [key for key in known if pair in (None, key[0])]) != 1:
            listed = "; ".join(f"pair={own!r}, likelihood={name!r}" for own, name in found or known) or "none"
            raise UserError(f"{'say which likelihood' if found else 'no likelihood fits that'}. There are: {listed}.")
        return found[0]
