"""Set up each pair's quadratic cross-spectrum estimator, and measure the data's spectra."""

import numpy as np

from taumpi.errors import blame
from taumpi.files.spectra import read_measured
from taumpi.products import layouts
from taumpi.report import diagnostics
from taumpi.report.summaries import share_table, share_title, spectra_table, spectra_title
from taumpi.spectra.estimator import Estimator, slots_in
from taumpi.spectra.simulation import build_simulator
from taumpi.stages.shared import FLOPS, WINDOW, Made, Selection, Sharing, Sizes, Sky
from taumpi.stages.shared.base import Cost, Held, Page, Recipe, Stage, Summary, Target, Tree, makes
from taumpi.stages.shared.kinds import ESTIMATOR, SPECTRA, THEORY
from taumpi.stages.spectra.combining import Combining
from taumpi.stages.spectra.measured import compare_with_table
from taumpi.stages.spectra.weighing import Weights


def _bb_null(tree: Tree, estimator: Estimator) -> Tree:
    if "BB" not in tree or not (known := np.isfinite(tree["BB"]) & (tree["ell"] <= 29)).any():
        return {}
    index, residual = estimator.unmixing.index(["BB"], tree["ell"][known]), (tree["BB"] - tree["fiducial"]["BB"])[known]
    chi2 = float(residual @ np.linalg.solve(estimator.covariance[np.ix_(index, index)], residual))
    return {"BB_chi2": chi2, "BB_dof": len(index)}


