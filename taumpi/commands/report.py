"""tau-report."""

import json
import warnings
from collections.abc import Sequence

import numpy as np

from taumpi.commands import check, mcmc, noise, prepare, scan, spectra, train, validate
from taumpi.commands.context import Run
from taumpi.commands.plan import Target
from taumpi.commands.trust import checks_in
from taumpi.errors import UserError
from taumpi.files.likelihoods import likelihood_from
from taumpi.files.products import Tree, read_stamp, replacing, versions, warnings_of, write_text
from taumpi.files.trees import from_tree
from taumpi.inference.checks.noise import DifferenceSpectrum
from taumpi.likelihoods.simlow import SimLow
from taumpi.report import diagnostics, posteriors
from taumpi.report.page import Page
from taumpi.report.tables import Table
from taumpi.report.triangle import triangle

MANIFEST = ".files.json"  # what the last report wrote, so that only those files are ever removed


class _Report:
    def __init__(self, run: Run) -> None:
        self.run, self.plan, self.mock = run, run.plan, run.plan.mock
        self.page = Page(run.config.title or run.options.config.stem, self.mock)
        self.notices: dict[str, None] = {}
        self.used: list[Target] = []

    def held(self, targets: Sequence[Target]) -> list[Target]:
        """Return the products that can be shown, and note their warnings and the stale or damaged ones."""
        existing = [target for target in targets if target.path.exists()]
        problems = self.run.problems(existing)
        for problem in problems.values():
            self.run.warn(f"{problem} It is left out of the report.")
            self.notices[f"Left out: {problem}"] = None
        sound = [target for target in existing if target not in problems]
        self.notices |= {warning: None for target in sound for warning in warnings_of(target.path)}
        self.used += sound
        return sound

    def trees(self, targets: Sequence[Target]) -> dict[str, Tree]:
        return {target.key[0]: self.run.read(target) for target in self.held(targets)}

    def posteriors(self, likelihoods: list[Target], has_theory: bool) -> None:
        curves = [curve for target in likelihoods for curve in scan.curves_of(self.run, target)]
        curves += scan.published_curves(self.run) if has_theory else []
        if not curves:
            return
        self.page.verdict(*posteriors.headline(curves, scan.trust_warnings(curves)))
        self.page.figure("Posteriors by pair", posteriors.posteriors_by_pair(curves, mock=self.mock))
        if len({target.key[0] for target in likelihoods}) > 1:
            self.page.figure("Posteriors by likelihood", posteriors.posteriors_by_likelihood(curves, mock=self.mock))
        in_mean = [name for name, pair in self.run.config.pairs.items() if pair.in_mean]
        self.page.table("τ by pair and likelihood", posteriors.pair_table(curves, in_mean))
        self.page.table("Posteriors", scan.posterior_table(curves))
        self.notices |= dict.fromkeys(scan.edge_warnings(curves))

    def cosmology(self) -> None:
        for target in self.held([self.plan.chain()] if self.run.config.mcmc else []):
            chain = mcmc.read_chain(self.run, target)
            shown = [place for place, name in enumerate(chain.names) if name in mcmc.PLOTTED]
            self.page.table("Parameters", mcmc.parameter_table(chain, mcmc.trust_of_chain(self.run)))
            self.page.figure(
                "Triangle plot", triangle([chain.names[p] for p in shown], chain.samples()[:, shown], mock=self.mock)
            )

    def maps(self) -> None:
        run, config = self.run, self.run.config
        trees = self.trees([self.plan.map(name) for name in run.map_names if config.maps[name].file])
        wanted = {
            "temperature": config.needs_temperature,
            "polarisation": config.needs_polarisation,
            "cleaning": any(tree["templates"] for tree in trees.values()),
        }
        masks = {name: run.mask(f"{name}_mask") for name in wanted if wanted[name] and config.maps}
        if masks:
            self.page.figure("Masks", diagnostics.masks(masks, mock=self.mock))
        self.page.table("Cleaning coefficients", prepare.cleaning_table(trees))
        for name, tree in trees.items():
            stokes = {
                label: (before, tree[label], masks[field])
                for field, labels in (("temperature", "T"), ("polarisation", "QU"))
                if field in tree and field in masks
                for label, before in zip(labels, tree[field]["uncleaned"], strict=True)
            }
            if stokes:
                self.page.figure(
                    f"Map {name} before and after cleaning", diagnostics.cleaning(name, stokes, mock=self.mock)
                )
        noisy = [name for name in run.map_names if config.maps[name].noise]
        self.page.table("Noise", noise.noise_table(self.trees([self.plan.noise(name) for name in noisy])))

    def checks(self, has_posteriors: bool) -> None:
        trees = self.trees(check.targets(self.run))
        failed = [f"{pair}, {c.name}: {c.message}" for pair, tree in trees.items() for c in checks_in(tree) if c.failed]
        if failed and not has_posteriors:
            self.page.verdict("failed", "These data have failed a check.", failed)
        for pair, tree in trees.items():
            self.page.table(f"Checks of {pair}", check.check_table({pair: tree}))
            if "difference_spectrum" in tree:
                spectrum = from_tree(DifferenceSpectrum, tree["difference_spectrum"])
                label = " − ".join(self.run.config.pairs[pair].maps)
                self.page.figure(f"Difference map of {pair}", diagnostics.difference(label, spectrum, mock=self.mock))

    def spectra(self) -> None:
        trees = self.trees([self.plan.spectra(pair) for pair in self.run.pairs])
        for pair, tree in trees.items():
            self.page.figure(f"Spectra of {pair}", diagnostics.spectra(pair, tree, self.run.theory, mock=self.mock))
            self.page.table(f"Spectra of {pair}, as Dℓ in µK²", spectra.spectra_table(tree))

    def fits(self, likelihoods: list[Target]) -> None:
        run = self.run
        for target in (target for target in likelihoods if target.stage == "simlow"):
            sources = [self.plan.spectra(target.key[0]), self.plan.simulations(target.key[0])]
            if self.held(sources) == sources:
                likelihood = likelihood_from(run.read(target))
                data, simulated = (run.read(source, ["EE"])["EE"] for source in sources)
                assert isinstance(likelihood, SimLow)
                figure = diagnostics.simlow_fits(target.key[0], likelihood, simulated, data, run.theory, mock=self.mock)
                self.page.figure(f"SimLow fits: {' '.join(target.key)}", figure)
        for pair in run.pairs:
            networks = {
                t.key[1]: train.read_networks(run, t) for t in likelihoods if t.stage == "train" and t.key[0] == pair
            }
            if networks:
                self.page.figure(f"DELFI training: {pair}", diagnostics.training(networks, mock=self.mock))

    def validation(self, likelihoods: list[Target]) -> None:
        held = self.held([self.plan.validation(*target.key) for target in likelihoods])
        results = validate.Results({target.key: self.run.read(target) for target in held})
        for title, table in results.tables().items():
            self.page.table(title, table)
        for pair in dict.fromkeys(key[0] for key in results.trees):
            trees = {key[1]: tree for key, tree in results.trees.items() if key[0] == pair}
            self.page.figure(f"Validation of {pair}", diagnostics.validation(trees, mock=self.mock))

    def build(self) -> Page:
        page, has_theory = self.page, bool(self.held([self.plan.theory()]))
        likelihoods = self.held(self.run.likelihood_targets())
        page.section("τ")
        self.posteriors(likelihoods, has_theory)
        page.section("Checks")
        self.checks(bool(likelihoods))
        page.section("Cosmology")
        self.cosmology()
        if has_theory:
            page.section("Spectra")
            self.spectra()
        page.section("Maps and noise")
        self.maps()
        if has_theory:
            page.section("Fits")
            self.fits(likelihoods)
        page.section("Validation")
        self.validation(likelihoods)
        page.section("Warnings")
        for notice in self.notices:
            page.notice(notice)
        page.section("Settings and versions")
        made_with = {pair for target in self.used for pair in json.loads(read_stamp(target.path)["versions"]).items()}
        page.table(
            "Versions",
            Table({"package": "", "version": ""}, [list(row) for row in sorted(made_with or versions().items())]),
        )
        settings = self.run.config.model_dump(exclude_none=True, warnings=False)
        page.verbatim(
            "Every setting, defaults included", json.dumps(settings, indent=1, default=str, ensure_ascii=False)
        )
        return page


def main(run: Run) -> None:
    folder = run.config.output / "report"
    if not any(run.config.output.glob("**/*.h5")):
        raise UserError(f"{run.config.output} holds no products. Make them with `{run.options.command('run')}`.")
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
        page = _Report(run).build()
    earlier = json.loads((folder / MANIFEST).read_text()) if (folder / MANIFEST).exists() else []
    for name, content in page.files.items():
        with replacing(folder / name) as temporary:
            temporary.write_bytes(content)
    write_text(folder / "index.html", page.html())
    for name in set(earlier) - set(page.files):
        (folder / name).unlink(missing_ok=True)
    write_text(folder / MANIFEST, json.dumps(list(page.files)))
    print(f"Report: {folder / 'index.html'}", flush=True)
