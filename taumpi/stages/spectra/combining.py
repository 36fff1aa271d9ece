"""A combination's estimator and spectra, from those of its pairs."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from taumpi.config.likelihoods import USUAL_LMAX
from taumpi.config.schema import Config
from taumpi.dataset.pair_maps import PairMaps
from taumpi.dataset.stored import StoredProducts
from taumpi.engine.plan import Plan
from taumpi.errors import UserError
from taumpi.inference.checks.combination import DEPENDENT, most_alike
from taumpi.products.hdf5 import Tree
from taumpi.products.kinds import MAP
from taumpi.spectra.combination import Mixture, build_combination
from taumpi.spectra.estimator import Estimator


@dataclass
class Combiner:
    """Makes the products of the config's combinations. Each method takes the `name` of one."""

    config: Config
    plan: Plan
    stored: StoredProducts
    pair_maps: PairMaps

    def refuse_one_map_twice(self, name: str) -> None:
        """Stop if two maps are the same data. A file may be cleaned in two ways, if no pair crosses it with itself."""
        crossed = [set(self.config.maps_of(pair)) for pair in self.config.members(name)]
        for maps_of_one_file in self.pair_maps.by_file(name):
            for first, second in combinations(maps_of_one_file, 2):
                are_cleaned_alike = self.plan(MAP, first).fingerprint == self.plan(MAP, second).fingerprint
                if are_cleaned_alike or {first, second} in crossed:
                    raise UserError(
                        f"combinations.{name}: maps {first} and {second} are not independent, since they are the same "
                        "data. Leave one of them out."
                    )
                if self.stored.observations.targets(first) != self.stored.observations.targets(second):
                    raise UserError(
                        f"combinations.{name}: maps {first} and {second} are the same data, with different masks, "
                        "windows or filters. Give them the same, or leave one of them out."
                    )

    def estimator(self, name: str) -> tuple[Estimator, Mixture]:
        """Return the combined estimator, and how its spectra come from the pairs'."""
        letters = self.pair_maps.letters(name)
        estimators = []
        letters_of_pairs = []
        for pair in self.config.members(name):
            first, second = self.config.maps_of(pair)
            estimators.append(self.stored.estimator(pair))
            letters_of_pairs.append(letters[first] + letters[second])
        shared = self.pair_maps.shared_noise(name, list(letters))
        copies = [letter for map_name, letter in letters.items() if map_name not in self.pair_maps.distinct(name)]
        return build_combination(estimators, letters_of_pairs, self.stored.theory.fiducial, shared, copies)

    def _refuse_dependent_maps(self, name: str, estimator: Estimator) -> None:
        likenesses = self.pair_maps.likenesses(name, estimator, self.stored.theory.fiducial)
        if not likenesses:
            return
        worst, _, are_dependent = most_alike(likenesses, DEPENDENT)
        if are_dependent:
            raise UserError(
                f"combinations.{name}: maps {' and '.join(worst.maps)} are not independent: {worst}.\n"
                "One holds the other's data, as a channel holds its detector set's, or their noise is overstated."
            )

    def combined(self, name: str) -> Tree:
        """Return the combined spectra, and the pixels of the distinct maps if there are any."""
        measured = [self.stored.spectra(pair) for pair in self.config.members(name)]
        tree: Tree = {**self.stored.mixture(name).combine(measured, self.stored.theory.fiducial)}
        if not self.config.is_measured(name):
            maps = [np.asarray(self.stored.pixels(map_name).polarisation) for map_name in self.pair_maps.distinct(name)]
            tree["pixels"] = np.concatenate(maps, axis=1)[0]
        return tree

    def spectra(self, name: str, estimator: Estimator) -> Tree:
        """Return the combined spectra, each pair's share of them, and the Fisher errors of τ that show what is lost."""
        self._refuse_dependent_maps(name, estimator)
        members = self.config.members(name)
        mixture = self.stored.mixture(name)
        theory = self.stored.theory
        tree = self.combined(name) | {"pairs": members}
        tree["shares"] = {spectrum: mixture.shares(spectrum) for spectrum in estimator.unmixing.spectra}
        if "EE" in tree and len(theory.tau) > 2:
            tau = np.clip(theory.fiducial_tau, theory.tau[0], theory.tau[-1])
            ell = np.arange(2, min(USUAL_LMAX, self.config.lmax) + 1)
            combined, all_statistics, of_pairs = mixture.widths(theory.interpolate(tau, derivative=1), ["EE"], ell)
            tree["tau_error"] = {"combined": combined, "all_statistics": all_statistics, "pairs": of_pairs}
        return tree
