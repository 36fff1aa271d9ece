"""Set up each pair's quadratic cross-spectrum estimator, and measure the data's spectra."""

import numpy as np

from taumpi.arrays import Matrix
from taumpi.config.files import TableFile
from taumpi.config.likelihoods import USUAL_LMAX
from taumpi.dataset.sizes import FLOPS
from taumpi.dataset.sky import WINDOW_KEYS
from taumpi.engine.console import Summary
from taumpi.engine.costs import Cost
from taumpi.engine.plan import makes
from taumpi.engine.targets import Recipe, Target, of_kind
from taumpi.errors import error_prefix
from taumpi.files.spectra import read_measured
from taumpi.inference.checks.verdicts import span
from taumpi.products import layouts
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import ESTIMATOR, SPECTRA, THEORY
from taumpi.report import captions, diagnostics
from taumpi.report.page import Page
from taumpi.report.summaries import share_table, share_title, spectra_table, spectra_title
from taumpi.spectra.estimator import Estimator
from taumpi.spectra.simulation import build_simulator
from taumpi.spectra.terms import E_OF_A, slot_of
from taumpi.stages.spectra.assumed_cmb import assumed_cmb_warnings
from taumpi.stages.spectra.best_fit import model_to_draw
from taumpi.stages.spectra.combining import Combiner
from taumpi.stages.spectra.measured import compare_with_table
from taumpi.stages.spectra.weights import PairEstimators
from taumpi.workflow.context import Context
from taumpi.workflow.stage import Available, Stage


def _bb_chi2(tree: Tree, estimator: Estimator) -> Tree:
    """Return the χ² of BB about the fiducial, with its degrees of freedom, if BB was measured."""
    if "BB" not in tree:
        return {}
    is_used = np.isfinite(tree["BB"]) & (tree["ell"] <= USUAL_LMAX)
    if not is_used.any():
        return {}
    places = estimator.unmixing.index(["BB"], tree["ell"][is_used])
    residual = (tree["BB"] - tree["fiducial"]["BB"])[is_used]
    chi2 = float(residual @ np.linalg.solve(estimator.covariance[np.ix_(places, places)], residual))
    return {"BB_chi2": chi2, "BB_dof": len(places)}