class MeasureSpectra(Stage):
    needs_pairs = True
    selection: Selection
    sky: Sky
    made: Made
    sizes: Sizes
    sharing: Sharing
    weights: Weights
    combining: Combining

    @makes(ESTIMATOR)
    def estimator(self, pair: str) -> Recipe:
        config, plan = self.config, self.plan
        if pair in config.combinations:
            self.combining.refuse_one_map_twice(pair)
            place, members = config.maps_of(pair).index, config.members(pair)
            layout = {"pairs": [list(map(place, config.maps_of(member))) for member in members]}
            parents = [*(plan(ESTIMATOR, member) for member in members), *self.sharing.targets(pair)]
            return Recipe(layout, parents, [plan(THEORY), *self.made.noises(pair)], unaffected_by=[2])
        settings = self.sky.settings(*WINDOW, "regularisation_uk", *["temperature_mask"] * config.needs_temperature)
        settings |= {"fiducial": config.theory.of_fiducial, "estimate": config.spectra.estimate, "to": config.lmax}
        if config.spectra.project_below > 2:
            settings["project_below"] = config.spectra.project_below
        # Revision 2 follows the files that theory.camb names, and weights each map with that map's own noise.
        is_affected = config.theory.camb_files or self.weights.could_have_taken_other_noise(pair)
        return Recipe(settings, self.made.noises(pair), reads=[plan(THEORY)], unaffected_by=[] if is_affected else [2])

    @makes(SPECTRA)
    def spectra(self, pair: str) -> Recipe:
        config, plan = self.config, self.plan
        config.require_data()
        parents, reads = [plan(ESTIMATOR, pair), *self.made.maps(pair)], [plan(THEORY), *self.made.noises(pair)]
        if pair in config.combinations:
            members = config.members(pair)
            return Recipe({"pairs": members}, [*parents, *(plan(SPECTRA, member) for member in members)], reads)
        return Recipe({"measured": config.pairs[pair].measured}, parents, reads)

    def targets(self) -> list[Target]:
        return [self.plan(SPECTRA, pair) for pair in self.selection.pairs]

    def cost(self, target: Target) -> Cost:
        n, pixels = self.sizes.of(*target.key), self.sizes.pixels
        if target.product == SPECTRA:
            return Cost(0, 0.1 + 1e-9 * n.operators, disk=8 * n.estimates**2)
        weighing = pixels**2 * (n.maps * pixels / 3 + (2 + 2 * n.dense / n.maps) * n.stacked) / FLOPS
        seconds = weighing + 2.2 * n.covariance_seconds + 1.2e-8 * n.operators
        memory = n.operators + 8 * (pixels**2 * (3 if n.dense else 1) + n.stacked**2 / 2)
        return Cost(2 if n.maps == 2 else 1, seconds, memory, n.mapped - n.operators, n.operators)

    def _data(self, pair: str) -> Tree:
        """Read a pair's table or pixels."""
        settings = self.config.pairs[pair]
        if settings.measured is None:
            return dict(zip("AB", map(self.made.pixels, settings.maps), strict=True))
        with blame(f"pairs.{pair}.measured"):
            return read_measured(settings.measured, self.config.spectra.estimate, self.config.lmax)

    def _stored(self, built: Estimator) -> Tree:
        simulator = build_simulator(built.modes, built.unmixing, self.made.theory.fiducial)
        return layouts.ESTIMATOR.pack(built) | {"simulator": layouts.SIMULATOR.pack(simulator)}

    def _measure(self, pair: str) -> Tree:
        estimator = self.made.estimator(pair)
        unmixing, covariance = estimator.unmixing, estimator.covariance
        tree: Tree = {"ell": unmixing.ell, "spectra": unmixing.spectra, "covariance": covariance, "warnings": []}
        tree["fiducial"] = {name: self.made.theory.fiducial[name][unmixing.ell] for name in unmixing.spectra}
        tree |= {f"{name}_sigma": sigma for name, sigma in unmixing.split(np.sqrt(covariance.diagonal())).items()}
        if noise := {
            slot[1]: estimator.modes.noise_spectrum(slot) for slot in slots_in(estimator.modes) if slot[0] == "E"
        }:
            tree["EE_noise"] = np.array(list(noise.values()))
        if pair in self.config.combinations:
            if noise:  # that of two equal maps which are together as deep as all of these
                letters = map(self.sharing.letters(pair).__getitem__, self.sharing.distinct(pair))
                with np.errstate(divide="ignore"):
                    tree["EE_noise"] = np.tile(2 / np.sum([1 / noise[letter] for letter in letters], axis=0), (2, 1))
            tree |= self.combining.spectra(pair, estimator)
        elif spec := self.config.pairs[pair].measured:
            tree["warnings"] = compare_with_table(pair, spec, tree, self._data(pair))
        else:
            data = self._data(pair)
            estimates = unmixing.estimate(*(estimator.weigh(which, *data[which]) for which in "AB"))
            tree |= {name: values[0] for name, values in estimates.items()}
            if self.config.needs_polarisation:
                tree["pixels"] = np.concatenate([data[which][1][0] for which in "AB"])
        return tree | _bb_null(tree, estimator)

    def build(self, stale: list[Target]) -> None:
        names = list(dict.fromkeys(target.key[0] for target in stale))
        pairs = [name for name in names if name in self.config.pairs]
        measured = [target.key[0] for target in stale if target.product == SPECTRA]
        for pair in self.world.share(
            [p for p in pairs if p in measured], "reading"
        ):  # first, so that a mistake in the data costs no time
            self._data(pair)
        holders = self.weights.prepare([t for t in stale if t.product == ESTIMATOR and t.key[0] in pairs])
        for group in (pairs, [name for name in names if name not in pairs]):
            for pair in self.world.share(group, "pairs"):
                if (target := self.plan(ESTIMATOR, pair)) in stale and pair in pairs:
                    target.write(self._stored(self.weights.estimator(pair, holders)))
                elif target in stale:
                    built, mixture = self.combining.estimator(pair)
                    target.write(self._stored(built) | {"mixture": layouts.MIXTURE.pack(mixture)})
                if pair in measured:
                    self.plan(SPECTRA, pair).write(self._measure(pair))

    def summary(self, targets: list[Target]) -> Summary:
        trees = {target.key[0]: target.read() for target in targets if target.product == SPECTRA}
        text = {spectra_title(pair): spectra_table(tree).text() for pair, tree in trees.items()}
        measured = [spectra_title(pair) for pair in trees if self.config.is_measured(pair)]
        shares = {share_title(pair): share_table(tree).text() for pair, tree in trees.items() if "tau_error" in tree}
        return Summary(text | shares, brief={title: text[title] for title in measured} | shares)

    def illustrate(self, page: Page, held: Held) -> None:
        page.section("Spectra")
        trees = {t.key[0]: t.read() for t in (held(self.targets()) if held([self.plan(THEORY)]) else ())}
        if len(trees) > 1:
            page.figure("Spectra of all the pairs", diagnostics.spectra(trees, self.made.theory, mock=page.mock))
        for pair, tree in trees.items():
            figure = diagnostics.spectra({pair: tree}, self.made.theory, mock=page.mock)
            page.figure(f"Spectra of {pair}", figure, name=f"spectra {pair}")
            page.table(f"Spectra of {pair}, as Dℓ in µK²", spectra_table(tree), name=f"spectra {pair}")
            if "tau_error" in tree:
                page.table(share_title(pair), share_table(tree), name=f"shares {pair}")
