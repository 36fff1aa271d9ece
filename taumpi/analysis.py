"""The Python interface: an analysis as an object. The commands are a thin skin on it."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

from numpy.typing import ArrayLike

from taumpi import results
from taumpi.apply import ManySkies
from taumpi.assembly import assemble, methods
from taumpi.config.likelihoods import TableSettings
from taumpi.config.overrides import split
from taumpi.config.reader import read_config
from taumpi.dataset.sizes import slowness
from taumpi.engine import work
from taumpi.engine.builder import Builder
from taumpi.engine.console import Console, Terminal
from taumpi.engine.fingerprints import digest
from taumpi.engine.launch import using_threads
from taumpi.engine.notebook import Notebook, VerboseNotebook, in_notebook
from taumpi.engine.ranks import World
from taumpi.engine.targets import Target
from taumpi.errors import TrustWarning, UserError
from taumpi.export.folder import write_folder
from taumpi.export.subject import Subject, subject_of
from taumpi.files.published import read_published_table
from taumpi.likelihood_files import load_likelihood
from taumpi.likelihoods.base import Likelihood
from taumpi.products import kinds, layouts
from taumpi.products.hdf5 import read_product
from taumpi.products.kind import Product
from taumpi.report.many_skies import failure_warnings
from taumpi.report.summaries import cost_table
from taumpi.report.tables import Table
from taumpi.report.tau_verdicts import trust_warnings
from taumpi.stages.forecast import Forecast
from taumpi.stages.history import SampleHistory
from taumpi.stages.mcmc import SampleCosmology
from taumpi.stages.scan import Scan
from taumpi.stages.scan.curves import PUBLISHED
from taumpi.workflow.context import Context
from taumpi.workflow.selection import Request, chosen


def _as_tuple(names: str | Sequence[str]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(names)


class Analysis:
    """A config with its folder of products. Bad input raises UserError.

    `config` is the name of a ready config, the path of a TOML file, or a dict of the same form, in which a NumPy
    array stands wherever a file does. `output`, `overrides`, `pairs`, `likelihoods` and `variant` do what --output,
    --set, --pair, --likelihood and --variant do; `overrides` may be a dict of values by key.

    Under MPI every rank must call `run`, `run_stage` and `apply`. Any rank may call the rest, alone or not. Where a
    method takes a `pair` or a `likelihood`, it may be left out if only one fits.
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
        changes = overrides.items() if isinstance(overrides, Mapping) else map(split, _as_tuple(overrides))
        self._main_config = read_config(config, methods(), changes)
        if output is not None:
            self._main_config = self._main_config.model_copy(update={"output": Path(output).expanduser().absolute()})
        name = "taumpi" if isinstance(config, Mapping) else Path(config).stem
        self._request = Request(name, _as_tuple(pairs), _as_tuple(likelihoods), variant=variant or "")
        self.variants = list(self._main_config.varied)
        self._config = self._main_config
        if variant:
            (variant,) = chosen("variant", [variant], self.variants)
            self._config = self._main_config.varied[variant].config
        self.pairs = chosen("pair", self._request.pairs, self._config.all_pairs)
        self.likelihoods = chosen("likelihood", self._request.likelihoods, self._config.likelihoods)
        self.warnings: list[str] = []  # of the last run, on its first rank

    @property
    def output(self) -> Path:
        """The folder of products."""
        folder = self._main_config.output
        return folder / "variants" / self._request.variant if self._request.variant else folder

    def __repr__(self) -> str:
        return f"<taumpi.Analysis in {self.output}: pairs {self.pairs}, likelihoods {self.likelihoods}>"

    def run(self, until: str | None = None, *, verbose: bool = False) -> Self:
        """Make all that is not up to date, as tau-run does, or stop after the stage `until`.

        With `verbose` it prints what `tau-run --verbose` would. A notebook shows a progress bar either way.
        """
        with self._building(verbose, replace(self._request, variants=True)) as builder:
            builder.run(until)
        return self

    def run_stage(self, name: str, *, verbose: bool = False) -> Self:
        """Run one stage, as its own command does. What it needs must be up to date."""
        with self._building(verbose, self._request) as builder:
            builder.run_alone(name)
        return self

    def apply(
        self,
        maps: Mapping[str, Any],
        pair: str | None = None,
        likelihood: str | None = None,
        *,
        check: bool = False,
        true_tau: ArrayLike | None = None,
        true_r: ArrayLike | None = None,
    ) -> results.Skies:
        """Send other skies through a likelihood that has been made, as tau-apply does. Nothing is written.

        `maps` has the skies of some of the config's maps and templates, by name: as an array (sky, Stokes, pixel), a
        list or a glob, in the form of that input's `file`. With `check`, each sky gets its verdict. With the truth,
        which is one number or one for each sky, the result has the bias and the coverage.
        """
        pair, name = self._one_likelihood(pair, likelihood)
        request = replace(self._request, pairs=[pair] if pair in self.pairs else [], likelihoods=[name])
        with self._on_all_ranks(False, request) as context:
            skies = ManySkies(context, maps, check=check)
            (result,) = skies.results(true_tau, true_r)
        for message in failure_warnings(result):
            warnings.warn(message, TrustWarning, stacklevel=2)
        return results.Skies(result, skies.mock)

    def estimate(self, until: str | None = None) -> Table:
        """Return what `run` would cost, by stage. Nothing is written."""
        context = self._context()
        estimates = work.estimates(context.plan, context.staleness, work.targets_by_stage(context.plan, until))
        return cost_table(estimates, slowness())

    def inputs(self, until: str | None = None) -> list[str]:
        """Return a line for each file that `run` reads, with the columns, unit and so on that it takes from it."""
        plan = self._context().plan
        targets = [target for of_stage in work.targets_by_stage(plan, until).values() for target in of_stage]
        return work.files_read(plan, targets)

    def posterior(self, pair: str | None = None, likelihood: str | None = None) -> results.Posterior:
        """Return the posterior of τ. If it has failed a check, this also gives a TrustWarning."""
        pair, name = self._one_likelihood(pair, likelihood)
        pairs = [pair] if pair in self.pairs else []  # a published table has none
        return self._posteriors(self._context(likelihoods=[name], pairs=pairs))[0]

    def posteriors(self) -> results.Posteriors:
        """Return the posterior of every likelihood that has been made, as tau-scan lists them."""
        return self._posteriors(self._context())

    def shifts(self) -> results.Shifts:
        """Return the posteriors of the variants that have been made, each with its shift from the main one."""
        context = self._context()
        scan = context.stage(Scan)
        shifts = scan.shifts.relative_to(scan.curves.of_all_made())
        for message in context.world.console.warnings:
            warnings.warn(message, stacklevel=2)
        return results.Shifts(shifts, context.plan.mock)

    def likelihood(self, pair: str | None = None, likelihood: str | None = None) -> Likelihood:
        """Return a likelihood, as load_likelihood does."""
        pair, name = self._one_likelihood(pair, likelihood)
        settings = self._config.likelihoods[name]
        if isinstance(settings, TableSettings):
            return read_published_table(settings.file, settings.multipoles)
        target, _ = self._up_to_date(kinds.LIKELIHOOD, pair, name)
        return load_likelihood(target.path)

    def export(self, to: str | PathLike[str], pair: str | None = None, likelihood: str | None = None) -> Path:
        """Write a likelihood as a folder that works without taumpi, as tau-export does, and return its path.

        A likelihood that has failed a check is exported with that verdict, and gives a TrustWarning.
        """
        subject = self._export(Path(to), pair, likelihood)
        if subject.trust.failures:
            warnings.warn(subject.trust.warning("the exported likelihood"), TrustWarning, stacklevel=2)
        return Path(to).expanduser()

    def _export(self, folder: Path, pair: str | None, likelihood: str | None) -> Subject:
        subject = subject_of(self._context(), *self._one_likelihood(pair, likelihood))
        write_folder(subject, folder.expanduser())
        return subject

    def spectra(self, pair: str | None = None) -> results.Spectra:
        """Return a pair's measured C_ℓ and their errors, in µK²."""
        target, _ = self._up_to_date(kinds.SPECTRA, self._one_pair(pair))
        return results.Spectra(target.key[0], target.mock, read_product(target.path))

    def checks(self, pair: str | None = None) -> results.Checks:
        """Return a pair's checks, as tau-check lists them."""
        target, context = self._up_to_date(kinds.CHECKS, self._one_pair(pair))
        return results.Checks(target.key[0], target.mock, context.verdicts.checks(target))

    def validation(self, pair: str | None = None, likelihood: str | None = None) -> results.Validation:
        """Return what tau-validate has found for a likelihood on simulated skies."""
        pair, name = self._one_likelihood(pair, likelihood)
        if name not in self._config.likelihoods_of(pair):
            raise UserError(f"{name} is a published table, which cannot be validated.")
        target, _ = self._up_to_date(kinds.VALIDATION, pair, name)
        return results.Validation(pair, name, target.mock, read_product(target.path))

    def parameters(self) -> results.Parameters:
        """Return the chain that [mcmc] describes."""
        target, context = self._up_to_date(kinds.CHAIN)
        trust = context.stage(SampleCosmology).trust(target)
        if trust.failures:
            warnings.warn(trust.warning("this chain"), TrustWarning, stacklevel=2)
        return results.Parameters(target.mock, layouts.CHAIN.unpack(read_product(target.path)), trust)

    def history(self) -> results.History:
        """Return the chain of x_e(z) that [history] describes."""
        target, context = self._up_to_date(kinds.HISTORY)
        trust = context.stage(SampleHistory).assessment.trust(target)
        if trust.failures:
            warnings.warn(trust.warning("this history"), TrustWarning, stacklevel=2)
        return results.History(target.mock, layouts.HISTORIES.unpack(read_product(target.path)), trust)

    def forecasts(self) -> results.Forecasts:
        """Return the entries of tau-forecast --json --variants."""
        context = self._context()
        stage = context.stage(Forecast)

        def required(targets: Sequence[Target]) -> list[Target]:
            context.staleness.require(targets)
            return list(targets)

        required(stage.targets())
        return results.Forecasts(stage.entries(required), context.plan.mock)

    def _world(self, *, mpi: bool, verbose: bool = False) -> World:
        console: Console
        if mpi and in_notebook():
            console = VerboseNotebook() if verbose else Notebook()
        else:
            console = Terminal() if verbose else Console()
        return World(console, mpi=mpi)

    @contextmanager
    def _on_all_ranks(self, verbose: bool, request: Request) -> Iterator[Context]:
        """Yield a context for work that the ranks share. Collective."""
        world = self._world(mpi=True, verbose=verbose)
        self.warnings = world.console.warnings
        with using_threads(world.threads), world.together():
            digests_of_ranks = world.gather(digest([self._main_config, request]))
            if len(set(digests_of_ranks)) > 1:
                raise UserError("the ranks have different configs or arrays. Seed any random numbers alike on each.")
            yield assemble(self._main_config, request, world)

    @contextmanager
    def _building(self, verbose: bool, request: Request) -> Iterator[Builder]:
        with self._on_all_ranks(verbose, request) as context:
            yield Builder(context.plan, context.world, context.staleness)

    def _context(self, **changes: Any) -> Context:
        """Return a context for reading. The inputs are surveyed afresh, so that no stale product is read."""
        return assemble(self._main_config, replace(self._request, **changes), self._world(mpi=False))

    def _up_to_date(self, product: Product, *key: str) -> tuple[Target, Context]:
        context = self._context()
        target = context.plan(product, *key)
        context.staleness.require([target])
        return target, context

    def _posteriors(self, context: Context) -> results.Posteriors:
        curves = context.stage(Scan).curves.of_all_made()
        for message in context.world.console.warnings:
            warnings.warn(message, stacklevel=3)
        for message, _ in trust_warnings(curves):
            warnings.warn(message, TrustWarning, stacklevel=3)
        plan = context.plan
        return results.Posteriors(results.Posterior.of(curve, plan.mock, plan.name or None) for curve in curves)

    def _one_pair(self, pair: str | None) -> str:
        fitting = chosen("pair", [pair] if pair else [], self.pairs)
        if len(fitting) != 1:
            raise UserError(f"say which pair: {', '.join(fitting)}." if fitting else "the config has no [pairs].")
        return fitting[0]

    def _one_likelihood(self, pair: str | None, likelihood: str | None) -> tuple[str, str]:
        """Return the only (pair, likelihood) that fits what is given."""
        names = chosen("likelihood", [likelihood] if likelihood else [], self.likelihoods)
        known = [key for key in self._config.likelihood_keys if key[0] in self.pairs and key[1] in names]
        known += [(PUBLISHED, name) for name in names if isinstance(self._config.likelihoods[name], TableSettings)]
        fitting = [key for key in known if pair in (None, key[0])]
        if len(fitting) != 1:
            problem = "say which likelihood" if fitting else "no likelihood fits that"
            listed = "; ".join(self._how_to_name(*key) for key in fitting or known) or "none"
            raise UserError(f"{problem}. There are: {listed}.")
        return fitting[0]

    def _how_to_name(self, pair: str, likelihood: str) -> str:
        return f"pair={pair!r}, likelihood={likelihood!r}"