class MeasureSpectra(Stage):
    """Makes the estimator and the spectra of each pair, and then of each combination."""

    doing = "Estimating the spectra and their errors"
    needs_pairs = True

    def __init__(self, context: Context) -> None:
        super().__init__(context)
        self.sky = context.sky
        self.stored = context.stored
        self.sizes = context.sizes
        self.pair_maps = context.pair_maps
        self.observations = context.observations
        self.estimators = PairEstimators(
            self.config, self.plan, self.world, context.staleness, self.observations, self.stored
        )
        self.combiner = Combiner(self.config, self.plan, self.stored, self.pair_maps)

    def _recipe_of_combined_estimator(self, combination: str) -> Recipe:
        self.combiner.refuse_one_map_twice(combination)
        maps = self.config.maps_of(combination)
        members = self.config.members(combination)
        places_of_maps = []
        for pair in members:
            first, second = self.config.maps_of(pair)
            places_of_maps.append([maps.index(first), maps.index(second)])
        parents = [self.plan(ESTIMATOR, pair) for pair in members] + self.pair_maps.shared_noise_targets(combination)
        reads = [self.plan(THEORY), *self.stored.noise_targets(combination)]
        reads += self.observations.targets_of_pair(combination)
        return Recipe({"pairs": places_of_maps}, parents, reads, unaffected_by=[2])

    @makes(ESTIMATOR)
    def estimator(self, pair: str) -> Recipe:
        config = self.config
        if pair in config.combinations:
            return self._recipe_of_combined_estimator(pair)
        settings = self.sky.settings(*WINDOW_KEYS, "regularisation_uk")
        if config.needs_temperature:
            settings |= self.sky.settings("temperature_mask")
        settings |= {"fiducial": config.theory.of_fiducial, "estimate": config.spectra.estimate, "to": config.lmax}
        if config.spectra.project_below > 2:
            settings["project_below"] = config.spectra.project_below
        # Revision 2 follows the files that theory.camb names, and weights each map with that map's own noise.
        is_affected = config.theory.camb_files or self.estimators.could_have_taken_other_noise(pair)
        parents = [*self.stored.noise_targets(pair), *self.observations.targets_of_pair(pair)]
        return Recipe(settings, parents, reads=[self.plan(THEORY)], unaffected_by=[] if is_affected else [2])

    @makes(SPECTRA)
    def spectra(self, pair: str) -> Recipe:
        self.config.require_data()
        parents = [self.plan(ESTIMATOR, pair), *self.stored.map_targets(pair)]
        reads = [self.plan(THEORY), *self.stored.noise_targets(pair)]
        if pair in self.config.combinations:
            members = self.config.members(pair)
            parents += [self.plan(SPECTRA, member) for member in members]
            return Recipe({"pairs": members}, parents, reads)
        return Recipe({"measured": self.config.pairs[pair].measured}, parents, reads)

    def targets(self) -> list[Target]:
        return [self.plan(SPECTRA, pair) for pair in self.selection.pairs]

    def cost(self, target: Target) -> Cost:
        sizes = self.sizes.of(*target.key)
        if target.product == SPECTRA:
            return Cost(tasks=0, seconds=0.1 + 1e-9 * sizes.estimator_bytes, disk=8 * sizes.estimates**2)
        pixels = sizes.pixels
        to_factorise = sizes.maps * pixels**3 / 3
        to_solve = pixels**2 * (2 + 2 * sizes.dense_maps / sizes.maps) * sizes.weighted_modes
        pixel_matrices = 3 if sizes.dense_maps else 1
        return Cost(
            tasks=2 if sizes.maps == 2 else 1,
            seconds=(to_factorise + to_solve) / FLOPS + 2.2 * sizes.covariance_seconds + 1.2e-8 * sizes.estimator_bytes,
            memory=sizes.estimator_bytes + 8 * (pixel_matrices * pixels**2 + sizes.weighted_modes**2 / 2),
            shared=sizes.mapped_bytes - sizes.estimator_bytes,
            disk=sizes.estimator_bytes,
        )

    def _read_table(self, pair: str, spec: TableFile) -> Tree:
        with error_prefix(f"pairs.{pair}.measured"):
            return read_measured(spec, self.config.spectra.estimate, self.config.lmax)

    def _refuse_unreadable_data(self, pair: str) -> None:
        settings = self.config.pairs[pair]
        if settings.measured:
            self._read_table(pair, settings.measured)
        else:
            self.stored.pixels_of_pair(pair)

    def _with_simulator(self, estimator: Estimator) -> Tree:
        simulator = build_simulator(estimator.modes, estimator.unmixing, self.stored.theory.fiducial)
        return layouts.ESTIMATOR.pack(estimator) | {"simulator": layouts.SIMULATOR.pack(simulator)}

    def _effective_noise(self, pair: str, estimator: Estimator) -> Matrix:
        """Return N_ℓ (map, ℓ) in E of a pair's maps, or of two equal maps together as deep as a combination."""
        letters = self.pair_maps.letters(pair)
        spectra = [
            estimator.modes.noise_spectrum(slot_of("E", letters[name])) for name in self.pair_maps.distinct(pair)
        ]
        if pair not in self.config.combinations:
            return np.array(spectra)
        with np.errstate(divide="ignore"):
            return np.tile(2 / np.sum([1 / spectrum for spectrum in spectra], axis=0), (2, 1))

    def of_the_maps(self, pair: str, estimator: Estimator) -> Tree:
        """Return all that the maps decide of a pair's or a combination's product: its spectra and its pixels."""
        if pair in self.config.combinations:
            return self.combiner.combined(pair)
        first, second = self.stored.pixels_of_pair(pair)
        estimates = estimator.unmixing.estimate(estimator.weigh("A", *first), estimator.weigh("B", *second))
        tree = {name: of_skies[0] for name, of_skies in estimates.items()}
        if first.polarisation is not None and second.polarisation is not None:
            tree["pixels"] = np.concatenate([first.polarisation[0], second.polarisation[0]])
        return tree

    def _measure(self, pair: str) -> Tree:
        estimator = self.stored.estimator(pair)
        unmixing = estimator.unmixing
        tree: Tree = {"ell": unmixing.ell, "spectra": unmixing.spectra, "covariance": estimator.covariance}
        tree["warnings"] = []
        tree["fiducial"] = {name: self.stored.theory.fiducial[name][unmixing.ell] for name in unmixing.spectra}
        for name, sigma in unmixing.with_gaps(np.sqrt(estimator.covariance.diagonal())).items():
            tree[f"{name}_sigma"] = sigma
        if E_OF_A in estimator.weights:
            tree["EE_noise"] = self._effective_noise(pair, estimator)
        table = self.config.pairs[pair].measured if pair in self.config.pairs else None
        if pair in self.config.combinations:
            tree |= self.combiner.spectra(pair, estimator)
        elif table:
            tree["warnings"] = compare_with_table(pair, table, tree, self._read_table(pair, table))
            for name in unmixing.spectra:
                tree[name] = np.where(np.isnan(tree[f"{name}_sigma"]), np.nan, tree[name])
        else:
            tree |= self.of_the_maps(pair, estimator)
        return tree | _bb_chi2(tree, estimator)

    def build(self, stale: list[Target]) -> None:
        names = list(dict.fromkeys(target.key[0] for target in stale))
        pairs = [name for name in names if name in self.config.pairs]
        combinations = [name for name in names if name not in pairs]
        stale_estimators = {target.key[0]: target for target in of_kind(ESTIMATOR, stale)}
        stale_spectra = {target.key[0]: target for target in of_kind(SPECTRA, stale)}

        # The data are read first, so that a mistake in them costs no time.
        for pair in self.world.share([pair for pair in pairs if pair in stale_spectra], "reading"):
            self._refuse_unreadable_data(pair)
        weights = self.estimators.make_weights([target for pair, target in stale_estimators.items() if pair in pairs])
        for pair in self.world.share(pairs, "pairs"):
            if pair in stale_estimators:
                stale_estimators[pair].write(self._with_simulator(self.estimators.estimator(pair, weights)))
            if pair in stale_spectra:
                stale_spectra[pair].write(self._measure(pair))
        for name in self.world.share(combinations, "pairs"):
            if name in stale_estimators:
                estimator, mixture = self.combiner.estimator(name)
                stale_estimators[name].write(
                    self._with_simulator(estimator) | {"mixture": layouts.MIXTURE.pack(mixture)}
                )
            if name in stale_spectra:
                stale_spectra[name].write(self._measure(name))

    def summary(self, targets: list[Target]) -> Summary:
        trees = {target.key[0]: target.read() for target in of_kind(SPECTRA, targets)}
        for pair, tree in trees.items():
            if pair in self.config.pairs:
                for warning in assumed_cmb_warnings(self.context.sources, pair, tree, self.stored.theory):
                    self.console.warn(warning)
            for name in tree["spectra"]:
                gaps = tree["ell"][np.isnan(tree[f"{name}_sigma"])]
                if len(gaps):
                    self.console.log(f"{pair}: {name} has a gap at {span(gaps)}, of which the filters leave too little")
        spectra = {spectra_title(pair): spectra_table(tree).text() for pair, tree in trees.items()}
        shares = {share_title(pair): share_table(tree).text() for pair, tree in trees.items() if "tau_error" in tree}
        titles_of_tables = [spectra_title(pair) for pair in trees if self.config.is_measured(pair)]
        return Summary(spectra | shares, brief={title: spectra[title] for title in titles_of_tables} | shares)

    def illustrate(self, page: Page, available: Available) -> None:
        page.section("Spectra")
        if not available([self.plan(THEORY)]):
            return
        trees = {target.key[0]: target.read() for target in available(self.targets())}
        models = {pair: model_to_draw(self.context, pair, available) for pair in trees}
        if len(trees) > 1:
            last_pair = list(trees)[-1]  # a combination, if there is one
            figure = diagnostics.spectra(trees, models[last_pair].of_pair(last_pair), mock=page.mock)
            page.figure("Spectra of all the pairs", figure, captions.SPECTRA_OF_ALL)
        for pair, tree in trees.items():
            maps = self.stored.map_targets(pair)
            if pair in self.config.pairs and available(maps) == maps:
                page.notices += assumed_cmb_warnings(self.context.sources, pair, tree, self.stored.theory)
            figure = diagnostics.spectra({pair: tree}, models[pair], mock=page.mock)
            page.figure(f"Spectra of {pair}", figure, captions.SPECTRA, name=f"spectra {pair}")
            title = f"Spectra of {pair}, as Dℓ in µK²"
            page.table(title, spectra_table(tree), captions.SPECTRA_TABLE, name=f"spectra {pair}")
            if "tau_error" in tree:
                page.table(share_title(pair), share_table(tree), captions.SHARES, name=f"shares {pair}")
